import { mix } from '../core/hash.js';
import type { Filter } from '../filter/box.js';
import { type PackedFilter, packFilter, unpackFilter } from '../filter/packed.js';
import type { Context } from '../log/context.js';
import { ScatterGather } from '../overlay/scatter-gather.js';
import { answer, mergeResults, type PartialResult } from '../query/answer.js';
import type { Query } from '../query/query.js';
import { BUCKETS, type Placement } from './placement.js';
import type { Store } from './store.js';

const NOTHING: PartialResult = { rows: [], count: 0, more: false };
const WAIT_STEP = 10;

interface Asked {
  stream: string;
  question: Query;
  filter: PackedFilter;
}

/** The shares of some brokers, and a sum that comes to `WHOLE` when each bucket is among them once. */
interface Answer {
  share: PartialResult;
  coverage: number;
  /** One of them has lost a neighbour that may live on, with values of its own. */
  split: boolean;
}

export interface MeshAnswer {
  readonly share: PartialResult;
  /** Some bucket had no owner that answered, or two. This passes once the mesh has settled. */
  readonly unsettled: boolean;
  readonly partial: boolean;
}

function coverageOf(owns: (bucket: number) => boolean): number {
  let sum = 0;
  for (let bucket = 0; bucket < BUCKETS; bucket++) if (owns(bucket)) sum += mix(bucket + 1) >>> 0;
  return sum;
}

const WHOLE = coverageOf(() => true);

/** Queries over current values: each owner answers for its buckets, and answers merge on the way back. */
export class QueryService {
  private readonly gather: ScatterGather<Asked, Answer>;
  private readonly coverages = new WeakMap<Placement, number>();

  constructor(
    private readonly context: Context,
    private readonly store: Store,
    private readonly placement: () => Placement,
    private readonly settled: () => boolean,
  ) {
    this.gather = new ScatterGather<Asked, Answer>(context, 'query', {
      answer: (asked, done) => this.answer(asked, context.clock.now() + context.timers.request, done),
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

  ask(stream: string, question: Query, filter: Filter, done: (result: MeshAnswer) => void): void {
    this.gather.ask({ stream, question, filter: packFilter(filter) }, ({ share, coverage, split }) => {
      done({ share, unsettled: coverage !== WHOLE, partial: split || coverage !== WHOLE });
    });
  }

  private answer(asked: Asked, deadline: number, done: (answer: Answer) => void): void {
    const { clock, mesh, log } = this.context;
    const settled = this.settled();
    if (!settled && clock.now() < deadline) {
      clock.after(WAIT_STEP, () => this.answer(asked, deadline, done));
      return;
    }
    const placement = this.placement();
    const owns = (bucket: number): boolean => placement.of(bucket).next === undefined;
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
