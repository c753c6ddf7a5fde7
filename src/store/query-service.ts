import type { Steps } from '../core/scheduler.js';
import type { Filter } from '../filter/box.js';
import { type PackedFilter, packFilter } from '../filter/packed.js';
import type { MeshContext } from '../overlay/context.js';
import { RangecastError } from '../protocol/errors.js';
import type { Position } from '../protocol/messages.js';
import { memoryOfRows, NO_ROWS, type PartialResult } from '../query/partial-result.js';
import { neededAttributes } from '../query/presence.js';
import type { Query } from '../query/query.js';
import { type Rounds, roundsOf } from '../query/rounds.js';
import type { Roster } from '../roster/roster.js';
import { RosterGather } from '../roster/roster-gather.js';
import type { Routes } from '../roster/routes.js';
import { QueryQueue } from './query-queue.js';
import type { QueryReply, QueryRequest } from './query-reply.js';
import { type OwnerState, QueryResponder, WHOLE } from './query-responder.js';
import type { Store } from './store.js';

/** The pause before a query that met a bucket on the move is asked again. */
const UNSETTLED_RETRY = 100;

export interface MeshAnswer {
  readonly result: PartialResult;
  /** Some values may be missing or out of date. */
  readonly partial: boolean;
  /** Each bucket had one owner that answered, though a broker that is out of reach may have other values. */
  readonly covered: boolean;
  /** The result shows no event beyond these. */
  readonly positions: readonly Position[];
  /** Why there is no result. The answer is then empty and `partial`. */
  readonly refusal?: RangecastError;
}

interface MeshQuestion {
  readonly stream: string;
  readonly query: Query;
  readonly filter: PackedFilter;
  /** How long each round is asked again for. Time in the queue does not use it up. */
  readonly patience: number;
}

/**
 * Queries over current values: each owner answers for its buckets, and results merge on the way back. An answer
 * is `partial` unless every bucket had exactly one owner that answered, and no value was on its way to one.
 */
export class QueryService {
  private readonly gather: RosterGather<QueryRequest, QueryReply>;
  private readonly queue: QueryQueue;

  constructor(
    private readonly context: MeshContext,
    private readonly roster: Roster,
    routes: Routes,
    store: Store,
    state: OwnerState,
  ) {
    const responder = new QueryResponder(context, store, state);
    this.gather = new RosterGather(context, roster, routes, 'query', responder);
    this.queue = new QueryQueue(context, () => context.memory.tight);
  }

  /**
   * Until the deadline, it asks again while some bucket has no owner that answers, or two. It always calls `done`.
   * @param wanted A query that has had to wait is refused if this has turned false.
   */
  ask(
    stream: string,
    query: Query,
    filter: Filter,
    deadline: number,
    done: (answer: MeshAnswer) => void,
    wanted = (): boolean => true,
  ): void {
    const patience = deadline - this.context.clock.now();
    const question = { stream, query, filter: packFilter(filter), patience };
    const run = (permit: boolean, ended?: (cutShort: boolean) => void): void =>
      this.attempt(question, permit, (answer) => {
        ended?.(answer === undefined);
        if (answer !== undefined) done(answer);
      });
    if ('limit' in query) this.queue.add({ run, refuse: (error) => done(refused(error)), wanted });
    else run(false);
  }

  /**
   * For a query whose answer was empty: the attributes that it needs, and that no value of the stream has. There are
   * none if the stream is empty, or some owner does not answer. It looks at all values, whatever the filter is.
   */
  unknownAttributes(stream: string, query: Query, filter: Filter, done: (names: string[]) => void): void {
    const names = neededAttributes(query, filter);
    if (names.length === 0) done([]);
    else
      this.ask(stream, { kind: 'presence', names }, [], 0, ({ result: { rows, count }, partial }) =>
        done(partial || count === 0 ? [] : names.filter((name) => !rows.some(({ key }) => key === name))),
      );
  }

  /** Asks as many rounds as the query takes. There is no answer if it needs a permit and has none. */
  private attempt(question: MeshQuestion, permit: boolean, done: (answer?: MeshAnswer) => void): void {
    const { clock, timers, memory, scheduler } = this.context;
    const { stream, filter, patience } = question;
    const rounds = roundsOf(question.query, this.roster.members.length <= 1);
    const positions: Position[] = [];
    let partial = false;
    let covered = true;
    let held = 0;
    const end = (answer?: MeshAnswer): void => {
      memory.add('queries', -held);
      done(answer);
    };
    const ask = (query: Query): void => {
      const began = clock.now();
      this.round({ stream, query, filter, permit }, partial ? began : began + patience, (reply) => {
        if (reply.cutShort) return end();
        partial ||= reply.split || reply.coverage !== WHOLE;
        covered &&= reply.coverage === WHOLE;
        positions.push(...reply.positions);
        const bytes = memoryOfRows(reply.result.rows);
        held += bytes;
        memory.add('queries', bytes);
        // Each further round could take as long again.
        const slow = partial && clock.now() - began >= timers.request;
        scheduler.run(take(rounds, reply.result, slow), (next) => {
          if (next instanceof RangecastError) end(refused(next));
          else if ('kind' in next) ask(next);
          else end({ result: next, partial, covered, positions });
        });
      });
    };
    ask(rounds.first);
  }

  private round(request: QueryRequest, deadline: number, done: (reply: QueryReply) => void): void {
    const { clock } = this.context;
    this.gather.ask(request, (reply) => {
      if (reply.cutShort || reply.coverage === WHOLE || clock.now() >= deadline) done(reply);
      else clock.after(UNSETTLED_RETRY, () => this.round(request, deadline, done));
    });
  }
}

function refused(refusal: RangecastError): MeshAnswer {
  return { result: NO_ROWS, partial: true, covered: false, positions: [], refusal };
}

function* take(
  rounds: Rounds,
  result: PartialResult,
  last: boolean,
): Steps<Query | PartialResult | RangecastError> {
  try {
    return yield* rounds.take(result, last);
  } catch (error) {
    if (error instanceof RangecastError) return error;
    return new RangecastError('internal', `The query failed: ${String(error)}`);
  }
}
