import { hashText, mix } from '../core/hash.js';
import type { Steps } from '../core/scheduler.js';
import { unpackFilter } from '../filter/packed.js';
import type { MeshContext } from '../overlay/context.js';
import { processKey } from '../overlay/peer.js';
import type { Position } from '../protocol/messages.js';
import { MAX_RESULT_BYTES, NO_ROWS, type PartialResult } from '../query/partial-result.js';
import type { Query } from '../query/query.js';
import { WorkBudget } from '../query/steps.js';
import type { RosterResponder } from '../roster/roster-gather.js';
import { BUCKETS, type Placement } from './placement.js';
import { QueryQueue } from './query-queue.js';
import { bytesOfReply, mergeReplies, NO_REPLY, type QueryReply, type QueryRequest } from './query-reply.js';
import type { Store, StreamTable } from './store.js';
import { addTtls, answerFromStore } from './store-answers.js';

/** A result up to this size is small, and needs no permit. */
export const SMALL_RESULT = { rows: 2048, bytes: 256 * 1024 } as const;
/** An owner's share of a result's bytes gets its margin for chance in rows of this size. */
const USUAL_ROW_BYTES = 1024;

/** What a broker knows of how far its answer can be trusted. */
export interface OwnerState {
  placement(): Placement;
  /** It holds all that it owns. */
  complete(stream: string): boolean;
  holdsStrays(): boolean;
  split(): boolean;
  positions(stream: string): Position[];
}

interface Ownership {
  readonly coverage: number;
  /** The fraction of all buckets. */
  readonly share: number;
}

function ownershipOf(owns: (bucket: number) => boolean): Ownership {
  let [coverage, count] = [0, 0];
  for (let bucket = 0; bucket < BUCKETS; bucket++) {
    if (!owns(bucket)) continue;
    coverage += mix(bucket + 1) >>> 0;
    count++;
  }
  return { coverage, share: count / BUCKETS };
}

/** The coverage of all buckets. */
export const WHOLE = ownershipOf(() => true).coverage;

/** An owner's side of queries: it answers for its buckets, and merges the replies of the brokers that it has asked. */
export class QueryResponder implements RosterResponder<QueryRequest, QueryReply> {
  private readonly ownerships = new WeakMap<Placement, Ownership>();
  /** It does not wait for memory: the queries that it holds up have memory to give back, here or elsewhere. */
  private readonly queue: QueryQueue;
  private readonly serials = new WeakMap<StreamTable, number>();
  private nextSerial = 0;
  private missedAt = Number.NEGATIVE_INFINITY;

  constructor(
    private readonly context: MeshContext,
    private readonly store: Store,
    private readonly state: OwnerState,
  ) {
    const { mesh, clock } = context;
    this.queue = new QueryQueue(context, () => false);
    let { missing } = mesh;
    mesh.onChange(() => {
      if (mesh.missing.length > missing.length) this.missedAt = clock.now();
      missing = mesh.missing;
    });
  }

  answer(asked: QueryRequest, done: (reply: QueryReply) => void): void {
    const { clock, timers, stateChanged } = this.context;
    const { state } = this;
    // A broker that has just stopped passes for one that is cut off, until its address has refused a connection.
    const ready = (): boolean =>
      state.complete(asked.stream) && !(clock.now() - this.missedAt < 2 * timers.repair && state.split());
    stateChanged.whenOrAt(clock, clock.now() + timers.request, ready, () => {
      if (!asked.permit) this.search(asked, false, done);
      else
        this.queue.add({
          run: (permit, ended) =>
            this.search(asked, permit, (reply) => {
              ended(reply.cutShort);
              if (!reply.cutShort) done(reply);
            }),
          refuse: () => done(NO_REPLY),
          wanted: () => true,
        });
    });
  }

  merge({ stream, query }: QueryRequest, replies: QueryReply[], relayed: boolean): Steps<QueryReply> {
    return this.guarded(stream, mergeReplies(query, replies, relayed));
  }

  bytesOf(reply: QueryReply): number {
    return bytesOfReply(reply);
  }

  private search(asked: QueryRequest, permit: boolean, done: (reply: QueryReply) => void): void {
    this.context.scheduler.run(this.guarded(asked.stream, this.reply(asked, permit)), done);
  }

  private *guarded(stream: string, steps: Steps<QueryReply>): Steps<QueryReply> {
    try {
      return yield* steps;
    } catch (error) {
      this.context.log.warn({ stream, cause: String(error) }, 'could not answer a query');
      return NO_REPLY;
    }
  }

  /** Counts what a search holds whenever it pauses. */
  private *counted(search: Steps<PartialResult>, budget: WorkBudget): Steps<PartialResult> {
    const { memory } = this.context;
    for (;;) {
      const step = search.next();
      if (step.done) return step.value;
      const { heldBytes } = budget;
      memory.add('queries', heldBytes);
      yield;
      memory.add('queries', -heldBytes);
    }
  }

  private *reply({ stream, query, filter }: QueryRequest, permit: boolean): Steps<QueryReply> {
    const { state } = this;
    const settled = state.complete(stream) && !state.holdsStrays();
    const split = state.split();
    const placement = state.placement();
    const owns = (bucket: number): boolean => placement.owns(bucket);
    const ownership = this.ownerships.get(placement) ?? ownershipOf(owns);
    this.ownerships.set(placement, ownership);
    const table = this.store.tables.get(stream);
    const own = ownPart(query, ownership.share, permit);
    const budget = new WorkBudget();
    const search = answerFromStore(this.store, stream, own, unpackFilter(filter), owns, budget);
    let result = yield* this.counted(search, budget);
    if (table !== undefined && query.kind === 'range' && query.withTtl)
      yield* addTtls(table, result.rows, this.context.clock, budget);
    if (table !== undefined && query.kind === 'revision') {
      // A table that has been emptied and filled again counts its changes afresh.
      if (!this.serials.has(table)) this.serials.set(table, this.nextSerial++);
      const { self } = this.context.mesh;
      const revision = `${processKey(self)} ${placement.digest} ${this.serials.get(table)} ${result.count}`;
      result = { ...result, count: hashText(revision) };
    }
    const cutShort = !permit && lacksRoom(own, result);
    return {
      result: cutShort ? NO_ROWS : result,
      coverage: settled ? ownership.coverage : 0,
      split,
      cutShort,
      positions: state.positions(stream),
    };
  }
}

/**
 * The query that one owner answers. Keys fall to owners by chance, so each sends its share of a page and a
 * little more, and a page costs the mesh about what it costs one broker. The asker comes back if that is too little.
 */
function ownPart(query: Query, share: number, permit: boolean): Query {
  if (!('limit' in query)) return query;
  const part = (whole: number, unit = 1): number => {
    const mean = (whole * share) / unit;
    return Math.min(whole, unit * Math.ceil(mean + 4 * Math.sqrt(mean) + 8));
  };
  let { limit, bytes = MAX_RESULT_BYTES } = query;
  if (query.kind === 'range') [limit, bytes] = [part(limit), part(bytes, USUAL_ROW_BYTES)];
  if (permit) return { ...query, limit, bytes };
  // Every owner has values in most cells, so it needs room for all of them.
  if (query.kind === 'aggregate')
    return { ...query, limit: Math.min(limit, SMALL_RESULT.rows), bytes: SMALL_RESULT.bytes };
  const rows = part(SMALL_RESULT.rows);
  return {
    ...query,
    limit: Math.min(limit, rows),
    bytes: Math.min(bytes, part(SMALL_RESULT.bytes, USUAL_ROW_BYTES)),
    allOrNothing: limit > rows,
  };
}

/** Whether a result ended for another reason than that it had all the rows that were asked for. */
function lacksRoom(query: Query, { more, count }: PartialResult): boolean {
  return (
    more && 'limit' in query && (query.kind !== 'range' || query.allOrNothing === true || count < query.limit)
  );
}
