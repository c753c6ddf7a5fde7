import { mix } from '../core/hash.js';
import type { Filter } from '../filter/box.js';
import { type PackedFilter, packFilter, unpackFilter } from '../filter/packed.js';
import type { MeshContext } from '../overlay/context.js';
import { ScatterGather } from '../overlay/scatter-gather.js';
import { answer, mergeResults, type PartialResult } from '../query/answer.js';
import type { Query } from '../query/query.js';
import { BUCKETS, type Placement } from './placement.js';
import type { Store } from './store.js';

const NOTHING: PartialResult = { rows: [], count: 0, more: false };
/** The pause before a query that met a bucket on the move is asked again. */
const UNSETTLED_RETRY = 100;

interface QueryRequest {
  stream: string;
  question: Query;
  filter: PackedFilter;
}

/** The results of some brokers, and a sum that comes to `WHOLE` when each bucket is among them once. */
interface QueryReply {
  share: PartialResult;
  coverage: number;
  /** One of them has lost a neighbour that may live on, with values of its own. */
  split: boolean;
}

export interface MeshAnswer {
  readonly result: PartialResult;
  /** Some values may be missing or out of date. */
  readonly partial: boolean;
}

function coverageOf(owns: (bucket: number) => boolean): number {
  let sum = 0;
  for (let bucket = 0; bucket < BUCKETS; bucket++) if (owns(bucket)) sum += mix(bucket + 1) >>> 0;
  return sum;
}

const WHOLE = coverageOf(() => true);

/**
 * Queries over current values: each owner answers for its buckets, and results merge on the way back. An answer
 * is `partial` unless every bucket had exactly one owner that answered.
 */
export class QueryService {
  private readonly gather: ScatterGather<QueryRequest, QueryReply>;
  private readonly coverages = new WeakMap<Placement, number>();

  constructor(
    private readonly context: MeshContext,
    private readonly store: Store,
    private readonly placement: () => Placement,
    private readonly settled: () => boolean,
  ) {
    this.gather = new ScatterGather<QueryRequest, QueryReply>(context, 'query', {
      answer: (asked, done) =>
        context.stateChanged.whenOrAt(
          context.clock,
          context.clock.now() + context.timers.request,
          settled,
          () => this.answer(asked, done),
        ),
      merge: ({ question }, answers) => ({
        share: mergeResults(
          question,
          answers.map(({ share }) => share),
        ),
        coverage: answers.reduce((sum, { coverage }) => sum + coverage, 0),
        split: answers.some(({ split }) => split),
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
    this.gather.ask({ stream, question: query, filter: packFilter(filter) }, ({ share, coverage, split }) => {
      if (coverage !== WHOLE && clock.now() < deadline)
        clock.after(UNSETTLED_RETRY, () => this.ask(stream, query, filter, deadline, done));
      else done({ result: share, partial: split || coverage !== WHOLE });
    });
  }

  private answer(asked: QueryRequest, done: (reply: QueryReply) => void): void {
    const { clock, mesh, log } = this.context;
    const settled = this.settled();
    const placement = this.placement();
    const owns = (bucket: number): boolean => placement.owns(bucket);
    const coverage = this.coverages.get(placement) ?? coverageOf(owns);
    this.coverages.set(placement, coverage);
    const table = this.store.tables.get(asked.stream);
    const split = mesh.missing.length > 0;
    let steps: Generator<void, PartialResult> | undefined;
    const step = (): void => {
      let next: IteratorResult<void, PartialResult> | undefined;
      try {
        steps ??= table && answer(table.index, asked.question, unpackFilter(asked.filter), owns);
        next = steps?.next();
      } catch (error) {
        log.warn({ stream: asked.stream, cause: String(error) }, 'could not answer a query');
        done({ share: NOTHING, coverage: 0, split });
        return;
      }
      if (next !== undefined && !next.done) clock.soon(step);
      else done({ share: next?.value ?? NOTHING, coverage: settled ? coverage : 0, split });
    };
    step();
  }
}
