import { wallOffset } from '../core/clock.js';
import type { FailureDetector } from '../log/failure-detector.js';
import type { Journal, LogContext } from '../log/journal.js';
import { Checkpointer } from './checkpointer.js';
import { BUCKETS, type Placement } from './placement.js';
import type { Replicator } from './replicator.js';
import type { Store, StoredValue } from './store.js';
import { SINGLE_VALUES_LOG, StaleListing, ValueCatalog } from './value-catalog.js';
import type { ValueEntry } from './value-file.js';
import { ValueLoader } from './value-loader.js';
import { type LogUsage, ValueLog } from './value-log.js';

/** With more waiting for its turn in the log, writes wait. */
const BACKLOG_BYTES = 64 * 1024 * 1024;
const RETRY_MS = 1000;
/** How long queries wait for a sweep that makes no progress, as in a split. */
const SWEEP_WAIT = 500;
/** Values that are stored in one step, and the most that are looked at for it. */
const STORE_STEP = 5000;
const SCAN_STEP = 100_000;
/** When the time of day steps by more than this, the journal's times of expiry are wrong. */
const MAX_STEP = 1000;

/**
 * Keeps the owned buckets and the journal the same. It reads each bucket that this broker comes to own, since all
 * of its holders may have crashed. It reads what others have written to its buckets when a split ends, since the far
 * side may have stored values and died, and now and then, since a dead owner's write may arrive late. It stores each
 * owned value that the journal is not known to have.
 */
export class JournalSync {
  private seen: Placement | undefined;
  /** How many splits had ended when the last whole read began. */
  private resolved = 0;
  private readonly owned = new Uint8Array(BUCKETS);
  /** Owned buckets that have not been read since they were gained, and those of them that are being read. */
  private readonly unread = new Set<number>();
  private reading: Set<number> | undefined;
  /** By log, the last file whose values the store has, for the owned buckets that are not `unread`. */
  private readonly held = new Map<string, number>();
  private catalog: ValueCatalog | undefined;
  private log: ValueLog | undefined;
  private readonly checkpointer: Checkpointer;
  private reviewAt = 0;
  /** Some unread bucket may be one that no broker has handed over, so that only the journal has its values. */
  private writesAwaitRead = true;
  /** Buckets with a value that had expired when it was read, and when that was. The sweep ends it, with an event. */
  private readonly overdue = new Map<number, number>();
  private readonly overdueStreams = new Set<string>();
  private sweepBy: number | undefined;
  private retryAt = 0;
  private storing = false;
  private nextBucket = 0;
  private offset: number;

  /**
   * @param changed A value has changed without an event that says so.
   * @param sweepWaits Expiries are held up for a moment, by something other than a split.
   * @param hasOtherWriters Brokers that this one cannot reach may be writing the same keys now.
   */
  constructor(
    private readonly context: LogContext,
    private readonly journal: Journal,
    private readonly store: Store,
    private readonly replicator: Replicator,
    private readonly placement: () => Placement,
    private readonly detector: Pick<FailureDetector, 'resolved'>,
    private readonly changed: () => void,
    private readonly sweepWaits: () => boolean,
    private readonly hasOtherWriters: () => boolean,
  ) {
    this.offset = wallOffset(context.clock);
    this.checkpointer = new Checkpointer(context, journal, store, replicator, {
      completeLog: () => (this.loaded ? this.currentLog : undefined),
      held: this.held,
    });
  }

  /** Each placement has a log of its own, so that a log's buckets never change. */
  private get currentLog(): ValueLog {
    this.follow();
    this.log ??= this.newLog();
    return this.log;
  }

  private newLog(): ValueLog {
    return new ValueLog(
      this.context,
      this.journal,
      Array.from(this.owned.keys()).filter((bucket) => this.owned[bucket] === 1),
      (log, number) => this.held.set(log, number),
    );
  }

  /** Counts entries of owned keys, and gives the log that they belong in, however late they are appended. */
  logFor(entries: readonly ValueEntry[]): ValueLog {
    const log = this.currentLog;
    log.expect(entries);
    this.checkpointer.grown(log);
    return log;
  }

  /** All owned buckets have been read, and what expired of this stream while nobody held it has been swept. */
  isComplete(stream: string): boolean {
    return this.loaded && (this.overdue.size === 0 || !this.overdueStreams.has(stream));
  }

  private get loaded(): boolean {
    this.follow();
    return this.unread.size === 0 && this.resolved === this.detector.resolved;
  }

  /** Writes need not wait for the read: all that this broker has inherited was handed over. */
  get writable(): boolean {
    const { log } = this;
    if (log !== undefined && (log.waitingBytes > BACKLOG_BYTES || this.checkpointer.holdsUp(log)))
      return false;
    return this.loaded || !this.writesAwaitRead;
  }

  /** Marks values to be stored again: all, or only those that expire. */
  invalidate(all: boolean): void {
    if (all) this.log = undefined;
    for (const { items } of this.store.buckets.values())
      for (const item of items) if (all || item.expires > 0) this.store.setJournalled(item, false);
  }

  /** Call it while the placement is stable. */
  tick(): void {
    const { clock } = this.context;
    if (Math.abs(wallOffset(clock) - this.offset) > MAX_STEP) {
      this.offset = wallOffset(clock);
      this.invalidate(false);
    }
    const { loaded } = this;
    if (loaded) {
      this.awaitSweep();
      this.storeSome();
    } else this.writesAwaitRead &&= [...this.unread].some((bucket) => !this.store.buckets.has(bucket));
    const due = !loaded || (clock.now() >= this.reviewAt && !this.hasOtherWriters());
    if (due && this.reading === undefined && clock.now() >= this.retryAt) this.read(loaded);
  }

  /** Notes which buckets have been gained and lost. */
  follow(): void {
    const placement = this.placement();
    if (placement === this.seen) return;
    this.seen = placement;
    this.reviewAt = this.context.clock.now() + this.context.timers.checkpoint;
    for (let bucket = 0; bucket < BUCKETS; bucket++) {
      const owns = placement.owns(bucket);
      if (!owns) {
        this.unread.delete(bucket);
        this.reading?.delete(bucket);
      } else if (this.owned[bucket] === 0) {
        this.unread.add(bucket);
        this.writesAwaitRead = true;
      }
      this.owned[bucket] = Number(owns);
    }
    const { log } = this;
    this.log = this.newLog();
    // The share of the gained buckets is counted when they are read.
    if (log !== undefined && log.buckets.length > 0)
      this.log.count(log, log.buckets.filter((bucket) => placement.owns(bucket)).length / log.buckets.length);
  }

  private awaitSweep(): void {
    const { overdue, store } = this;
    const { clock, stateChanged } = this.context;
    const { size } = overdue;
    if (size === 0) return;
    for (const [id, readAt] of overdue)
      if ((store.buckets.get(id)?.nextExpiry ?? Number.POSITIVE_INFINITY) > readAt) overdue.delete(id);
    if (this.sweepBy === undefined || overdue.size < size || this.sweepWaits())
      this.sweepBy = clock.now() + SWEEP_WAIT;
    if (overdue.size > 0 && clock.now() < this.sweepBy) return;
    overdue.clear();
    this.overdueStreams.clear();
    this.sweepBy = undefined;
    stateChanged.notify();
  }

  /** @param review The placement has been calm for a while, so a checkpoint would last. */
  private read(review: boolean): void {
    const { clock, log, timers, stateChanged } = this.context;
    const { resolved } = this.detector;
    const reading = new Set(this.unread);
    this.reading = reading;
    const finish = ([catalog, usage]: [ValueCatalog, LogUsage]): Promise<void> => {
      this.reading = undefined;
      this.hold(catalog);
      this.currentLog.count(usage);
      for (const bucket of reading) this.unread.delete(bucket);
      this.writesAwaitRead &&= this.unread.size > 0;
      this.resolved = resolved;
      this.reviewAt = clock.now() + timers.checkpoint;
      stateChanged.notify();
      if (review) this.checkpointer.review(catalog);
      return this.checkpointer.deleteLeftovers(catalog);
    };
    this.load(reading)
      .then(finish)
      .catch((error: unknown) => {
        if (this.reading === reading) this.reading = undefined;
        if (error instanceof StaleListing) return;
        log.warn({ cause: String(error) }, 'could not read or delete current values in the journal');
        this.retryAt = clock.now() + RETRY_MS;
      });
  }

  private async load(reading: ReadonlySet<number>): Promise<[ValueCatalog, LogUsage]> {
    const { context, journal, store, held, unread, owned } = this;
    /** What this read has been through, for all of its buckets. */
    const done = new Map<string, number>();
    const heldUpTo = (log: string, bucket: number): number => {
      if (owned[bucket] === 0 || (unread.has(bucket) && !reading.has(bucket)))
        return Number.POSITIVE_INFINITY;
      return Math.max(done.get(log) ?? 0, reading.has(bucket) ? 0 : (held.get(log) ?? 0));
    };
    const loader = new ValueLoader(context, journal, store, heldUpTo, (item, changed) =>
      this.taken(item, changed),
    );
    for (;;) {
      const catalog = await ValueCatalog.read(journal, this.catalog);
      let again = false;
      for (const log of catalog.logs) {
        // Nothing shows that a single value was deleted during the read, so the files that replace it are looked for.
        again = (await loader.read(catalog, log)) && log.id === SINGLE_VALUES_LOG;
        done.set(log.id, log.last);
      }
      if (!again) return [catalog, loader.usage];
    }
  }

  /** The store now has all that the catalog lists. */
  private hold(catalog: ValueCatalog): void {
    const { held } = this;
    const listed = new Set(catalog.logs.map(({ id }) => id));
    for (const { id } of this.catalog?.logs ?? [])
      if (!listed.has(id) && id !== this.log?.id) held.delete(id);
    for (const { id, last } of catalog.logs) held.set(id, Math.max(last, held.get(id) ?? 0));
    this.catalog = catalog;
  }

  private taken(item: StoredValue, changed: boolean): void {
    const now = this.context.clock.now();
    if (changed) this.changed();
    // Another broker that read it first may have handed it over already.
    if (item.text === undefined || item.expires === 0 || item.expires > now) return;
    this.overdue.set(item.bucket, now);
    this.overdueStreams.add(item.table.stream);
  }

  private hasUnjournalled(): boolean {
    for (const [id, { unjournalled }] of this.store.buckets)
      if (unjournalled > 0 && this.owned[id] === 1) return true;
    return false;
  }

  private storeSome(): void {
    if (this.storing || !this.journal.writable || !this.hasUnjournalled()) return;
    const items: StoredValue[] = [];
    let scanned = 0;
    for (let step = 0; step < BUCKETS; step++) {
      const id = this.nextBucket++ % BUCKETS;
      const bucket = this.owned[id] === 1 ? this.store.buckets.get(id) : undefined;
      if (!bucket?.unjournalled) continue;
      for (const item of bucket.items) if (!item.journalled) items.push(item);
      scanned += bucket.items.length;
      if (items.length >= STORE_STEP || scanned >= SCAN_STEP) break;
    }
    if (items.length === 0) return;
    this.storing = true;
    this.replicator.journal(items, () => {
      this.storing = false;
      if (this.loaded) this.storeSome();
    });
  }
}
