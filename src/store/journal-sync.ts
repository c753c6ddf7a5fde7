import { wallOffset } from '../core/clock.js';
import { hashText } from '../core/hash.js';
import type { FailureDetector } from '../log/failure-detector.js';
import type { Journal, JournalValue, LogContext } from '../log/journal.js';
import { fromJournal, unpackValue } from './packed-value.js';
import { BUCKETS, bucketOf, hashKey, type Placement } from './placement.js';
import type { Replicator } from './replicator.js';
import type { Store, StoredValue } from './store.js';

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
 * of its holders may have crashed, and all of them when a split ends, since the far side may have stored values and
 * died. It stores each owned value that the journal is not known to have.
 */
export class JournalSync {
  private seen: Placement | undefined;
  private resolved = 0;
  private readonly owned = new Uint8Array(BUCKETS);
  /** Owned buckets that have not been read since they were gained or a split ended, and those of them that are being read. */
  private readonly unread = new Set<number>();
  private reading: Set<number> | undefined;
  /** Some unread bucket may be one that no broker has handed over. */
  private blind = true;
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
   * @param sweepWaits Expiries are held up for a moment, by something else than a split.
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
  ) {
    this.offset = wallOffset(context.clock);
  }

  /** All owned buckets have been read, and what expired of this stream while nobody held it has been swept. */
  isComplete(stream: string): boolean {
    return this.loaded && (this.overdue.size === 0 || !this.overdueStreams.has(stream));
  }

  private get loaded(): boolean {
    this.follow();
    return this.unread.size === 0;
  }

  /** Writes need not wait for the read: all that this broker has inherited was handed over. */
  get writable(): boolean {
    return this.loaded || !this.blind;
  }

  /** Marks values to be stored again: all, or only those that expire. */
  invalidate(all: boolean): void {
    for (const bucket of this.store.buckets.values()) {
      bucket.unjournalled = true;
      for (const item of bucket.items) if (all || item.expires > 0) item.journalled = false;
    }
  }

  /** Call it while the placement is stable. */
  tick(): void {
    const { clock } = this.context;
    if (Math.abs(wallOffset(clock) - this.offset) > MAX_STEP) {
      this.offset = wallOffset(clock);
      this.invalidate(false);
    }
    if (this.loaded) {
      this.awaitSweep();
      this.storeSome();
      return;
    }
    this.blind &&= [...this.unread].some((bucket) => !this.store.buckets.has(bucket));
    if (this.reading === undefined && clock.now() >= this.retryAt) this.read();
  }

  /** Notes which buckets have been gained and lost. */
  follow(): void {
    const placement = this.placement();
    const again = this.detector.resolved > this.resolved;
    if (placement === this.seen && !again) return;
    this.seen = placement;
    this.resolved = this.detector.resolved;
    // A read that is under way may have passed what was stored last.
    if (again) this.reading?.clear();
    for (let bucket = 0; bucket < BUCKETS; bucket++) {
      const owns = placement.owns(bucket);
      if (!owns) {
        this.unread.delete(bucket);
        this.reading?.delete(bucket);
      } else if (this.owned[bucket] === 0) {
        this.unread.add(bucket);
        this.blind = true;
      } else if (again) this.unread.add(bucket);
      this.owned[bucket] = Number(owns);
    }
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

  private read(): void {
    const { clock, log, stateChanged } = this.context;
    const reading = new Set(this.unread);
    this.reading = reading;
    this.journal
      .loadValues((values) => this.take(values, reading))
      .then(
        () => {
          for (const bucket of reading) this.unread.delete(bucket);
          this.blind &&= this.unread.size > 0;
          stateChanged.notify();
        },
        (error: unknown) => {
          log.warn({ cause: String(error) }, 'could not read current values from the journal');
          this.retryAt = clock.now() + RETRY_MS;
        },
      )
      .finally(() => {
        this.reading = undefined;
      });
  }

  private take(values: readonly JournalValue[], buckets: ReadonlySet<number>): void {
    const { store } = this;
    const { clock, mesh } = this.context;
    const [now, offset] = [clock.now(), wallOffset(clock)];
    for (const { stream, key, bytes } of values) {
      if (!buckets.has(bucketOf(hashKey(hashText(stream), key)))) continue;
      const value = unpackValue(fromJournal(bytes), offset);
      mesh.versions.observe(value.version);
      const changed = store.merge(stream, key, value);
      const item = changed ?? store.tables.get(stream)?.items.get(key);
      if (item?.version === value.version) item.journalled = true;
      if (changed !== undefined) this.changed();
      // A neighbour that read it first may have handed it over already.
      if (item?.text !== undefined && item.expires > 0 && item.expires <= now) {
        this.overdue.set(item.bucket, now);
        this.overdueStreams.add(stream);
      }
    }
  }

  private hasUnjournalled(): boolean {
    for (const [id, { unjournalled }] of this.store.buckets)
      if (unjournalled && this.owned[id] === 1) return true;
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
      bucket.unjournalled = false;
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
