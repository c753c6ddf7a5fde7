import type { Filter } from '../filter/box.js';
import { extentOf } from '../log/block-bytes.js';
import type { Context } from '../log/context.js';
import type { RecordBatch } from '../log/record-batch.js';
import { MatchIndex } from '../match/match-index.js';
import { RangecastError } from '../protocol/errors.js';
import { finish } from '../query/answer.js';
import { parseQuery } from '../query/query.js';
import type { QueryService } from '../store/query-service.js';
import type { VersionedValue, View, ViewFilters } from './view.js';
import type { ViewIndex } from './view-index.js';

/** Changes kept for one snapshot while its query is out. Past this, the view is checked again later. */
const MAX_OVERLAY_BYTES = 64 * 1024 * 1024;
const UNSETTLED_RETRY = 100;
/** How often a snapshot looks whether its connection has room for it. */
const ROOM_POLL = 10;
/** What a change takes in a message beside its key and text. */
const CHANGE_OVERHEAD = 24;
/** A view in doubt is checked after the first delay, then less and less often until it is right. */
const FIRST_RECHECK = 500;
const LAST_RECHECK = 4000;
/** Views being checked at once, so that a stirred mesh is not hit by all of them together. */
const PARALLEL_RECHECKS = 16;

/** The keyed runs that have arrived since a snapshot was asked for. */
interface Overlay {
  readonly runs: RecordBatch[];
  bytes: number;
}

interface Snapshot {
  readonly values: Map<string, VersionedValue>;
  bytes: number;
  unsettled: boolean;
  partial: boolean;
}

/**
 * Brings views in line with the current values of one stream. The first snapshot, a change of filter
 * and recovery from a fault are all the same step: query, lay over it what has changed since, and
 * send the difference.
 */
export class Snapshots {
  private readonly overlays = new Set<Overlay>();
  private readonly doubtful = new Set<View>();
  /** Every view is to join `doubtful`. */
  private allInDoubt = false;
  private recheckAt = 0;
  private delay = FIRST_RECHECK;
  private rechecking = 0;

  constructor(
    private readonly context: Context,
    private readonly queries: QueryService,
    private readonly stream: string,
    private readonly tracking: ViewIndex,
  ) {}

  note(run: RecordBatch): void {
    for (const overlay of this.overlays) {
      overlay.bytes += 2 * extentOf(run.events);
      if (overlay.bytes <= MAX_OVERLAY_BYTES) overlay.runs.push(run);
    }
  }

  /** Every view may have missed a change. */
  invalidateAll(): void {
    if ((this.doubtful.size === 0 && !this.allInDoubt) || this.delay > FIRST_RECHECK)
      this.recheckAt = this.context.clock.now() + FIRST_RECHECK;
    this.delay = FIRST_RECHECK;
    this.allInDoubt = true;
  }

  repair(): void {
    if (this.allInDoubt) for (const tracker of this.tracking.views) this.doubtful.add(tracker);
    this.allInDoubt = false;
    for (const tracker of this.doubtful) {
      if (this.rechecking >= PARALLEL_RECHECKS || this.context.clock.now() < this.recheckAt) return;
      this.doubtful.delete(tracker);
      this.rechecking++;
      this.align(tracker, undefined, () => {
        this.rechecking--;
        this.context.clock.soon(() => this.repair());
      });
    }
  }

  /**
   * Without `fences`, the tracker keeps the ones that it has. On an error it is left as it was. A map
   * that pans faster than the mesh answers skips the filters that a later one has `superseded`.
   */
  align(
    tracker: View,
    fences: ViewFilters | undefined,
    done: (outcome?: RangecastError | 'superseded') => void,
  ): void {
    const { clock, timers } = this.context;
    const { jobs, turns } = tracker;
    const end = (outcome?: RangecastError | 'superseded'): void => {
      done(outcome);
      turns.release();
      jobs.shift();
      if (jobs.length > 0) clock.soon(jobs[0].run);
    };
    const start = (): void => {
      const target = fences ?? tracker.filters;
      if (tracker.closed || target === undefined || jobs.some((job, i) => i > 0 && job.replaces))
        end('superseded');
      else this.attempt(tracker, target, fences ? clock.now() + timers.activation : 0, end);
    };
    const run = (): void => turns.acquire(start);
    if (jobs.push({ replaces: fences !== undefined, run }) === 1) run();
  }

  private attempt(
    tracker: View,
    fences: ViewFilters,
    deadline: number,
    done: (error?: RangecastError) => void,
  ): void {
    const { clock, limits } = this.context;
    const overlay: Overlay = { runs: [], bytes: 0 };
    const snapshot: Snapshot = { values: new Map(), bytes: 0, unsettled: false, partial: false };
    this.overlays.add(overlay);
    const conclude = (error?: RangecastError): void => {
      const crowded =
        tracker.sink.pending > 0 && tracker.sink.pending + snapshot.bytes > limits.pendingBytes / 2;
      const waiting = crowded && error === undefined && !tracker.closed;
      if (waiting && deadline > 0) {
        clock.after(ROOM_POLL, conclude);
        return;
      }
      this.overlays.delete(overlay);
      if (error !== undefined || tracker.closed) done(error);
      else if (waiting) {
        // A recheck gives way, since the turns for those are shared with other connections.
        this.recheckLater(tracker);
        done();
      } else if (snapshot.unsettled && clock.now() < deadline) {
        clock.after(UNSETTLED_RETRY, () => this.attempt(tracker, fences, deadline, done));
      } else {
        const partial = snapshot.partial || overlay.bytes > MAX_OVERLAY_BYTES;
        layOver(snapshot.values, overlay.runs, fences.outer);
        this.tracking.align(tracker, fences, snapshot.values, partial);
        // A client that asked for this snapshot must know that it is partial. Saying so once is enough.
        if (partial && deadline > 0 && !tracker.gapReported)
          tracker.sink.doubt(tracker.id, 'source_unreachable');
        tracker.gapReported = partial && (tracker.gapReported || deadline > 0);
        if (partial) this.recheckLater(tracker);
        done();
      }
    };
    this.collect(tracker, fences.outer, undefined, snapshot, conclude);
  }

  private recheckLater(tracker: View): void {
    const now = this.context.clock.now();
    this.doubtful.add(tracker);
    if (this.recheckAt > now) return;
    this.delay = Math.min(this.delay * 2, LAST_RECHECK);
    this.recheckAt = now + this.delay;
  }

  private collect(
    tracker: View,
    filter: Filter,
    after: string | undefined,
    snapshot: Snapshot,
    done: (error?: RangecastError) => void,
  ): void {
    const { limits } = this.context;
    const question = parseQuery({ after }, limits.queryResults);
    this.queries.ask(this.stream, question, filter, ({ share, unsettled, partial }) => {
      snapshot.unsettled ||= unsettled;
      snapshot.partial ||= partial;
      for (const row of share.rows) {
        snapshot.values.set(row.key, row);
        snapshot.bytes += row.key.length + row.text.length + CHANGE_OVERHEAD;
      }
      const { next } = finish(question, share);
      // The snapshot is sent at once, so it must fit in what a connection may have waiting.
      const maxBytes = limits.pendingBytes / 2;
      const maxKeys = this.tracking.roomFor(tracker);
      if (snapshot.values.size > maxKeys || snapshot.bytes > maxBytes) {
        const limit = `${maxKeys} keys or ${maxBytes} bytes`;
        done(
          new RangecastError(
            'too_many',
            `The filter holds more than a view's limit of ${limit} (trackedKeys, allTrackedKeys, pendingBytes). Narrow it, or page through a query.`,
          ),
        );
      } else if (next === undefined) done();
      else this.collect(tracker, filter, next, snapshot, done);
    });
  }
}

/** Applies the changes that are newer than the snapshot. */
function layOver(values: Map<string, VersionedValue>, runs: readonly RecordBatch[], filter: Filter): void {
  if (runs.length === 0) return;
  const index = new MatchIndex();
  index.add(filter);
  const left = new Map<string, number>();
  for (const { events, keyed } of runs) {
    if (keyed === undefined) continue;
    const inside = new Uint8Array(events.count);
    if (keyed.attribute !== undefined) index.select(events, inside);
    keyed.keys.forEach((key, row) => {
      const version = keyed.versions[row];
      if (version <= (values.get(key)?.version ?? left.get(key) ?? 0)) return;
      if (inside[row] === 1) values.set(key, { text: events.text(row), version });
      else if (values.delete(key)) left.set(key, version);
    });
  }
}
