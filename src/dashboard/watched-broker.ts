import type { BrokerStatus } from '../server/start-broker.js';
import { Rates } from './rates.js';

/** A broker that has not answered for this long may no longer be behind the page's address. */
const SILENCE_MS = 10_000;

/**
 * The one broker whose figures the page shows. Behind a load balancer, each poll may reach another, and the totals of
 * two brokers give no rate.
 */
export class WatchedBroker {
  id: string | undefined;
  rates = new Rates();
  private heard = 0;

  /** Takes an answer to a poll, and says whether it is to be shown. */
  accept({ id, neighbors, members, counters }: BrokerStatus, now: number): boolean {
    if (id !== this.id) {
      // In a larger mesh, the watched broker can be alive without being a neighbour of this one.
      const gone = members <= neighbors.length + 1 && !neighbors.some((other) => other.id === this.id);
      if (this.id !== undefined && !gone && now - this.heard < SILENCE_MS) return false;
      [this.id, this.rates] = [id, new Rates()];
    }
    this.heard = now;
    this.rates.add(now, new Map(Object.entries(counters)));
    return true;
  }
}
