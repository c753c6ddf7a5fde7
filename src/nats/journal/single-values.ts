import type { SingleValues } from '../../log/journal.js';
import {
  API_ERROR,
  getStored,
  inParallel,
  manage,
  type StoredMessage,
  scan,
  unless,
} from '../connection/jetstream-api.js';
import { joinParts, unpackValue } from './records.js';
import type { JournalStorage } from './storage.js';

/** The length of a key's digest. The journal's markers have shorter names. */
const DIGEST_LENGTH = 22;

/**
 * The values that commit 06d38f0 stored: a message on `PREFIX.values.KEY` for each. That of a large one names its
 * parts, which are on `PREFIX.values.KEY.DIGEST.INDEX`.
 */
export class SingleValueMessages implements SingleValues {
  /** None is ever added, so the server need not be asked again. */
  #gone = false;

  constructor(private readonly storage: JournalStorage) {}

  async exist(): Promise<boolean> {
    const { nats, valueStream } = this.storage;
    for (let seq = 1; !this.#gone; ) {
      const message = await getStored(nats, valueStream, { seq, next_by_subj: this.#keys });
      if (message === undefined) this.#gone = true;
      else if (isValue(message)) return true;
      else seq = message.seq + 1;
    }
    return false;
  }

  async load(take: (values: Uint8Array[]) => Promise<void>): Promise<void> {
    const { nats, valueStream } = this.storage;
    for await (const page of scan(nats, valueStream, 1, this.#keys)) {
      const values: Uint8Array[] = [];
      for (const { subject, data } of page.filter(isValue)) {
        const { label, bytes } = unpackValue(data);
        const [, , digest, count = 0] = label;
        const whole = digest === undefined ? bytes : await this.#join(`${subject}.${digest}`, count);
        if (whole !== undefined) values.push(whole);
      }
      await take(values);
    }
  }

  /** One by one, since no wildcard tells them from the markers. */
  async delete(): Promise<void> {
    const { nats, valueStream } = this.storage;
    await manage(nats, ({ streams }) => streams.purge(valueStream, { filter: `${this.#keys}.*.*` }));
    for await (const page of scan(nats, valueStream, 1, this.#keys))
      await inParallel(page.filter(isValue), ({ seq }) =>
        manage(nats, ({ streams }) => streams.deleteMessage(valueStream, seq, false)).catch(
          unless(API_ERROR.notDeleted),
        ),
      );
  }

  get #keys(): string {
    return `${this.storage.prefix}.values.*`;
  }

  /** Nothing if parts are missing: then they are being deleted, and the value is in a file. */
  async #join(whole: string, count: number): Promise<Uint8Array | undefined> {
    const { nats, valueStream } = this.storage;
    const records: Uint8Array[] = [];
    for (let i = 0; i < count; i++) {
      const part = await getStored(nats, valueStream, { last_by_subj: `${whole}.${i}` });
      if (part === undefined) return undefined;
      records.push(part.data);
    }
    return joinParts(records);
  }
}

function isValue({ subject }: StoredMessage): boolean {
  return subject.length - subject.lastIndexOf('.') - 1 === DIGEST_LENGTH;
}
