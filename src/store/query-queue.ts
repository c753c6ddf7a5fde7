import { coalesced } from '../core/clock.js';
import type { BrokerContext } from '../protocol/context.js';
import { RangecastError } from '../protocol/errors.js';

/** One large query may run for each so many bytes of the budget, which is about four times what it can hold. */
const BUDGET_PER_PERMIT = 128 * 2 ** 20;
const MAX_PERMITS = 8;
const MAX_WAITING_QUERIES = 100_000;

export interface QueuedQuery {
  /**
   * Runs the query, and calls `ended` once. Without a permit it must keep to a small result. If that is not
   * enough, it says that it was `cutShort`, and is run again with one.
   */
  run(permit: boolean, ended: (cutShort: boolean) => void): void;
  refuse(error: RangecastError): void;
  /** False if nobody waits for the result any more. It is then refused. */
  wanted(): boolean;
}

interface WaitingQuery {
  readonly query: QueuedQuery;
  readonly arrival: number;
  readonly since: number;
}

/** Lets a few queries with large results run at once, and the rest in order of arrival. Small ones never wait. */
export class QueryQueue {
  private permits: number;
  private arrivals = 0;
  private readonly waiting: WaitingQuery[] = [];
  /** When a query last left the queue with a permit. */
  private movedAt = Number.NEGATIVE_INFINITY;
  private readonly advanceSoon: () => void;

  /** @param blocked No permit is given while this holds. `stateChanged` says when it may have ended. */
  constructor(
    private readonly context: BrokerContext,
    private readonly blocked: () => boolean,
  ) {
    this.permits = Math.max(1, Math.min(MAX_PERMITS, Math.floor(context.memory.limit / BUDGET_PER_PERMIT)));
    this.advanceSoon = coalesced(context.clock, () => this.advance());
  }

  add(query: QueuedQuery): void {
    const arrival = this.arrivals++;
    // A permit that nobody else needs saves a large query its first attempt.
    if (this.waiting.length === 0 && this.free) this.start(query);
    else
      query.run(false, (cutShort) => {
        if (cutShort) this.enqueue(query, arrival);
      });
  }

  private get free(): boolean {
    return this.permits > 0 && !this.blocked();
  }

  private start(query: QueuedQuery): void {
    this.permits--;
    query.run(true, () => {
      this.permits++;
      if (this.waiting.length > 0) this.advanceSoon();
    });
  }

  private enqueue(query: QueuedQuery, arrival: number): void {
    const { waiting } = this;
    if (waiting.length >= MAX_WAITING_QUERIES) {
      query.refuse(this.full(`${MAX_WAITING_QUERIES} large queries are waiting already`));
      return;
    }
    const place = waiting.findLastIndex((other) => other.arrival < arrival) + 1;
    waiting.splice(place, 0, { query, arrival, since: this.context.clock.now() });
    this.advanceSoon();
  }

  private advance(): void {
    const { clock, timers, scheduler, stateChanged } = this.context;
    const { waiting } = this;
    while (waiting.length > 0) {
      const { query, since } = waiting[0];
      const [wanted, free] = [query.wanted(), this.free];
      if (wanted && !free && clock.now() < Math.max(since, this.movedAt) + timers.publish) {
        stateChanged.wait(this.advanceSoon);
        return;
      }
      waiting.shift();
      if (wanted && free) {
        this.movedAt = clock.now();
        this.start(query);
      } else query.refuse(this.full(`no large query could start for ${timers.publish} ms`));
      if (scheduler.spent) {
        this.advanceSoon();
        return;
      }
    }
  }

  private full(cause: string): RangecastError {
    return new RangecastError(
      'memory_full',
      `This broker has no room for a large result within its limit of ${this.context.memory.limit} bytes (memoryBytes): ${cause}. Ask again later, or for less.`,
    );
  }
}
