import type { Journal, LogContext } from '../log/journal.js';
import { bytesWhenCopied, COPY_OVERHEAD } from './packed-value.js';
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
const GARBAGE_SHARE = { least: 1 / 32, most: 1 / 4 };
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
  /** While one is under way: the size that the log may reach, less what the checkpoint has yet to add. */
  private room: number | undefined;
  private deletions = 0;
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

  /** After a read: takes over what other logs still hold of the owned buckets. */
  review(catalog: ValueCatalog): void {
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
    this.consider(inherited);
  }

  /** Deletes the garbage that a crash has left. A checkpoint that is under way may be waiting for its room. */
  async deleteLeftovers(catalog: ValueCatalog): Promise<void> {
    const log = this.host.completeLog();
    if (log !== undefined && this.deletions === 0) await this.deleteGarbage(catalog, log);
  }

  /** Begins a checkpoint if one is due and fits. */
  private consider(inherited: boolean): void {
    const { clock, limits, timers, stateChanged } = this.context;
    const log = this.host.completeLog();
    if (log === undefined || this.room !== undefined) return;
    const share = log.buckets.length / BUCKETS;
    const capacity = share * this.journal.fileCapacity;
    const live = this.bytesOf(log, capacity);
    // The values are there twice before the old files go. Half of the rest is for the writes of that time.
    const spare = USABLE_SHARE * capacity - 2 * live;
    const garbage = Math.min(
      Math.max(limits.checkpointBytes, GARBAGE_RATIO * live),
      Math.max(spare / 2, GARBAGE_SHARE.least * capacity),
      GARBAGE_SHARE.most * capacity,
    );
    const files = Math.min(share * FILES.least + live / BYTES_PER_FILE, share * FILES.most);
    this.considerAt = { log, bytes: live + garbage, files: Math.max(files, FILES.leastOfOneLog) };
    // What was deleted leaves the disk in the end, also in a quiet mesh.
    const old = log.bytes > 2 * live + BYTES_PER_FILE && clock.now() - this.lastAt > timers.tombstone;
    const due = inherited || old || log.bytes >= this.considerAt.bytes || log.files >= this.considerAt.files;
    if (!due) return;
    // Only the values decide whether it fits. The log's size is an estimate, and nothing else would make room.
    if (!(spare > 0)) {
      this.considerAt = { log, bytes: log.bytes + garbage, files: log.files + FILES.leastOfOneLog };
      return;
    }
    this.write(log, USABLE_SHARE * capacity, live)
      .catch((error) =>
        this.context.log.warn({ cause: String(error) }, 'could not delete old values from the journal'),
      )
      .finally(() => {
        this.room = undefined;
        this.lastAt = clock.now();
        stateChanged.notify();
      });
  }

  /** One that is given up does no harm: its files are entries like any others. */
  private async write(log: ValueLog, usable: number, live: number): Promise<void> {
    const supersedes = new Map(this.host.held);
    const replaced = { bytes: log.bytes, files: log.files };
    for (let at = 0; at < log.buckets.length; ) {
      const items: StoredValue[] = [];
      for (let bytes = 0; at < log.buckets.length && bytes < STEP_BYTES; at++) {
        for (const item of this.store.buckets.get(log.buckets[at])?.items ?? []) {
          items.push(item);
          bytes += item.bytes;
        }
      }
      this.room = usable - live * (1 - at / log.buckets.length);
      await new Promise<void>((done) => this.replicator.journal(items, done));
      if (this.host.completeLog() !== log) return;
    }
    await new Promise<void>((done) => log.supersede(supersedes, done));
    try {
      await this.deleteGarbage(await ValueCatalog.read(this.journal, undefined), log);
    } finally {
      log.count(replaced, -1);
    }
  }

  /** Each log that shares a bucket with this one is looked at, so the last of its heirs finds all their manifests. */
  private async deleteGarbage(catalog: ValueCatalog, { buckets }: ValueLog): Promise<void> {
    const owned = new Set(buckets);
    this.deletions++;
    try {
      for (const log of catalog.logs) {
        const last = log.buckets.some((bucket) => owned.has(bucket)) ? catalog.garbageIn(log) : 0;
        if (last === 0) continue;
        if (log.id === SINGLE_VALUES_LOG) await catalog.singleValues?.delete();
        else await this.journal.deleteFiles(log.files.filter(({ number }) => number <= last).reverse());
      }
    } finally {
      this.deletions--;
    }
  }

  /** About what a checkpoint takes. Memory gives too high a figure, so the values are counted where room is short. */
  private bytesOf({ buckets }: ValueLog, capacity: number): number {
    const { store } = this;
    let [all, owned] = [0, 0];
    for (const { items } of store.buckets.values()) all += items.length;
    for (const id of buckets) owned += store.buckets.get(id)?.items.length ?? 0;
    const estimate = owned === 0 ? 0 : owned * (store.bytes / all - costOf('', 0) + COPY_OVERHEAD);
    if (estimate <= GARBAGE_SHARE.most * capacity) return estimate;
    let bytes = 0;
    for (const id of buckets)
      for (const item of store.buckets.get(id)?.items ?? []) bytes += bytesWhenCopied(item);
    return bytes;
  }
}
