import RBush from 'rbush';
import type { FenceEvent } from '../../src/protocol/messages.js';
import type { FleetEvent } from '../workloads.js';
import type { Fence } from './workload.js';

/** One vehicle in so many is tried against every fence. */
const SAMPLE_EVERY = 250;

/**
 * What the fences must publish. The number of enters and exits is worked out for all vehicles, with an R-tree. For
 * a sample of them, each one is checked against brute force.
 */
export class VisitOracle {
  /** Enters and exits that have arrived, and how many of them were checked one by one. */
  visits = 0;
  checked = 0;
  /** These are only counted. */
  crosses = 0;
  private expected = 0;
  private readonly tree: RBush<Fence>;
  /** By vehicle, the fences that it is in. */
  private readonly inside: (readonly Fence[])[] = [];
  /** By key of the sample: the `t` of its latest report, and the fences that it has yet to exit and enter. */
  private readonly owed = new Map<string, { t: number; exit: Set<string>; enter: Set<string> }>();

  constructor(private readonly fences: readonly Fence[]) {
    this.tree = new RBush<Fence>().load(fences);
  }

  get isSettled(): boolean {
    return this.visits >= this.expected;
  }

  /** Takes the next report of every vehicle. */
  expect(vehicles: readonly FleetEvent[]): void {
    for (const vehicle of vehicles) {
      const { id, lon, lat, t } = vehicle;
      const isSampled = id % SAMPLE_EVERY === 0;
      const candidates = isSampled
        ? this.fences.filter(
            ({ minX, minY, maxX, maxY }) => lon >= minX && lon <= maxX && lat >= minY && lat <= maxY,
          )
        : this.tree.search({ minX: lon, minY: lat, maxX: lon, maxY: lat });
      const [before, now] = [this.inside[id] ?? [], candidates.filter((fence) => fence.holds(vehicle))];
      const [exit, enter] = [namesOnlyIn(before, now), namesOnlyIn(now, before)];
      this.inside[id] = now;
      this.expected += exit.length + enter.length;
      if (isSampled) this.owed.set(String(id), { t, exit: new Set(exit), enter: new Set(enter) });
    }
  }

  /** Throws at a visit that is wrong, repeated, or an enter ahead of an exit. */
  record(visit: FenceEvent<FleetEvent>): void {
    const { fence, change, key, event } = visit;
    if (change === 'cross') {
      this.crosses++;
      return;
    }
    this.visits++;
    const owed = this.owed.get(key);
    if (owed === undefined) return;
    const isOwed =
      change === 'exit'
        ? owed.exit.delete(fence)
        : change === 'enter' && owed.exit.size === 0 && owed.enter.delete(fence);
    if (!isOwed || event.t !== owed.t) throw new Error(`This visit is wrong: ${JSON.stringify(visit)}`);
    this.checked++;
  }

  /** Throws unless exactly the expected visits have arrived. */
  verify(): void {
    if (this.visits !== this.expected)
      throw new Error(`${this.visits} visits arrived, not ${this.expected}.`);
    for (const [key, { exit, enter }] of this.owed) {
      if (exit.size + enter.size > 0) throw new Error(`No visit came for ${key} at ${[...exit, ...enter]}.`);
    }
  }
}

function namesOnlyIn(these: readonly Fence[], others: readonly Fence[]): string[] {
  return these.filter((fence) => !others.includes(fence)).map(({ name }) => name);
}
