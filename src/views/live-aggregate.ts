import { allOf } from '../core/collect.js';
import type { Steps } from '../core/scheduler.js';
import { Semaphore } from '../core/semaphore.js';
import type { Filter } from '../filter/box.js';
import type { BrokerContext } from '../protocol/context.js';
import { RangecastError } from '../protocol/errors.js';
import { filterText } from '../query/column-filter.js';
import { ROW_BYTES } from '../query/partial-result.js';
import type { AggregateQuery } from '../query/query.js';
import { WorkBudget } from '../query/steps.js';
import type { MeshAnswer, QueryService } from '../store/query-service.js';

/** The pause between the end of one refresh of a stream's aggregates and the start of the next. */
export const AGGREGATE_PERIOD = 500;
/** Different aggregates that one broker keeps live. */
const MAX_LIVE_AGGREGATES = 10_000;
/** A stream's aggregates that are refreshed at once. With more to do, each is refreshed less often. */
const REFRESHED_AT_ONCE = 8;
const AGGREGATE_BYTES = 1024;

/** Each cell's row as JSON, by a key that stays the same: the cell's names as a JSON array. It never changes. */
export type CellRows = ReadonlyMap<string, string>;

/** Neither method may throw, and neither is called before `watch` has returned. */
export interface AggregateListener {
  /** The current rows: once at first, and then whenever they or `partial` have changed. */
  rows(rows: CellRows, partial: boolean): void;
  /** The aggregate is past a limit, or could not be begun. Nothing follows. */
  failed(error: RangecastError): void;
}

interface AggregateWatcher {
  readonly listener: AggregateListener;
  /** The rows that it was given last. */
  seen?: AggregateState;
}

interface AggregateState {
  readonly rows: CellRows;
  readonly partial: boolean;
}

interface LiveAggregate {
  readonly id: string;
  readonly query: AggregateQuery;
  readonly filter: Filter;
  readonly watchers: Set<AggregateWatcher>;
  state?: AggregateState;
  /** The stream's revision before the query that gave `state`, if both answers were whole. */
  revision?: number;
  bytes: number;
}

interface AggregatedStream {
  readonly name: string;
  readonly aggregates: Map<string, LiveAggregate>;
  readonly permits: Semaphore;
}

/**
 * Keeps aggregates current. Each period it asks the owners for a stream's revision, and if that has changed, asks
 * for each aggregate again. Owners keep nothing for it but columns that any query shares, so it needs no repair.
 */
export class LiveAggregates {
  private readonly streams = new Map<string, AggregatedStream>();
  private size = 0;

  constructor(
    private readonly context: BrokerContext,
    private readonly queries: Pick<QueryService, 'ask'>,
  ) {}

  /**
   * Watchers of the same stream, query and filter share the work. One that joins others starts from their rows.
   * @returns A function that stops the watch.
   * @throws RangecastError `too_many` past `MAX_LIVE_AGGREGATES`.
   */
  watch(stream: string, query: AggregateQuery, filter: Filter, listener: AggregateListener): () => void {
    const id = JSON.stringify(query) + filterText(filter);
    const aggregate = this.streams.get(stream)?.aggregates.get(id) ?? this.open(stream, id, query, filter);
    const owner = this.streams.get(stream) as AggregatedStream;
    const watcher: AggregateWatcher = { listener };
    aggregate.watchers.add(watcher);
    this.context.scheduler.defer(() => tell(aggregate, watcher));
    return () => {
      if (aggregate.watchers.delete(watcher) && aggregate.watchers.size === 0) this.close(owner, aggregate);
    };
  }

  private open(name: string, id: string, query: AggregateQuery, filter: Filter): LiveAggregate {
    const { clock, scheduler } = this.context;
    if (this.size >= MAX_LIVE_AGGREGATES) {
      throw new RangecastError(
        'too_many',
        `This broker has its limit of ${MAX_LIVE_AGGREGATES} different live aggregates.`,
      );
    }
    const stream = this.streams.get(name) ?? {
      name,
      aggregates: new Map(),
      permits: new Semaphore(clock, REFRESHED_AT_ONCE),
    };
    if (!this.streams.has(name)) clock.after(AGGREGATE_PERIOD, () => this.poll(stream));
    this.streams.set(name, stream);
    const aggregate: LiveAggregate = { id, query, filter, watchers: new Set(), bytes: 0 };
    stream.aggregates.set(id, aggregate);
    this.size++;
    this.resize(aggregate, 0);
    scheduler.defer(() => this.refresh(stream, aggregate, undefined, () => {}));
    return aggregate;
  }

  private close(stream: AggregatedStream, aggregate: LiveAggregate): void {
    if (stream.aggregates.get(aggregate.id) !== aggregate) return;
    stream.aggregates.delete(aggregate.id);
    this.size--;
    this.context.memory.add('views', -aggregate.bytes);
  }

  private resize(aggregate: LiveAggregate, rowBytes: number): void {
    const bytes = AGGREGATE_BYTES + aggregate.id.length + rowBytes;
    this.context.memory.add('views', bytes - aggregate.bytes);
    aggregate.bytes = bytes;
  }

  private poll(stream: AggregatedStream): void {
    const { clock, timers } = this.context;
    const { name, aggregates, permits } = stream;
    if (aggregates.size === 0) {
      this.streams.delete(name);
      return;
    }
    // One that has yet to get its first rows is left to the query that is out for them.
    const settled = [...aggregates.values()].filter(({ state }) => state !== undefined);
    this.queries.ask(name, { kind: 'revision' }, [], clock.now() + timers.request, ({ result, partial }) => {
      const revision = partial ? undefined : result.count;
      const stale = settled.filter((aggregate) => revision === undefined || aggregate.revision !== revision);
      const refreshed = allOf(stale.length, true, () =>
        clock.after(AGGREGATE_PERIOD, () => this.poll(stream)),
      );
      for (const aggregate of stale) {
        permits.acquire(() =>
          this.refresh(stream, aggregate, revision, () => {
            permits.release();
            refreshed(true);
          }),
        );
      }
    });
  }

  private refresh(
    stream: AggregatedStream,
    aggregate: LiveAggregate,
    revision: number | undefined,
    done: () => void,
  ): void {
    const { clock, timers, scheduler } = this.context;
    const { query, filter, watchers } = aggregate;
    const wanted = (): boolean => watchers.size > 0;
    const take = (answer: MeshAnswer): void => {
      aggregate.revision = answer.partial ? undefined : revision;
      scheduler.run(this.update(stream, aggregate, answer), done);
    };
    if (wanted()) this.queries.ask(stream.name, query, filter, clock.now() + timers.request, take, wanted);
    else done();
  }

  private *update(
    stream: AggregatedStream,
    aggregate: LiveAggregate,
    { result, partial, refusal }: MeshAnswer,
  ): Steps {
    const { memory } = this.context;
    const { state, watchers } = aggregate;
    const budget = new WorkBudget();
    const rows = new Map<string, string>();
    let bytes = 0;
    let same = state?.rows.size === result.rows.length;
    for (const { key, text } of result.rows) {
      rows.set(key, text);
      bytes += ROW_BYTES + key.length + text.length;
      same &&= state?.rows.get(key) === text;
      if (budget.spend(1)) yield;
    }
    if (watchers.size === 0) return;
    // A broker that is busy for now leaves the last rows standing, as partial.
    const postponed = refusal?.code === 'memory_full' && state !== undefined;
    const growth = AGGREGATE_BYTES + aggregate.id.length + bytes - aggregate.bytes;
    const error = postponed
      ? undefined
      : (refusal ?? (growth > Math.max(0, memory.room) ? noRoom(memory.limit) : undefined));
    if (error !== undefined) {
      this.close(stream, aggregate);
      for (const watcher of watchers) {
        watchers.delete(watcher);
        watcher.listener.failed(error);
      }
      return;
    }
    if (state !== undefined && (same || postponed)) {
      if (partial === state.partial) return;
      aggregate.state = { rows: state.rows, partial };
    } else {
      aggregate.state = { rows, partial };
      this.resize(aggregate, bytes);
    }
    for (const watcher of watchers) {
      tell(aggregate, watcher);
      yield;
    }
  }
}

function tell({ state, watchers }: LiveAggregate, watcher: AggregateWatcher): void {
  if (state === undefined || watcher.seen === state || !watchers.has(watcher)) return;
  watcher.seen = state;
  watcher.listener.rows(state.rows, state.partial);
}

function noRoom(limit: number): RangecastError {
  return new RangecastError(
    'memory_full',
    `This broker has no room for the aggregate's cells within its limit of ${limit} bytes (memoryBytes).`,
  );
}
