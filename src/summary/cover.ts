import { Cluster, type Input } from './cluster.js';
import type { DeadSample } from './dead-sample.js';
import { Ledger } from './ledger.js';
import { contains, hull, type Region } from './region.js';
import { deadSpace, type Footprint, orderKey, type Scale, UNSCALED } from './scale.js';

/** A cluster may merge with any of this many that follow it in Hilbert order. */
const WINDOW = 8;
const UNPRICED = -1;

/**
 * The clusters of a summary, in Hilbert order. Their regions are its output, and none contains
 * another. The arrays run in parallel and are flat, because each add scans them.
 */
export class Cover {
  readonly ledger = new Ledger();
  clusters: Cluster[] = [];
  /** A few clusters that need no merging do without one, and keep no order. */
  scale: Scale | undefined;
  /** Set when the output takes in events that it did not hold. The owner clears it. */
  grown = false;
  private keys: number[] = [];
  /** Low and high on the scale's first two attributes: a quick test that rules out containment. */
  private outlines: number[] = [];
  /** The cheapest merge of each cluster with one in its window, as last priced. */
  private costs: number[] = [];

  rescale(scale: Scale | undefined): void {
    this.scale = scale;
    const placed = this.clusters.map((cluster) => {
      cluster.footprint = this.footprint(cluster.region);
      return { cluster, key: orderKey(cluster.footprint), outline: outlineOf(cluster.footprint) };
    });
    placed.sort((a, b) => a.key - b.key);
    this.clusters = placed.map(({ cluster }) => cluster);
    this.keys = placed.map(({ key }) => key);
    this.outlines = placed.flatMap(({ outline }) => outline);
    this.costs = placed.map(() => UNPRICED);
  }

  /** A cluster that contains the region. */
  hostOf(region: Region, footprint = this.footprint(region)): Cluster | undefined {
    const { clusters, outlines } = this;
    const [left, right, bottom, top] = outlineOf(footprint);
    for (let i = 0, at = 0; i < clusters.length; i++, at += 4) {
      if (outlines[at] > left || outlines[at + 1] < right) continue;
      if (outlines[at + 2] > bottom || outlines[at + 3] < top) continue;
      if (contains(clusters[i].region, region)) return clusters[i];
    }
    return undefined;
  }

  /** Covers a new input. False if the output held it already. */
  admit(input: Input): boolean {
    const footprint = this.footprint(input.region);
    const host = this.hostOf(input.region, footprint);
    if (host) host.admit(input);
    else this.insert(Cluster.of(input), footprint);
    return !host;
  }

  /** Puts a cluster into the output, or its members into a cluster that contains it. */
  place(cluster: Cluster): void {
    const footprint = this.footprint(cluster.region);
    const host = this.hostOf(cluster.region, footprint);
    if (host) host.absorb(cluster);
    else this.insert(cluster, footprint);
  }

  /** Takes a cluster out of the output, if it is there. Its members must be placed again. */
  withdraw(cluster: Cluster): void {
    const index = this.clusters.indexOf(cluster);
    if (index >= 0) this.removeAt(index);
  }

  /** Merges the two neighbours whose hull adds the least dead space and the fewest unwanted events. */
  mergeCheapest(unwanted: DeadSample | undefined): Cluster {
    for (;;) {
      // A cached cost may be stale, and leaves out traffic: it stands only if pricing confirms it.
      const index = this.cheapestIndex();
      const expected = this.costs[index];
      const partner = this.price(index, unwanted);
      if (this.costs[index] > expected) continue;
      const a = this.clusters[index];
      const b = this.clusters[partner];
      this.removeAt(partner);
      this.removeAt(index);
      const merged = join(a, b, hull(a.region, b.region), undefined);
      this.grown = true;
      return this.insert(merged, this.footprint(merged.region));
    }
  }

  /** Costs have changed, because the traffic has. */
  forgetCosts(): void {
    this.costs.fill(UNPRICED);
  }

  private footprint(region: Region): Footprint {
    return this.scale ? this.scale.footprint(region) : UNSCALED;
  }

  /** No cluster may contain this one. Those that it contains join it. Returns the one that results. */
  private insert(newcomer: Cluster, footprint: Footprint): Cluster {
    const region = this.ledger.withFreeId(newcomer.region);
    if (region !== newcomer.region) {
      newcomer.region = region;
      this.grown = true;
      return this.insert(newcomer, this.footprint(region));
    }

    const { clusters, outlines, keys, costs } = this;
    const [left, right, bottom, top] = outlineOf(footprint);
    let cluster = newcomer;
    for (let i = clusters.length - 1, at = 4 * i; i >= 0; i--, at -= 4) {
      if (outlines[at] < left || outlines[at + 1] > right) continue;
      if (outlines[at + 2] < bottom || outlines[at + 3] > top) continue;
      const inner = clusters[i];
      if (!contains(region, inner.region)) continue;
      this.removeAt(i);
      cluster = join(cluster, inner, region, cluster.head);
    }

    cluster.footprint = footprint;
    const key = orderKey(footprint);
    const index = countAtMost(keys, key);
    clusters.splice(index, 0, cluster);
    keys.splice(index, 0, key);
    outlines.splice(4 * index, 0, left, right, bottom, top);
    costs.splice(index, 0, UNPRICED);
    for (let i = Math.max(0, index - WINDOW); i < index; i++) {
      if (costs[i] !== UNPRICED) costs[i] = Math.min(costs[i], deadSpace(clusters[i].footprint, footprint));
    }
    this.ledger.add(region);
    return cluster;
  }

  private removeAt(index: number): void {
    this.ledger.remove(this.clusters[index].region);
    this.clusters.splice(index, 1);
    this.keys.splice(index, 1);
    this.outlines.splice(4 * index, 4);
    this.costs.splice(index, 1);
  }

  /** The last cluster has nobody after it, so it is never the one. */
  private cheapestIndex(): number {
    const { costs } = this;
    let cheapest = 0;
    let least = Number.POSITIVE_INFINITY;
    for (let i = 0; i < costs.length - 1; i++) {
      if (costs[i] >= least) continue;
      if (costs[i] === UNPRICED) this.price(i, undefined);
      if (costs[i] >= least) continue;
      cheapest = i;
      least = costs[i];
    }
    return cheapest;
  }

  /** Updates the cost of a cluster's cheapest merge, and returns the partner's index. */
  private price(index: number, unwanted: DeadSample | undefined): number {
    const { clusters } = this;
    const a = clusters[index];
    let partner = index + 1;
    let least = Number.POSITIVE_INFINITY;
    for (let i = index + 1; i <= index + WINDOW && i < clusters.length; i++) {
      let cost = deadSpace(a.footprint, clusters[i].footprint);
      if (unwanted && cost < least) cost += unwanted.costOfMerging(a.region, clusters[i].region);
      if (cost >= least) continue;
      partner = i;
      least = cost;
    }
    this.costs[index] = least;
    return partner;
  }
}

/** One cluster with the members of both. The larger is reused, so that few members move. */
function join(a: Cluster, b: Cluster, region: Region, head: Input | undefined): Cluster {
  const [kept, emptied] = a.members.length >= b.members.length ? [a, b] : [b, a];
  kept.absorb(emptied);
  kept.region = region;
  kept.head = head;
  return kept;
}

function outlineOf({ sides }: Footprint): number[] {
  const outline = [0, 1, 0, 1];
  for (const { rank, low, high } of sides) {
    if (rank > 1) break;
    outline[2 * rank] = low;
    outline[2 * rank + 1] = high;
  }
  return outline;
}

/** How many of the rising `keys` are at most `key`. */
export function countAtMost(keys: readonly number[], key: number): number {
  let from = 0;
  for (let to = keys.length; from < to; ) {
    const middle = (from + to) >>> 1;
    if (keys[middle] <= key) from = middle + 1;
    else to = middle;
  }
  return from;
}
