import { mix } from '../core/hash.js';
import type { Filter } from '../filter/box.js';
import { type PackedFilter, packFilter, unpackFilter } from '../filter/packed.js';
import { isPosition } from '../log/record-batch.js';
import type { MeshContext } from '../overlay/context.js';
import type { Position } from '../protocol/messages.js';
import { answer, mergeResults, type PartialResult } from '../query/answer.js';
import type { Query } from '../query/query.js';
import type { Roster } from '../roster/roster.js';
import { RosterGather } from '../roster/roster-gather.js';
import type { Routes } from '../roster/routes.js';
import { BUCKETS, type Placement } from './placement.js';
import type { Store } from './store.js';

const NOTHING: PartialResult = { rows: [], count: 0, more: false };
/** The pause before a query that met a bucket on the move is asked again. */
const UNSETTLED_RETRY = 100;

interface QueryRequest {
  stream: string;
  query: Query;
  filter: PackedFilter;
}

/** The results of some brokers, and a sum that comes to `WHOLE` when each bucket is among them once. */
interface QueryReply {
  result: PartialResult;
  coverage: number;
  /** One of them knows of a broker that is out of reach, and may have values of its own. */
  split: boolean;
  positions?: Position[];
}

/** What a broker knows of how far its answer can be trusted. */
export interface OwnerState {
  placement(): Placement;
  /** It holds all that it owns. */
  complete(): boolean;
  holdsStrays(): boolean;
  split(): boolean;
  positions(stream: string): Position[];
}

export interface MeshAnswer {
  readonly result: PartialResult;
  /** Some values may be missing or out of date. */
  readonly partial: boolean;
  /** The result shows no event beyond these. */
  readonly positions: readonly Position[];
}

function coverageOf(owns: (bucket: number) => boolean): number {
  let sum = 0;
  for (let bucket = 0; bucket < BUCKETS; bucket++) if (owns(bucket)) sum += mix(bucket + 1) >>> 0;
  return sum;
}

const WHOLE = coverageOf(() => true);

/**
 * Queries over current values: each owner answers for its buckets, and results merge on the way back. An answer
 * is `partial` unless every bucket had exactly one owner that answered, and no value was on its way to one.
 */
export class QueryService {
  private readonly gather: RosterGather<QueryRequest, QueryReply>;
  private readonly coverages = new WeakMap<Placement, number>();

  constructor(
    private readonly context: MeshContext,
    roster: Roster,
    routes: Routes,
    private readonly store: Store,
    private readonly state: OwnerState,
  ) {
    const { mesh, clock, timers } = context;
    let { missing } = mesh;
    let missedAt = Number.NEGATIVE_INFINITY;
    mesh.onChange(() => {
      if (mesh.missing.length > missing.length) missedAt = clock.now();
      missing = mesh.missing;
    });
    // A broker that has just stopped passes for one that is cut off, until its address has refused a connection.
    const ready = (): boolean =>
      state.complete() && !(clock.now() - missedAt < 2 * timers.repair && state.split());
    this.gather = new RosterGather<QueryRequest, QueryReply>(context, roster, routes, 'query', {
      answer: (asked, done) =>
        context.stateChanged.whenOrAt(clock, clock.now() + timers.request, ready, () =>
          this.answer(asked, done),
        ),
      merge: ({ query }, answers) => ({
        result: mergeResults(
          query,
          answers.map(({ result }) => result),
        ),
        coverage: answers.reduce((sum, { coverage }) => sum + coverage, 0),
        split: answers.some(({ split }) => split),
        positions: answers.flatMap(({ positions = [] }) => positions.filter(isPosition)),
      }),
    });
  }

  /** Until the deadline, it asks again while some bucket has no owner that answers, or two. */
  ask(
    stream: string,
    query: Query,
    filter: Filter,
    deadline: number,
    done: (answer: MeshAnswer) => void,
  ): void {
    const { clock } = this.context;
    this.gather.ask(
      { stream, query, filter: packFilter(filter) },
      ({ result, coverage, split, positions = [] }) => {
        if (coverage !== WHOLE && clock.now() < deadline)
          clock.after(UNSETTLED_RETRY, () => this.ask(stream, query, filter, deadline, done));
        else done({ result, partial: split || coverage !== WHOLE, positions });
      },
    );
  }

  private answer(asked: QueryRequest, done: (reply: QueryReply) => void): void {
    const { clock, log } = this.context;
    const { state } = this;
    const settled = state.complete() && !state.holdsStrays();
    const placement = state.placement();
    const owns = (bucket: number): boolean => placement.owns(bucket);
    const coverage = this.coverages.get(placement) ?? coverageOf(owns);
    this.coverages.set(placement, coverage);
    const table = this.store.tables.get(asked.stream);
    const split = state.split();
    let steps: Generator<void, PartialResult> | undefined;
    const step = (): void => {
      let next: IteratorResult<void, PartialResult> | undefined;
      try {
        steps ??= table && answer(table.index, asked.query, unpackFilter(asked.filter), owns);
        next = steps?.next();
      } catch (error) {
        log.warn({ stream: asked.stream, cause: String(error) }, 'could not answer a query');
        done({ result: NOTHING, coverage: 0, split });
        return;
      }
      if (next !== undefined && !next.done) clock.soon(step);
      else
        done({
          result: next?.value ?? NOTHING,
          coverage: settled ? coverage : 0,
          split,
          positions: state.positions(asked.stream),
        });
    };
    step();
  }
}
