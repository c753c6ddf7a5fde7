import type { JournalFile } from '../../log/journal.js';
import { failuresOf, getStored, inParallel, manage, store, storeAfter } from '../connection/jetstream-api.js';
import { FORMAT_MARKER, joinParts, packParts } from './records.js';
import type { JournalStorage } from './storage.js';

/** The most that a message takes in a stream beside its content: subject, headers and framing. */
const MESSAGE_OVERHEAD_BYTES = 320;
/** The parts of a file that is not whole are deleted at this age. A writer that takes half as long starts again. */
const ORPHAN_MS = 3_600_000;

interface PartMessage {
  readonly subject: string;
  readonly data: Uint8Array;
}

/**
 * The journal's files of values. Each part is a message on `PREFIX.values.files.NAME.INDEX.COUNT`, so a list of
 * subjects shows which files are whole, and a part that is sent again takes its own place.
 */
export class FileMessages {
  /** When each file that is not whole was first listed, and the stream's last message then, by `NAME COUNT`. */
  #partial = new Map<string, { time: number; seq: number }>();
  /** The id of the journal that has been given the marker of the format. */
  #marked: string | undefined;

  constructor(private readonly storage: JournalStorage) {}

  put(name: string, bytes: Uint8Array): Promise<void> {
    const { storage } = this;
    let left: PartMessage[] | undefined;
    let began = 0;
    const stored = storage.retry(async () => {
      await this.#mark();
      for (;;) {
        const overdue = performance.now() - began > ORPHAN_MS / 2;
        // The server may have come back with a lower `max_payload`.
        if (left === undefined || overdue || left.some(({ data }) => data.length > storage.room)) {
          began = performance.now();
          left = packParts(bytes, storage.room).map((data, i, { length: parts }) => ({
            subject: this.#subject({ name, parts }, i),
            data,
          }));
        }
        if (left.length === 0) return;
        const count = await storage.valueSpace.admit(
          left.map(({ data }) => data.length + MESSAGE_OVERHEAD_BYTES),
        );
        const failures: [PartMessage, unknown][] = await failuresOf(
          left.slice(0, count),
          ({ subject, data }) => store(storage.nats, subject, data),
        );
        left = [...failures.map(([part]) => part), ...left.slice(count)];
        if (failures.length > 0) throw failures[0][1];
      }
    });
    return storage.countInBacklog(bytes.length, stored);
  }

  async list(): Promise<JournalFile[]> {
    const { nats, valueStream, prefix } = this.storage;
    const start = `${prefix}.values.files.`;
    const { state } = await manage(nats, ({ streams }) =>
      streams.info(valueStream, { subjects_filter: `${start}>` }),
    );
    const found = new Map<string, JournalFile & { stored: number }>();
    for (const subject of Object.keys(state.subjects ?? {})) {
      const [name, , count] = subject.slice(start.length).split('.');
      const file = found.get(`${name} ${count}`) ?? { name, parts: Number(count), stored: 0 };
      found.set(`${name} ${count}`, file);
      file.stored++;
    }
    const now = performance.now();
    const [whole, earlier] = [[] as JournalFile[], this.#partial];
    const partial: typeof earlier = new Map();
    for (const [key, { stored, ...file }] of found) {
      const since = earlier.get(key) ?? { time: now, seq: state.last_seq };
      if (stored === file.parts) whole.push(file);
      else if (now - since.time < ORPHAN_MS) partial.set(key, since);
      else await this.delete([file], since.seq + 1);
    }
    this.#partial = partial;
    return whole;
  }

  async read(file: JournalFile): Promise<Uint8Array | undefined> {
    const { nats, valueStream } = this.storage;
    const records: (Uint8Array | undefined)[] = [];
    await inParallel(this.#subjects(file), async (subject, i) => {
      records[i] = (await getStored(nats, valueStream, { last_by_subj: subject }))?.data;
    });
    return records.includes(undefined) ? undefined : joinParts(records as Uint8Array[]);
  }

  /**
   * By each exact subject, since a wildcard has the server go through all of them.
   * @param seq Spares the messages from this one on.
   */
  delete(files: readonly JournalFile[], seq?: number): Promise<void> {
    const { nats, valueStream } = this.storage;
    return inParallel(
      files.flatMap((file) => this.#subjects(file)),
      (filter) => manage(nats, ({ streams }) => streams.purge(valueStream, { filter, seq })),
    );
  }

  /** A broker of commit 06d38f0 would take the files for leftovers, and delete them. It stops at this record. */
  async #mark(): Promise<void> {
    const { nats, prefix, identity, valueSpace } = this.storage;
    const { id } = identity;
    if (id === this.#marked) return;
    await valueSpace.admit([MESSAGE_OVERHEAD_BYTES]);
    await storeAfter(nats, `${prefix}.values.format`, FORMAT_MARKER, 0);
    this.#marked = id;
  }

  #subject({ name, parts }: JournalFile, index: number): string {
    return `${this.storage.prefix}.values.files.${name}.${index}.${parts}`;
  }

  #subjects(file: JournalFile): string[] {
    return Array.from({ length: file.parts }, (_, i) => this.#subject(file, i));
  }
}
