import { RbushMatcher } from './rbush-matcher.js';
import type { Workload } from './workload.js';

/** Checks each delivery against the next one expected, as a workload's events are published in a loop. */
export class DeliveryChecker {
  /** Deliveries that were the next one expected by their subscription. */
  delivered = 0;
  /** Unwanted, repeated, out of order, or after a lost one. */
  wrong = 0;
  /** Subscription `s` expects the event ids in `expected` from `starts[s]` to `starts[s + 1]`. */
  private readonly starts: Uint32Array;
  private readonly expected: Uint32Array;
  private readonly next: Uint32Array;
  /** How many deliveries the events before each one make. */
  private readonly before: Float64Array;

  constructor({ filters, events }: Pick<Workload, 'filters' | 'events'>) {
    const matcher = new RbushMatcher([...filters.entries()]);
    const hits: number[] = [];
    this.before = new Float64Array(events.length + 1);
    for (const event of events) {
      matcher.match(event, (subscription) => hits.push(subscription));
      this.before[event.id + 1] = hits.length;
    }
    const starts = new Uint32Array(filters.length + 1);
    for (const subscription of hits) starts[subscription + 1]++;
    for (let s = 0; s < filters.length; s++) starts[s + 1] += starts[s];
    const ends = starts.slice();
    this.expected = new Uint32Array(hits.length);
    for (let id = 0, hit = 0; id < events.length; id++)
      for (; hit < this.before[id + 1]; hit++) this.expected[ends[hits[hit]]++] = id;
    this.starts = starts;
    this.next = starts.slice();
  }

  /** The deliveries that the first so many events make. */
  due(events: number): number {
    const round = this.before.length - 1;
    return Math.floor(events / round) * this.before[round] + this.before[events % round];
  }

  record(subscription: number, id: number): void {
    const at = this.next[subscription];
    const end = this.starts[subscription + 1];
    if (at < end && this.expected[at] === id) {
      this.delivered++;
      this.next[subscription] = at + 1 < end ? at + 1 : this.starts[subscription];
    } else this.wrong++;
  }
}
