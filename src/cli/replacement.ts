import type { Client } from '../client/node.js';
import { readAttribute } from '../filter/attribute.js';
import { plural } from './output.js';
import { valuePages } from './value-pages.js';

/** The keys of the input are held in memory. */
const MAX_KEYS = 10_000_000;

/** For `pub --replace`: notes the keys of the input, and then deletes the stream's others. */
export class Replacement {
  deleted = 0;
  private readonly kept = new Set<string>();

  constructor(
    private readonly stream: string,
    private readonly attribute: string,
  ) {}

  keep(event: unknown): void {
    if (this.kept.add(String(readAttribute(event, this.attribute))).size > MAX_KEYS)
      throw new Error(`--replace takes at most ${plural(MAX_KEYS, 'key')}, so nothing is deleted`);
  }

  /** Input with no bytes at all is more likely a failed download than an empty list, which is `[]` or a header. */
  async deleteOthers(client: Client, input: { skipped: number; empty: boolean }): Promise<void> {
    if (input.empty)
      throw new Error("the input is empty, so nothing is deleted; to delete all, use del --filter '{}'");
    if (input.skipped > 0)
      throw new Error(
        `nothing is deleted, since the keys of ${plural(input.skipped, 'skipped row')} are unknown`,
      );
    for await (const { keys } of valuePages(client, this.stream, [this.attribute])) {
      const others = keys.filter((key) => !this.kept.has(key));
      await client.delete(this.stream, others);
      this.deleted += others.length;
    }
  }
}
