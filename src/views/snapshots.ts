import { backoff } from '../core/clock.js';
import type { RecordBatch } from '../log/record-batch.js';
import type { MeshContext } from '../overlay/context.js';
import { RangecastError } from '../protocol/errors.js';
import type { Position } from '../protocol/messages.js';
import type { QueryService } from '../store/query-service.js';
import type { Snapshot } from './snapshot.js';
import { SnapshotQueries } from './snapshot-queries.js';
import { nextMoment, type View, type ViewFilters } from './view.js';
import type { ViewIndex } from './view-index.js';

/** A stale view is checked after the first delay, then less and less often until it is right. */
const FIRST_RECHECK = 500;
const LAST_RECHECK = 4000;
/** Stale views that are checked at once, so that a mesh that has just had a fault is not hit by all. */
const PARALLEL_RECHECKS = 16;
/** Rechecks that have their answer and wait for events. Each holds a snapshot. */
const WAITING_RECHECKS = 64;

/**
 * Brings the views of one stream in line with its current values. The first snapshot, a new filter and recovery
 * from a fault are all one step: query, apply the events that arrived meanwhile, and send the difference.
 * So no event falls between a snapshot and the live changes after it.
 */
export class Snapshots {
  private readonly queries: SnapshotQueries;
  /** Views that may have missed a change. */
  private readonly stale = new Set<View>();
  /** Every view is to join `stale`. */
  private allStale = false;
  /** When every view was last invalidated, from `nextMoment`. */
  private invalidatedAt = 0;
  private recheckAt = 0;
  /** Rounds of checks since the last invalidation that left a view stale. */
  private failures = 0;
  private rechecking = 0;
  private waiting = 0;

  constructor(
    private readonly context: MeshContext,
    queries: Pick<QueryService, 'ask'>,
    stream: string,
    private readonly index: ViewIndex,
    /** Whether every event up to these positions has been applied to the views. */
    private readonly hasRead: (positions: readonly Position[]) => boolean,
  ) {
    this.queries = new SnapshotQueries(context, queries, stream, index.past);
  }

  /** Takes every keyed batch of the stream. */
  note(batch: RecordBatch): void {
    this.queries.note(batch);
  }

  /** The view, or else every view, may have missed a change. */
  invalidate(view?: View): void {
    if ((this.stale.size === 0 && !this.allStale) || this.failures > 0)
      this.recheckAt = this.context.clock.now() + FIRST_RECHECK;
    this.failures = 0;
    if (view === undefined) {
      this.allStale = true;
      this.invalidatedAt = nextMoment();
    } else {
      this.stale.add(view);
      view.invalidatedAt = nextMoment();
      view.origin = undefined;
    }
  }

  /** Whether the view's last snapshot was whole, and nothing says that it may have missed a change since. */
  isSound({ origin, gapReported }: View): boolean {
    return origin !== undefined && origin.asked > this.invalidatedAt && !gapReported;
  }

  tick(): void {
    this.index.tick();
    if (this.allStale) for (const view of this.index.views) this.stale.add(view);
    this.allStale = false;
    for (const view of this.stale) {
      const busy = this.rechecking >= PARALLEL_RECHECKS || this.waiting >= WAITING_RECHECKS;
      if (busy || this.context.clock.now() < this.recheckAt) return;
      this.stale.delete(view);
      if (view.internal) continue;
      this.rechecking++;
      this.align(view, undefined, () => {
        this.rechecking--;
        this.context.clock.soon(() => this.tick());
      });
    }
  }

  /**
   * Without `filters`, the view keeps the ones that it has. On an error it is left as it was. A map
   * that pans faster than the mesh answers skips the filters that a later one has `superseded`.
   * @param cached Gives the snapshot when its turn comes, if it can do so without the mesh.
   */
  align(
    view: View,
    filters: ViewFilters | undefined,
    done: (outcome?: RangecastError | 'superseded') => void,
    cached?: () => Snapshot | undefined,
  ): void {
    const { clock } = this.context;
    const { jobs, permits } = view;
    const end = (outcome?: RangecastError | 'superseded'): void => {
      done(outcome);
      permits.release();
      jobs.shift();
      if (jobs.length > 0) clock.soon(jobs[0].run);
    };
    const start = (): void => {
      const target = filters ?? view.filters;
      if (!this.index.views.has(view) || target === undefined || jobs.some((job, i) => i > 0 && job.replaces))
        end('superseded');
      else this.take(view, target, filters !== undefined, cached?.(), end);
    };
    const run = (): void => permits.acquire(start);
    if (jobs.push({ replaces: filters !== undefined, run }) === 1) run();
  }

  /** @param requested The client waits for this snapshot. Otherwise it is a recheck. */
  private take(
    view: View,
    filters: ViewFilters,
    requested: boolean,
    cached: Snapshot | undefined,
    done: (error?: RangecastError) => void,
  ): void {
    const { clock, limits, timers, stateChanged } = this.context;
    const { backlog } = view.sink;
    const { open } = this.queries;
    const [serial, begun] = [++view.snapshots, nextMoment()];
    const congested = ({ bytes }: Snapshot): boolean =>
      backlog.pending > 0 && backlog.pending + bytes > limits.pendingBytes / 2;
    const send = (snapshot: Snapshot): boolean => {
      const whole = this.send(view, filters, snapshot, requested);
      view.origin = whole && view.invalidatedAt < begun ? snapshot.origin : undefined;
      return whole;
    };
    const concludeRequest = (snapshot: Snapshot, error?: RangecastError): void => {
      const wanted = error === undefined && !view.closed;
      if (wanted && congested(snapshot)) backlog.whenDrained(() => concludeRequest(snapshot));
      else {
        open.delete(snapshot);
        if (wanted && !send(snapshot)) this.recheckLater(view);
        done(error);
      }
    };
    // A recheck that ran ahead of the events would hide their entries and exits. It holds up nobody while it waits.
    const concludeRecheck = (snapshot: Snapshot, error?: RangecastError): void => {
      const read = (): boolean => error !== undefined || this.hasRead(snapshot.origin.positions);
      this.waiting++;
      stateChanged.whenOrAt(clock, clock.now() + 2 * timers.heartbeat, read, () => {
        this.waiting--;
        open.delete(snapshot);
        if (error !== undefined || !this.index.views.has(view)) return;
        const usable = view.snapshots === serial && read() && !congested(snapshot);
        if (!usable || !send(snapshot)) this.recheckLater(view);
      });
      done();
    };
    const conclude = (snapshot: Snapshot): void =>
      (requested ? concludeRequest : concludeRecheck)(snapshot, this.excess(view, snapshot));
    if (cached === undefined) {
      const fits = (snapshot: Snapshot): boolean => this.excess(view, snapshot) === undefined;
      this.queries.read({ filter: filters.outer, patient: requested, fits, done: conclude });
    } else {
      open.add(cached);
      conclude(cached);
    }
  }

  /** Returns whether the snapshot was whole. */
  private send(view: View, filters: ViewFilters, snapshot: Snapshot, requested: boolean): boolean {
    const { partial } = snapshot;
    if (partial && !requested && !this.takesPartial(view)) return false;
    if (!partial) view.takesPartialAt = undefined;
    snapshot.applyConcurrent(this.index.past);
    this.index.align(view, filters, snapshot.values, partial);
    // A recheck has waited for the events that it shows, so none of them is still to come.
    if (!partial && !requested) view.forgetExits();
    // A client that asked for this snapshot must know that it is partial. Saying so once is enough.
    if (partial && requested && !view.gapReported) view.sink.gap([view.id], 'source_unreachable');
    view.gapReported = partial && (view.gapReported || requested);
    return !partial;
  }

  /** A partial answer may be older than the view. One that has had no gap waits for a whole answer, but not for ever. */
  private takesPartial(view: View): boolean {
    const { clock, timers } = this.context;
    view.takesPartialAt ??= clock.now() + timers.replayWindow;
    return view.gapReported || clock.now() >= view.takesPartialAt;
  }

  private recheckLater(view: View): void {
    const now = this.context.clock.now();
    this.stale.add(view);
    if (this.recheckAt <= now) this.recheckAt = now + backoff(++this.failures, FIRST_RECHECK, LAST_RECHECK);
  }

  /** A snapshot is sent at once, so it must fit in what a connection may have waiting. */
  private excess(view: View, { values, bytes }: Snapshot): RangecastError | undefined {
    const maxBytes = this.context.limits.pendingBytes / 2;
    const maxKeys = this.index.roomFor(view);
    if (values.size <= maxKeys && bytes <= maxBytes) return undefined;
    const limit = `${maxKeys} keys or ${maxBytes} bytes`;
    return new RangecastError(
      'too_many',
      `The filter holds more than a view's limit of ${limit} (trackedKeys, allTrackedKeys, pendingBytes). Narrow it, or page through a query.`,
    );
  }
}
