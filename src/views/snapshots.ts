import { backoff } from '../core/clock.js';
import type { Steps } from '../core/scheduler.js';
import type { RecordBatch } from '../log/record-batch.js';
import type { MeshContext } from '../overlay/context.js';
import { RangecastError } from '../protocol/errors.js';
import type { Position } from '../protocol/messages.js';
import type { QueryService } from '../store/query-service.js';
import type { LargeSnapshots } from './large-snapshots.js';
import { MEMBER_BYTES, SHOWN_BYTES } from './shown-values.js';
import type { Snapshot } from './snapshot.js';
import { isCongested, pace } from './snapshot-pace.js';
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
/** The share of the broker's memory that one snapshot may take. */
const SNAPSHOT_SHARE = 1 / 8;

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
    large: LargeSnapshots,
    /** Whether every event up to these positions has been applied to the views. */
    private readonly hasRead: (positions: readonly Position[]) => boolean,
  ) {
    this.queries = new SnapshotQueries(context, queries, stream, index.past, large);
  }

  /** Takes every keyed event that the views have had: the rows from `first` up to `end`. */
  note(batch: RecordBatch, first: number, end: number): void {
    this.queries.note(batch, first, end);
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
    const { clock, timers, stateChanged } = this.context;
    const { queries, index } = this;
    const [serial, begun] = [++view.snapshots, nextMoment()];
    const wanted = (): boolean => index.views.has(view) && view.snapshots === serial;
    const send = (snapshot: Snapshot, sent?: () => void): void => {
      // Events go on between the steps, to the view and to the snapshot alike.
      const prepare = (): boolean => {
        snapshot.applyConcurrent(index.past);
        return wanted();
      };
      const steps = this.send(view, filters, snapshot, requested);
      pace(this.context, view.sink.backlog, { steps, heldBytes: snapshot.heldBytes, prepare }, (whole) => {
        queries.close(snapshot);
        if (wanted()) view.origin = whole && view.invalidatedAt < begun ? snapshot.origin : undefined;
        if (!whole && index.views.has(view)) this.recheckLater(view);
        sent?.();
      });
    };
    const concludeRequest = (snapshot: Snapshot, error?: RangecastError): void => {
      if (error === undefined) send(snapshot, done);
      else {
        queries.close(snapshot);
        done(error);
      }
    };
    // A recheck that ran ahead of the events would hide their entries and exits. It holds up nobody while it waits.
    const concludeRecheck = (snapshot: Snapshot, error?: RangecastError): void => {
      const read = (): boolean => error !== undefined || this.hasRead(snapshot.origin.positions);
      this.waiting++;
      stateChanged.whenOrAt(clock, clock.now() + 2 * timers.heartbeat, read, () => {
        this.waiting--;
        if (error === undefined && read() && !isCongested(this.context, view.sink.backlog))
          return send(snapshot);
        queries.close(snapshot);
        if (error === undefined && index.views.has(view)) this.recheckLater(view);
      });
      done();
    };
    const conclude = (snapshot: Snapshot): void =>
      (requested ? concludeRequest : concludeRecheck)(snapshot, this.excess(view, snapshot));
    if (cached === undefined) {
      const fits = (snapshot: Snapshot): boolean => !view.closed && this.excess(view, snapshot) === undefined;
      queries.read({ filter: filters.outer, patient: requested, fits, done: conclude });
    } else {
      queries.keep(cached);
      conclude(cached);
    }
  }

  /** Returns whether the snapshot was whole. */
  private *send(view: View, filters: ViewFilters, snapshot: Snapshot, requested: boolean): Steps<boolean> {
    const sound = this.isSound(view);
    view.origin = undefined;
    if (snapshot.partial && !requested && !this.takesPartial(view)) return false;
    if (!snapshot.partial) view.takesPartialAt = undefined;
    view.gapReported &&= snapshot.partial;
    yield* this.index.align(view, filters, snapshot, sound);
    const { partial } = snapshot;
    // A recheck has waited for the events that it shows, so none of them is still to come.
    if (!partial && !requested) view.forgetExits();
    // A client that asked for this snapshot must know that it is partial. Saying so once is enough.
    if (partial && requested && !view.gapReported) view.sink.gap([view.id], 'source_unreachable');
    view.gapReported ||= partial && requested;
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

  private excess(view: View, { values, heldBytes }: Snapshot): RangecastError | undefined {
    const { memory } = this.context;
    const advice = 'Narrow it, or page through a query.';
    const maxKeys = this.index.roomFor(view);
    if (values.size > maxKeys) {
      const cause = `The filter holds more than a view's limit of ${maxKeys} keys (trackedKeys, allTrackedKeys).`;
      return new RangecastError('too_many', `${cause} ${advice}`);
    }
    const most = (values.size - view.members.size) * (MEMBER_BYTES + SHOWN_BYTES) + heldBytes;
    const fits =
      values.size === 0 || most <= memory.room || this.index.costOf(view, values) <= Math.max(0, memory.room);
    if (fits && heldBytes <= SNAPSHOT_SHARE * memory.limit) return undefined;
    const cause = `The broker has no room for a view of ${values.size} keys or more (the limit memoryBytes).`;
    return new RangecastError('memory_full', `${cause} ${advice}`);
  }
}
