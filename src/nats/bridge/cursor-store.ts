import { getStored, REQUEST_MS, store } from '../connection/jetstream-api.js';
import type { BridgeContext } from './context.js';

const BUCKET = 'rangecast-cursors';

/** One out-route's cursor, in a JetStream key-value bucket. Both calls last through outages. */
export class CursorStore {
  readonly #subject: string;
  #bucketKnown = false;
  #saved: string | undefined;

  constructor(
    private readonly context: BridgeContext,
    key: string,
  ) {
    this.#subject = `$KV.${BUCKET}.${key}`;
  }

  async load(): Promise<string | undefined> {
    const query = { last_by_subj: this.#subject };
    const message = await this.#inBucket(() => getStored(this.context.link, `KV_${BUCKET}`, query));
    // A deleted key leaves an empty marker.
    this.#saved = Buffer.from(message?.data ?? []).toString() || undefined;
    return this.#saved;
  }

  async save(cursor: string): Promise<void> {
    if (cursor === this.#saved) return;
    await this.#inBucket(() => store(this.context.link, this.#subject, Buffer.from(cursor)));
    this.#saved = cursor;
  }

  #inBucket<T>(work: () => Promise<T>): Promise<T> {
    return this.context.insist('keep the cursor in JetStream', async () => {
      if (!this.#bucketKnown) {
        await this.context.link.run((connection) =>
          connection.jetstream({ timeout: REQUEST_MS }).views.kv(BUCKET),
        );
      }
      this.#bucketKnown = false;
      const result = await work();
      this.#bucketKnown = true;
      return result;
    });
  }
}
