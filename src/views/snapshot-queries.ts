import { coalesced } from '../core/clock.js';
import { listFor } from '../core/collect.js';
import { attributesOf } from '../filter/algebra.js';
import type { Filter } from '../filter/box.js';
import { checkPackedSize } from '../filter/packed.js';
import type { RecordBatch } from '../log/record-batch.js';
import type { MeshContext } from '../overlay/context.js';
import { toResult } from '../query/answer.js';
import { byKey } from '../query/partial-result.js';
import { parseQuery } from '../query/query.js';
import type { QueryService } from '../store/query-service.js';
import type { LargeSnapshots } from './large-snapshots.js';
import type { PastValues } from './past-values.js';
import { Snapshot } from './snapshot.js';
import { nextMoment } from './view.js';

/** Filters in one query. All of their views are answered in one step. */
const MAX_SHARED = 256;
/** Past this many filters in shared queries, others wait. A burst then leaves time for heartbeats and writes. */
const MAX_UNDER_WAY = 2 * MAX_SHARED;
/** A query that takes longer may be waiting for a silent broker, and holds up no other. */
const MAX_HOLD_MS = 1000;
/** A filter that is larger than this when packed would slow the others. */
const SMALL_FILTER_BYTES = 2048;
/** A snapshot with more keys waits its turn among the large ones. */
const SMALL_SNAPSHOT_KEYS = 10_000;
/** The keys in one page of a large one, which are taken in one step. */
const PAGE_KEYS = 20_000;
/** Up to so many keys are put in order, which costs little. Otherwise their order differs with each broker's hash seed. */
const SORTED_KEYS = 64;

export interface SnapshotRequest {
  readonly filter: Filter;
  /** The query is asked again for a while, if it meets a bucket on the move. */
  readonly patient: boolean;
  /** Whether the view can take all of it. If not, no further page is read. */
  fits(snapshot: Snapshot): boolean;
  /** The snapshot goes on taking events until it is closed. */
  done(snapshot: Snapshot): void;
}

export function isSmallFilter(filter: Filter): boolean {
  return checkPackedSize(filter) <= SMALL_FILTER_BYTES;
}

/**
 * Reads the snapshots of one stream from the mesh. Those that are asked for in one tick share a query, for the union
 * of their filters. None joins a query that is already out, since that may lack a write that has been acknowledged.
 */
export class SnapshotQueries {
  /** The snapshots that take events, and the memory that is counted for each. */
  private readonly open = new Map<Snapshot, number>();
  /** Only filters on the same attributes share a query, so that the owners can still use an index. */
  private readonly queued = new Map<string, SnapshotRequest[]>();
  /** Each is to be one query. They go before all that is queued. */
  private readonly batches: SnapshotRequest[][] = [];
  private underWay = 0;
  private readonly schedule: () => void;

  constructor(
    private readonly context: MeshContext,
    private readonly queries: Pick<QueryService, 'ask'>,
    private readonly stream: string,
    private readonly past: PastValues,
    private readonly large: LargeSnapshots,
  ) {
    this.schedule = coalesced(context.clock, () => this.flush());
  }

  note(batch: RecordBatch, first: number, end: number): void {
    for (const snapshot of this.open.keys()) snapshot.note(batch, first, end);
  }

  /** The snapshot takes events from now on, and counts with its present size. */
  keep(snapshot: Snapshot): void {
    this.context.memory.add('queries', snapshot.heldBytes - (this.open.get(snapshot) ?? 0));
    this.open.set(snapshot, snapshot.heldBytes);
  }

  close(snapshot: Snapshot): void {
    const { memory, stateChanged } = this.context;
    memory.add('queries', -(this.open.get(snapshot) ?? 0));
    this.open.delete(snapshot);
    if (snapshot.values.size > SMALL_SNAPSHOT_KEYS) stateChanged.notify();
  }

  read(request: SnapshotRequest): void {
    const { filter, patient } = request;
    // A lone broker has no message to save.
    if (this.context.mesh.neighbors.length === 0 || !isSmallFilter(filter)) this.readAlone(request);
    else {
      listFor(this.queued, `${patient} ${attributesOf(filter)}`).push(request);
      this.schedule();
    }
  }

  private flush(): void {
    while (this.underWay < MAX_UNDER_WAY) {
      if (this.batches.length === 0) this.cutBatches();
      const requests = this.batches.shift();
      if (requests === undefined) return;
      if (requests.length === 1) this.readAlone(requests[0]);
      else this.readTogether(requests, this.reserve(requests.length));
    }
  }

  /** Filters that lie close together go in one batch, so that a value that many of them hold is fetched once. */
  private cutBatches(): void {
    const low = ({ filter }: SnapshotRequest): number => filter[0]?.bounds[0] ?? 0;
    for (const requests of this.queued.values()) {
      requests.sort((a, b) => low(a) - low(b) || 0);
      while (requests.length > 0) this.batches.push(requests.splice(0, MAX_SHARED));
    }
    this.queued.clear();
  }

  /** Counts filters as under way, until the function that it returns is called or `MAX_HOLD_MS` has passed. */
  private reserve(filters: number): () => void {
    let held = filters;
    this.underWay += held;
    const release = (): void => {
      cancel();
      this.underWay -= held;
      held = 0;
      this.schedule();
    };
    const cancel = this.context.clock.after(MAX_HOLD_MS, release);
    return release;
  }

  /** One that proves large goes on if it may at once. Otherwise it begins afresh in its turn, and holds nothing meanwhile. */
  private readAlone({ filter, patient, fits, done }: SnapshotRequest): void {
    const limitTo = (keys: number): number => Math.min(keys, this.context.limits.queryResults);
    const readRest = (snapshot: Snapshot, after: string | undefined, read: () => void): void =>
      this.readPage(snapshot, { after, limit: limitTo(PAGE_KEYS) }, this.deadline(patient), (next) => {
        if (next !== undefined && fits(snapshot)) return readRest(snapshot, next, read);
        read();
        done(snapshot);
      });
    const first = this.begin(filter);
    this.readPage(first, { limit: limitTo(SMALL_SNAPSHOT_KEYS) }, this.deadline(patient), (next) => {
      if (next === undefined || !fits(first)) done(first);
      else if (this.large.open) this.large.enqueue((read) => readRest(first, next, read));
      else {
        this.close(first);
        this.large.enqueue((read) => readRest(this.begin(filter), undefined, read));
      }
    });
  }

  /** If the union is more than a page, each is read alone, so that a large view does not hold up the small ones. */
  private readTogether(requests: readonly SnapshotRequest[], answered: () => void): void {
    const filters = requests.map(({ filter }) => filter);
    const union = this.begin(filters.flat());
    this.readPage(union, {}, this.deadline(requests[0].patient), (next) => {
      this.close(union);
      if (next !== undefined) for (const request of requests) this.readAlone(request);
      else {
        union.applyConcurrent(this.past);
        const parts = union.split(filters);
        for (const part of parts) this.keep(part);
        for (const [i, { done }] of requests.entries()) done(parts[i]);
      }
      // The parts have their turn first. Each takes every event while it waits, so they must not pile up.
      this.context.scheduler.defer(answered);
    });
  }

  private begin(filter: Filter): Snapshot {
    const snapshot = new Snapshot(filter, { asked: nextMoment(), answered: 0, positions: [] });
    this.keep(snapshot);
    return snapshot;
  }

  private deadline(patient: boolean): number {
    return patient ? this.context.clock.now() + this.context.timers.activation : 0;
  }

  private readPage(
    snapshot: Snapshot,
    page: { after?: string; limit?: number },
    deadline: number,
    done: (next: string | undefined) => void,
  ): void {
    const query = { ...parseQuery(page, this.context.limits.queryResults), anyOrder: true };
    this.queries.ask(this.stream, query, snapshot.filter, deadline, ({ result, partial, positions }) => {
      snapshot.origin.answered = nextMoment();
      snapshot.origin.positions.push(...positions);
      snapshot.partial ||= partial;
      const rows = result.rows.length <= SORTED_KEYS ? result.rows.toSorted(byKey) : result.rows;
      for (const row of rows) snapshot.add(row.key, row);
      this.keep(snapshot);
      done(toResult(query, result).next);
    });
  }
}
