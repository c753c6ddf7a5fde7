import { wallOffset } from '../core/clock.js';
import { hashText } from '../core/hash.js';
import type { Steps } from '../core/scheduler.js';
import type { Journal, LogContext } from '../log/journal.js';
import { statesOf } from './copies.js';
import { unpackValue } from './packed-value.js';
import { bucketOf, hashKey } from './placement.js';
import type { Store, StoredValue, ValueState } from './store.js';
import { type ListedLog, readListed, SINGLE_VALUES_LOG, type ValueCatalog } from './value-catalog.js';
import { decodeEntries } from './value-file.js';
import { FILE_OVERHEAD, type LogUsage } from './value-log.js';

/** Files that are fetched at once. */
const READ_AHEAD = 16;

/**
 * One read of value logs into the store. It goes from the newest state of a key to the oldest, and only the highest
 * version counts. So no old value shows for a moment, even where the store no longer keeps the key's tombstone.
 */
export class ValueLoader {
  /** The wanted buckets' share of what has been read. */
  readonly usage: LogUsage = { bytes: 0, files: 0 };
  /** By stream and key, the highest version so far. */
  private readonly seen = new Map<string, { hash: number; versions: Map<string, number> }>();

  /**
   * @param heldUpTo The number of a log's last file that the store has for a bucket. Infinite for one that it does not want.
   * @param taken Hears of each key whose newest state has been merged, and whether that changed it.
   */
  constructor(
    private readonly context: LogContext,
    private readonly journal: Journal,
    private readonly store: Store,
    private readonly heldUpTo: (log: string, bucket: number) => number,
    private readonly taken: (item: StoredValue, changed: boolean) => void,
  ) {}

  /** Reads what the store lacks of a log. Returns whether that was anything. */
  async read(catalog: ValueCatalog, log: ListedLog): Promise<boolean> {
    const superseded = catalog.supersededIn(log);
    const wants = (number: number, bucket: number): boolean =>
      number > superseded[bucket] && number > this.heldUpTo(log.id, bucket);
    const from = log.buckets.reduce(
      (least, bucket) => Math.min(least, Math.max(superseded[bucket], this.heldUpTo(log.id, bucket))),
      log.last,
    );
    if (from === log.last) return false;
    const share = log.buckets.filter((bucket) => wants(log.last, bucket)).length / log.buckets.length;
    const take = (contents: readonly Uint8Array[], number: number): Promise<void> => {
      for (const { length } of contents) this.usage.bytes += share * (length + FILE_OVERHEAD);
      return this.take(contents, (bucket) => wants(number, bucket));
    };
    if (log.id === SINGLE_VALUES_LOG) await catalog.singleValues?.load((values) => take(values, 1));
    const files = log.files.filter(({ number, manifest }) => number > from && !manifest);
    this.usage.files += share * files.length;
    for (let at = 0; at < files.length; at += READ_AHEAD) {
      const some = files.slice(at, at + READ_AHEAD);
      const contents = await Promise.all(some.map((file) => readListed(this.journal, file)));
      for (const [i, { number }] of some.entries()) await take([contents[i]], number);
    }
    return true;
  }

  private take(contents: readonly Uint8Array[], wants: (bucket: number) => boolean): Promise<void> {
    return new Promise((resolve, reject) =>
      this.context.scheduler.run(this.mergeAll(contents, wants), (error) =>
        error ? reject(error) : resolve(),
      ),
    );
  }

  private *mergeAll(contents: readonly Uint8Array[], wants: (bucket: number) => boolean): Steps<unknown> {
    try {
      for (const bytes of contents) {
        for (const entry of decodeEntries(bytes).reverse()) {
          const offset = wallOffset(this.context.clock);
          if (Array.isArray(entry)) {
            for (const value of entry)
              if (wants(this.bucketOf(value[0], value[1])))
                this.merge(value[0], value[1], unpackValue(value, offset));
          } else {
            const { keys, stateAt } = statesOf(entry, offset);
            for (let row = keys.length - 1; row >= 0; row--) {
              const state = wants(this.bucketOf(entry.stream, keys[row])) ? stateAt(row) : undefined;
              if (state !== undefined) this.merge(entry.stream, keys[row], state);
            }
          }
          yield;
        }
      }
      return undefined;
    } catch (error) {
      return error;
    }
  }

  private merge(stream: string, key: string, state: ValueState): void {
    const { store } = this;
    const { versions } = this.streamOf(stream);
    if (state.version > (versions.get(key) ?? -1)) versions.set(key, state.version);
    else {
      const known = store.tables.get(stream)?.items.get(key);
      // A write that was held up can have a version above that of its publisher's next one.
      if (known?.publisher !== state.publisher || state.number <= known.number) {
        store.noteWriters(stream, key, state);
        return;
      }
    }
    this.context.mesh.versions.observe(state.version);
    const changed = store.merge(stream, key, state);
    const item = changed ?? store.tables.get(stream)?.items.get(key);
    if (item === undefined) return;
    if (item.version === state.version) store.setJournalled(item, true);
    this.taken(item, changed !== undefined);
  }

  private bucketOf(stream: string, key: string): number {
    return bucketOf(hashKey(this.streamOf(stream).hash, key));
  }

  private streamOf(stream: string): { hash: number; versions: Map<string, number> } {
    const seen = this.seen.get(stream) ?? { hash: hashText(stream), versions: new Map() };
    this.seen.set(stream, seen);
    return seen;
  }
}
