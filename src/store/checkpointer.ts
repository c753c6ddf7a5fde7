import type { Journal, LogContext } from '../log/journal.js';
import { COPY_OVERHEAD } from './packed-value.js';
import { BUCKETS } from './placement.js';
import type { Replicator } from './replicator.js';
import { costOf, type Store, type StoredValue } from './store.js';
import { SINGLE_VALUES_LOG, ValueCatalog } from './value-catalog.js';
import type { ValueLog } from './value-log.js';

/** A checkpoint is due when a log holds this many times its values in states that are out of date. */
const GARBAGE_RATIO = 2;
/** Or when a mesh's logs have so many files, and one more for each `BYTES_PER_FILE` of values, since all are listed. */
const FILES = { least: 8192, most: 50_000, leastOfOneLog: 256 };
const BYTES_PER_FILE = 16 * 1024;
/** Where the journal has a size: the share of it that may be out of date, and the share that may be used at all. */
const GARBAGE_SHARE = 1 / 4;
const USABLE_SHARE = 7 / 8;
/** The values of one step, as the store counts them. */
const STEP_BYTES = 1024 * 1024;

/** What a checkpoint needs to know of the broker's reads. */
export interface CheckpointHost {
  /** The log that writes go to, while the store has all of its buckets. */
  completeLog(): ValueLog | undefined;
  /** By log, the last file whose values the store has. */
  readonly held: ReadonlyMap<string, number>;
}

/** Writes all owned values to the broker's log again, so that the files before them can be deleted. */
export class Checkpointer {
  /** While one is under way: how much the log may grow by before the old files have gone. */
  private room: number | undefined;
  private lastAt: number;
  /** The size of the log at which it is worth working out whether one is due. */
  private considerAt = { log: undefined as ValueLog | undefined, bytes: 0, files: 0 };

  constructor(
    private readonly context: LogContext,
    private readonly journal: Journal,
    private readonly store: Store,
    private readonly replicator: Pick<Replicator, 'journal'>,
    private readonly host: CheckpointHost,
  ) {
    this.lastAt = context.clock.now();
  }

  /** Further writes would leave a journal of limited size no room for the checkpoint that is under way. */
  holdsUp(log: ValueLog): boolean {
    return this.room !== undefined && log.bytes > this.room;
  }

  /** Call it whenever the log has grown. */
  grown(log: ValueLog): void {
    const { considerAt } = this;
    if (considerAt.log !== log || log.bytes >= considerAt.bytes || log.files >= considerAt.files)
      this.consider(false);
  }

  /** After a read: deletes garbage, and takes over what other logs still hold of the owned buckets. */
  async review(catalog: ValueCatalog): Promise<void> {
    const log = this.host.completeLog();
    if (log === undefined || this.room !== undefined) return;
    const owned = new Set(log.buckets);
    const inherited = catalog.logs.some((other) => {
      const superseded = catalog.supersededIn(other);
      const held = Math.min(other.last, this.host.held.get(other.id) ?? 0);
      return (
        other.id !== log.id && other.buckets.some((bucket) => owned.has(bucket) && superseded[bucket] < held)
      );
    });
    if (!this.consider(inherited)) await this.deleteGarbage(catalog, log);
  }

  /** Begins a checkpoint if one is due and fits. */
  private consider(inherited: boolean): boolean {
    const { clock, limits, timers, stateChanged } = this.context;
    const log = this.host.completeLog();
    if (log === undefined || this.room !== undefined) return false;
    const share = log.buckets.length / BUCKETS;
    const capacity = share * this.journal.fileCapacity;
    const live = this.bytesOf(log);
    const garbage = Math.min(
      Math.max(limits.checkpointBytes, GARBAGE_RATIO * live),
      GARBAGE_SHARE * capacity,
    );
    const files = Math.min(share * FILES.least + live / BYTES_PER_FILE, share * FILES.most);
    this.considerAt = { log, bytes: live + garbage, files: Math.max(files, FILES.leastOfOneLog) };
    // What was deleted leaves the disk in the end, also in a quiet mesh.
    const old = log.bytes > 2 * live + BYTES_PER_FILE && clock.now() - this.lastAt > timers.tombstone;
    const due = inherited || old || log.bytes >= this.considerAt.bytes || log.files >= this.considerAt.files;
    const room = USABLE_SHARE * capacity - Math.max(log.bytes, live);
    if (!due || !(room > live)) return false;
    this.room = room;
    this.write(log)
      .catch((error) =>
        this.context.log.warn({ cause: String(error) }, 'could not delete old values from the journal'),
      )
      .finally(() => {
        this.room = undefined;
        this.lastAt = clock.now();
        stateChanged.notify();
      });
    return true;
  }

  /** One that is given up does no harm: its files are entries like any others. */
  private async write(log: ValueLog): Promise<void> {
    const supersedes = new Map(this.host.held);
    [log.bytes, log.files] = [0, 0];
    for (let at = 0; at < log.buckets.length; ) {
      const items: StoredValue[] = [];
      for (let bytes = 0; at < log.buckets.length && bytes < STEP_BYTES; at++) {
        for (const item of this.store.buckets.get(log.buckets[at])?.items ?? []) {
          items.push(item);
          bytes += item.bytes;
        }
      }
      await new Promise<void>((done) => this.replicator.journal(items, done));
      if (this.host.completeLog() !== log) return;
    }
    await new Promise<void>((done) => log.supersede(supersedes, done));
    await this.deleteGarbage(await ValueCatalog.read(this.journal, undefined), log);
  }

  /** Each log that shares a bucket with this one is looked at, so the last of its heirs finds all their manifests. */
  private async deleteGarbage(catalog: ValueCatalog, { buckets }: ValueLog): Promise<void> {
    const owned = new Set(buckets);
    for (const log of catalog.logs) {
      const last = log.buckets.some((bucket) => owned.has(bucket)) ? catalog.garbageIn(log) : 0;
      if (last === 0) continue;
      if (log.id === SINGLE_VALUES_LOG) await catalog.singleValues?.delete();
      else await this.journal.deleteFiles(log.files.filter(({ number }) => number <= last).reverse());
    }
  }

  /** About what a checkpoint takes. */
  private bytesOf({ buckets }: ValueLog): number {
    const { store } = this;
    let [all, owned] = [0, 0];
    for (const { items } of store.buckets.values()) all += items.length;
    for (const id of buckets) owned += store.buckets.get(id)?.items.length ?? 0;
    return owned === 0 ? 0 : owned * (store.bytes / all - costOf('', 0) + COPY_OVERHEAD);
  }
}
