/** Judges deliveries by brute force. It shares no code with the product. */

export interface View {
  x: [number, number];
  y: [number, number];
}

export interface Sent {
  /** Rises with each event, so it is also the order in which each publisher sent its own. */
  n: number;
  by: number;
  x: number;
  y: number;
  key?: string;
}

export interface Publication {
  event: Sent;
  at: number;
  acknowledged: boolean;
  /** Set when a broker that may have accepted it has died, or an outage has outlasted the log. */
  mayBeLost: () => boolean;
}

export const inside = ({ x, y }: View, event: { x: number; y: number }) =>
  event.x >= x[0] && event.x <= x[1] && event.y >= y[0] && event.y <= y[1];

/** What one subscription asked for and what it got. Times are the simulator's. */
export class Ledger {
  readonly filters: { view: View; askedAt: number; answeredAt: number }[] = [];
  readonly received: { event: Sent; at: number }[] = [];
  readonly gaps: { reason: string; at: number }[] = [];

  /** @param lag How long an event may be under way, during which a new filter may rule it out. */
  faults(publications: readonly Publication[], lag: number): string[] {
    const faults: string[] = [];
    const got = new Set<number>();
    const latest = new Map<string, number>();
    for (const { event, at } of this.received) {
      const order = `${event.by} ${event.key}`;
      if (got.has(event.n)) faults.push(`repeated ${event.n}`);
      else if (event.n < (latest.get(order) ?? 0)) faults.push(`reordered ${event.n}`);
      if (!this.inForce(at, at).some((view) => inside(view, event))) faults.push(`unwanted ${event.n}`);
      got.add(event.n);
      latest.set(order, event.n);
    }
    for (const { event, at, acknowledged, mayBeLost } of publications) {
      if (got.has(event.n) || !acknowledged || at < this.filters[0].answeredAt) continue;
      if (!this.inForce(at, at + lag).every((view) => inside(view, event))) continue;
      if (!this.gaps.some((gap) => gap.at >= at)) faults.push(`lost in silence ${event.n}`);
      else if (!mayBeLost()) faults.push(`lost although its source lived ${event.n}`);
    }
    return faults;
  }

  private inForce(from: number, to: number): View[] {
    return this.filters
      .filter(({ askedAt }, i) => askedAt <= to && (this.filters[i + 1]?.answeredAt ?? Infinity) >= from)
      .map(({ view }) => view);
  }
}
