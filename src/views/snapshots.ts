import { backoff } from '../core/clock.js';
import type { Filter } from '../filter/box.js';
import { extentOf } from '../log/block-bytes.js';
import type { RecordBatch } from '../log/record-batch.js';
import { MatchIndex } from '../match/match-index.js';
import type { BrokerContext } from '../protocol/context.js';
import { RangecastError } from '../protocol/errors.js';
import type { Position } from '../protocol/messages.js';
import { toResult } from '../query/answer.js';
import { parseQuery } from '../query/query.js';
import type { QueryService } from '../store/query-service.js';
import { compareRanks, type PastValues, type Rank } from './past-values.js';
import type { VersionedValue, View, ViewFilters } from './view.js';
import type { ViewIndex } from './view-index.js';

/** Events kept for one snapshot while its query is out. Past this, the view is checked again later. */
const MAX_CONCURRENT_BYTES = 64 * 1024 * 1024;
/** What a change takes in a message beside its key and text. */
const CHANGE_OVERHEAD = 24;
/** A stale view is checked after the first delay, then less and less often until it is right. */
const FIRST_RECHECK = 500;
const LAST_RECHECK = 4000;
/** Stale views that are checked at once, so that a mesh that has just had a fault is not hit by all. */
const PARALLEL_RECHECKS = 16;
/** Rechecks that have their answer and wait for events. Each holds a snapshot. */
const WAITING_RECHECKS = 64;

interface Snapshot {
  readonly values: Map<string, VersionedValue>;
  bytes: number;
  partial: boolean;
  /** The values show no event beyond these. */
  readonly positions: Position[];
  /** The keyed batches that have arrived since it was asked for. */
  readonly concurrent: RecordBatch[];
  concurrentBytes: number;
}

/**
 * Brings the views of one stream in line with its current values. The first snapshot, a new filter and recovery
 * from a fault are all one step: query, apply the events that arrived meanwhile, and send the difference.
 * So no event falls between a snapshot and the live changes after it.
 */
export class Snapshots {
  private readonly open = new Set<Snapshot>();
  /** Views that may have missed a change. */
  private readonly stale = new Set<View>();
  /** Every view is to join `stale`. */
  private allStale = false;
  private recheckAt = 0;
  /** Rounds of checks since the last invalidation that left a view stale. */
  private failures = 0;
  private rechecking = 0;
  private waiting = 0;

  constructor(
    private readonly context: BrokerContext,
    private readonly queries: Pick<QueryService, 'ask'>,
    private readonly stream: string,
    private readonly index: ViewIndex,
    /** Whether every event up to these positions has been applied to the views. */
    private readonly hasRead: (positions: readonly Position[]) => boolean,
  ) {}

  /** Takes every keyed batch of the stream. */
  note(batch: RecordBatch): void {
    for (const snapshot of this.open) {
      snapshot.concurrentBytes += 2 * extentOf(batch.events);
      if (snapshot.concurrentBytes <= MAX_CONCURRENT_BYTES) snapshot.concurrent.push(batch);
    }
  }

  /** The view, or else every view, may have missed a change. */
  invalidate(view?: View): void {
    if ((this.stale.size === 0 && !this.allStale) || this.failures > 0)
      this.recheckAt = this.context.clock.now() + FIRST_RECHECK;
    this.failures = 0;
    if (view === undefined) this.allStale = true;
    else this.stale.add(view);
  }

  tick(): void {
    this.index.tick();
    if (this.allStale) for (const view of this.index.views) this.stale.add(view);
    this.allStale = false;
    for (const view of this.stale) {
      const busy = this.rechecking >= PARALLEL_RECHECKS || this.waiting >= WAITING_RECHECKS;
      if (busy || this.context.clock.now() < this.recheckAt) return;
      this.stale.delete(view);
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
   */
  align(
    view: View,
    filters: ViewFilters | undefined,
    done: (outcome?: RangecastError | 'superseded') => void,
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
      else this.take(view, target, filters !== undefined, end);
    };
    const run = (): void => permits.acquire(start);
    if (jobs.push({ replaces: filters !== undefined, run }) === 1) run();
  }

  /** @param requested The client waits for this snapshot. Otherwise it is a recheck. */
  private take(
    view: View,
    filters: ViewFilters,
    requested: boolean,
    done: (error?: RangecastError) => void,
  ): void {
    const { clock, limits, timers, stateChanged } = this.context;
    const { backlog } = view.sink;
    const snapshot: Snapshot = {
      values: new Map(),
      bytes: 0,
      partial: false,
      positions: [],
      concurrent: [],
      concurrentBytes: 0,
    };
    this.open.add(snapshot);
    const serial = ++view.snapshots;
    const congested = (): boolean =>
      backlog.pending > 0 && backlog.pending + snapshot.bytes > limits.pendingBytes / 2;
    const concludeRequest = (error?: RangecastError): void => {
      const wanted = error === undefined && !view.closed;
      if (wanted && congested()) backlog.whenDrained(concludeRequest);
      else {
        this.open.delete(snapshot);
        if (wanted && !this.send(view, filters, snapshot, true)) this.recheckLater(view);
        done(error);
      }
    };
    // A recheck that ran ahead of the events would hide their entries and exits. It holds up nobody while it waits.
    const concludeRecheck = (error?: RangecastError): void => {
      const read = (): boolean => error !== undefined || this.hasRead(snapshot.positions);
      this.waiting++;
      stateChanged.whenOrAt(clock, clock.now() + 2 * timers.heartbeat, read, () => {
        this.waiting--;
        this.open.delete(snapshot);
        if (error !== undefined || !this.index.views.has(view)) return;
        const usable = view.snapshots === serial && read() && !congested();
        if (!usable || !this.send(view, filters, snapshot, false)) this.recheckLater(view);
      });
      done();
    };
    this.collect(
      view,
      filters.outer,
      undefined,
      requested ? clock.now() + timers.activation : 0,
      snapshot,
      requested ? concludeRequest : concludeRecheck,
    );
  }

  /** Returns whether the snapshot was whole. */
  private send(view: View, filters: ViewFilters, snapshot: Snapshot, requested: boolean): boolean {
    const partial = snapshot.partial || snapshot.concurrentBytes > MAX_CONCURRENT_BYTES;
    if (partial && !requested && !this.takesPartial(view)) return false;
    if (!partial) view.takesPartialAt = undefined;
    applyConcurrent(snapshot, filters.outer, this.index.past);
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

  /** Reads the values inside the filter, a page at a time. */
  private collect(
    view: View,
    filter: Filter,
    after: string | undefined,
    deadline: number,
    snapshot: Snapshot,
    done: (error?: RangecastError) => void,
  ): void {
    const { limits } = this.context;
    const query = parseQuery({ after }, limits.queryResults);
    this.queries.ask(this.stream, query, filter, deadline, ({ result, partial, positions }) => {
      snapshot.positions.push(...positions);
      snapshot.partial ||= partial;
      for (const row of result.rows) {
        snapshot.values.set(row.key, row);
        snapshot.bytes += row.key.length + row.text.length + CHANGE_OVERHEAD;
      }
      const { next } = toResult(query, result);
      // The snapshot is sent at once, so it must fit in what a connection may have waiting.
      const maxBytes = limits.pendingBytes / 2;
      const maxKeys = this.index.roomFor(view);
      if (snapshot.values.size > maxKeys || snapshot.bytes > maxBytes) {
        const limit = `${maxKeys} keys or ${maxBytes} bytes`;
        done(
          new RangecastError(
            'too_many',
            `The filter holds more than a view's limit of ${limit} (trackedKeys, allTrackedKeys, pendingBytes). Narrow it, or page through a query.`,
          ),
        );
      } else if (next === undefined) done();
      else this.collect(view, filter, next, deadline, snapshot, done);
    });
  }
}

/** Applies the events that are newer than the values that the query found. */
function applyConcurrent({ values, concurrent }: Snapshot, filter: Filter, past: PastValues): void {
  if (concurrent.length === 0) return;
  const index = new MatchIndex();
  index.add(filter);
  const left = new Map<string, Rank>();
  for (const { events, keyed, publisher } of concurrent) {
    if (keyed === undefined) continue;
    const inside = new Uint8Array(events.count);
    if (keyed.attribute !== undefined) index.select(events, inside);
    keyed.keys.forEach((key, row) => {
      const rank = { version: keyed.versions[row], publisher, number: keyed.numbers[row] };
      const last = values.get(key) ?? left.get(key);
      if (last !== undefined && compareRanks(rank, last) <= 0) return;
      if (inside[row] === 0) {
        values.delete(key);
        left.set(key, rank);
      } else if (!past.supersedes(key, rank)) values.set(key, { text: events.text(row), ...rank });
    });
  }
}
