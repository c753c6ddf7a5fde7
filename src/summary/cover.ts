import { countAtMost } from './bisect.js';
import { Cluster, type Input } from './cluster.js';
import type { DeadSample } from './dead-sample.js';
import { Ledger } from './ledger.js';
import { Outlines } from './outlines.js';
import { contains, hull, type Region } from './region.js';
import { deadSpace, type Footprint, orderKey, type Placed, type Scale, UNSCALED } from './scale.js';

/** A cluster may merge with any of this many on either side of it in Hilbert order. */
const WINDOW = 8;
const UNPRICED = -1;
const PRICES_PER_STEP = 64;

/** The clusters of a summary, in Hilbert order. Their regions, no two equal, are its output. */
export class Cover {
  readonly ledger = new Ledger();
  clusters: Cluster[] = [];
  /** A few clusters that need no merging do without one, and keep no order. */
  scale: Scale | undefined;
  /** Events that merges should keep out. */
  unwanted: DeadSample | undefined;
  /** Set when the output takes in events that it did not hold. The owner clears it. */
  grown = false;
  // These three run in parallel with `clusters`.
  private outlines = new Outlines();
  private keys: number[] = [];
  /** The cheapest merge with one of the clusters that follow, as last priced. */
  private costs: number[] = [];
  /** The cheapest merge of all, as last priced. */
  private lowestCost = UNPRICED;

  rescale(scale: Scale | undefined): void {
    this.scale = scale;
    if (scale) this.unwanted?.replot(scale);
    else this.unwanted = undefined;
    const placed = this.clusters.map((cluster) => {
      cluster.footprint = this.footprint(cluster.region);
      return { cluster, key: orderKey(cluster.footprint) };
    });
    this.clusters = [];
    this.outlines = new Outlines();
    this.keys = [];
    this.costs = [];
    for (const { cluster, key } of placed.sort((a, b) => a.key - b.key)) this.enter(cluster, key);
  }

  /** A cluster that contains the region. */
  hostOf(region: Region, footprint = this.footprint(region)): Cluster | undefined {
    const { clusters, outlines } = this;
    for (let i = outlines.nextAround(footprint, 0); i >= 0; i = outlines.nextAround(footprint, i + 1)) {
      if (contains(clusters[i].region, region)) return clusters[i];
    }
    return undefined;
  }

  /** Covers a new input. False if the output held it already. `full` says that the budget is spent. */
  admit(input: Input, full: boolean): boolean {
    const footprint = this.footprint(input.region);
    const host = this.hostOf(input.region, footprint);
    if (host) {
      host.admit(input);
      return false;
    }
    if (!(full && this.stretchOver(input, footprint))) this.insert(Cluster.of(input), footprint);
    this.grown = true;
    return true;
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
  mergeCheapest(): Cluster {
    const [index, partner] = this.cheapestPair();
    const a = this.clusters[index];
    const b = this.clusters[partner];
    this.removeAt(partner);
    this.removeAt(index);
    const merged = join(a, b, hull(a.region, b.region), undefined);
    this.grown = true;
    return this.insert(merged, this.footprint(merged.region));
  }

  /** Costs have changed, because the traffic has. The cover may change between the steps. */
  *reprice(): Generator<void> {
    for (let i = 0; i < this.costs.length - 1; i++) {
      this.price(i, this.unwanted);
      if (i % PRICES_PER_STEP === 0) yield;
    }
    this.lowestCost = UNPRICED;
  }

  private footprint(region: Region): Footprint {
    return this.scale ? this.scale.footprint(region) : UNSCALED;
  }

  /**
   * In a full summary the cheapest merge is mostly the newcomer's own. Then a neighbour can grow where
   * it stands, which comes to the same as inserting and merging and moves nothing.
   */
  private stretchOver(input: Input, footprint: Footprint): boolean {
    const { clusters } = this;
    if (!this.scale) return false;
    const place = countAtMost(this.keys, orderKey(footprint));
    const [index, cost] = this.bestPartner(
      { region: input.region, footprint },
      place - WINDOW,
      place + WINDOW,
      this.unwanted,
    );
    if (cost > this.lowestCost && clusters.length > 1) {
      this.lowestCost = this.costs[this.cheapestPair()[0]];
      if (cost > this.lowestCost) return false;
    }
    const cluster = clusters[index];
    const region = hull(cluster.region, input.region);
    // An input that is the whole hull should head the cluster, and may contain others too.
    if (contains(input.region, region) || this.ledger.withFreeId(region) !== region) return false;
    this.ledger.remove(cluster.region);
    this.ledger.add(region);
    cluster.region = region;
    cluster.footprint = this.footprint(region);
    cluster.head = undefined;
    cluster.changes++;
    cluster.admit(input);
    this.outlines.grow(index, cluster.footprint);
    return true;
  }

  /** Clusters that the newcomer contains, or equals, join it. Returns the one that results. */
  private insert(newcomer: Cluster, footprint: Footprint): Cluster {
    const { clusters, costs } = this;
    const region = this.ledger.withFreeId(newcomer.region);
    if (region !== newcomer.region) {
      newcomer.region = region;
      this.grown = true;
      return this.insert(newcomer, this.footprint(region));
    }

    let cluster = newcomer;
    for (const i of this.outlines.inside(footprint)) {
      const inner = clusters[i];
      if (!contains(region, inner.region)) continue;
      this.removeAt(i);
      cluster = join(cluster, inner, region, cluster.head);
    }
    cluster.footprint = footprint;
    const index = this.enter(cluster, orderKey(footprint));
    for (let i = Math.max(0, index - WINDOW); i < index; i++) {
      if (costs[i] !== UNPRICED) costs[i] = Math.min(costs[i], deadSpace(clusters[i].footprint, footprint));
    }
    this.ledger.add(region);
    return cluster;
  }

  private enter(cluster: Cluster, key: number): number {
    const index = countAtMost(this.keys, key);
    this.clusters.splice(index, 0, cluster);
    this.outlines.insert(index, cluster.footprint);
    this.keys.splice(index, 0, key);
    this.costs.splice(index, 0, UNPRICED);
    this.lowestCost = UNPRICED;
    return index;
  }

  private removeAt(index: number): void {
    this.ledger.remove(this.clusters[index].region);
    this.clusters.splice(index, 1);
    this.outlines.remove(index);
    this.keys.splice(index, 1);
    this.costs.splice(index, 1);
  }

  private cheapestPair(): [index: number, partner: number] {
    const { costs } = this;
    for (;;) {
      let cheapest = 0;
      let least = Number.POSITIVE_INFINITY;
      // The last cluster has nobody after it.
      for (let i = 0; i < costs.length - 1; i++) {
        if (costs[i] >= least) continue;
        if (costs[i] === UNPRICED) this.price(i, undefined);
        if (costs[i] >= least) continue;
        cheapest = i;
        least = costs[i];
      }
      // A cached cost may be stale, or leave out traffic: it stands only if pricing confirms it.
      const partner = this.price(cheapest, this.unwanted);
      if (costs[cheapest] <= least) return [cheapest, partner];
    }
  }

  /** Updates a cluster's cost, and returns the index of its partner. */
  private price(index: number, unwanted: DeadSample | undefined): number {
    const [partner, cost] = this.bestPartner(this.clusters[index], index + 1, index + 1 + WINDOW, unwanted);
    this.costs[index] = cost;
    return partner;
  }

  /** The cluster from `from` up to `to` that is cheapest to merge with the region. */
  private bestPartner(
    placed: Placed,
    from: number,
    to: number,
    unwanted: DeadSample | undefined,
  ): [index: number, cost: number] {
    const { clusters } = this;
    let best = 0;
    let least = Number.POSITIVE_INFINITY;
    for (let i = Math.max(0, from); i < to && i < clusters.length; i++) {
      let cost = deadSpace(placed.footprint, clusters[i].footprint);
      if (unwanted && cost < least) cost = unwanted.costOfMerging(placed, clusters[i], cost, least);
      if (cost >= least) continue;
      best = i;
      least = cost;
    }
    return [best, least];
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
