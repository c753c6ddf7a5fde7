import { countAtMost } from './bisect.js';
import { Cluster, type SummaryInput } from './cluster.js';
import type { DeadEndSample } from './dead-end-sample.js';
import { DeltaTracker } from './delta-tracker.js';
import { RectangleIndex } from './rectangle-index.js';
import { contains, hull, type Region } from './region.js';
import { deadSpace, orderKey, type Scale, type ScaledRegion, UNSCALED, type UnitBox } from './scale.js';

/** A cluster may merge with any of this many on either side of it in Hilbert order. */
const WINDOW = 8;
const UNKNOWN_COST = -1;
const COSTS_PER_STEP = 64;

/**
 * The clusters of a summary, in Hilbert order. Their regions, no two equal, are its output, and
 * every input lies inside the region of its cluster.
 */
export class Cover {
  readonly output = new DeltaTracker();
  clusters: Cluster[] = [];
  /** Absent while there are few clusters and none must merge. They are then in no order. */
  scale: Scale | undefined;
  /** Events that merges should keep out. */
  unwanted: DeadEndSample | undefined;
  /** Set when the output takes in events that it did not hold. The owner clears it. */
  grown = false;
  // These three run in parallel with `clusters`.
  private rectangles = new RectangleIndex();
  private keys: number[] = [];
  /** The cheapest merge with one of the clusters that follow, as last computed. */
  private costs: number[] = [];
  /** The cheapest merge of all, as last computed. */
  private lowestCost = UNKNOWN_COST;

  rescale(scale: Scale | undefined): void {
    this.scale = scale;
    if (scale) this.unwanted?.reproject(scale);
    else this.unwanted = undefined;
    const scaled = this.clusters.map((cluster) => {
      cluster.unitBox = this.unitBox(cluster.region);
      return { cluster, key: orderKey(cluster.unitBox) };
    });
    this.clusters = [];
    this.rectangles = new RectangleIndex();
    this.keys = [];
    this.costs = [];
    for (const { cluster, key } of scaled.sort((a, b) => a.key - b.key)) this.insertSorted(cluster, key);
  }

  /** A cluster that contains the region. */
  clusterContaining(region: Region, unitBox = this.unitBox(region)): Cluster | undefined {
    const { clusters, rectangles } = this;
    for (let i = rectangles.nextAround(unitBox, 0); i >= 0; i = rectangles.nextAround(unitBox, i + 1)) {
      if (contains(clusters[i].region, region)) return clusters[i];
    }
    return undefined;
  }

  /** Covers a new input. False if the output held it already. `full` says that the budget is spent. */
  add(input: SummaryInput, full: boolean): boolean {
    const unitBox = this.unitBox(input.region);
    const container = this.clusterContaining(input.region, unitBox);
    if (container) {
      container.add(input);
      return false;
    }
    if (!(full && this.extendNeighbor(input, unitBox))) this.insert(Cluster.of(input), unitBox);
    this.grown = true;
    return true;
  }

  /** Puts a cluster into the output, or its members into a cluster that contains it. */
  place(cluster: Cluster): void {
    const unitBox = this.unitBox(cluster.region);
    const container = this.clusterContaining(cluster.region, unitBox);
    if (container) container.absorb(cluster);
    else this.insert(cluster, unitBox);
  }

  /** Takes a cluster out of the output, if it is there. Its members must be placed again. */
  remove(cluster: Cluster): void {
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
    return this.insert(merged, this.unitBox(merged.region));
  }

  /** Costs have changed, because the traffic has. The cover may change between the steps. */
  *updateCosts(): Generator<void> {
    for (let i = 0; i < this.costs.length - 1; i++) {
      this.updateCost(i, this.unwanted);
      if (i % COSTS_PER_STEP === 0) yield;
    }
    this.lowestCost = UNKNOWN_COST;
  }

  private unitBox(region: Region): UnitBox {
    return this.scale ? this.scale.unitBox(region) : UNSCALED;
  }

  /**
   * In a full summary the cheapest merge is mostly that of the new input. Then a neighbour can grow in
   * place, which gives the same result as inserting and merging, and shifts no array.
   */
  private extendNeighbor(input: SummaryInput, unitBox: UnitBox): boolean {
    const { clusters } = this;
    if (!this.scale) return false;
    const place = countAtMost(this.keys, orderKey(unitBox));
    const [index, cost] = this.bestPartner(
      { region: input.region, unitBox },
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
    // An input that is the whole hull should be the cluster's exact member, and may contain others too.
    if (contains(input.region, region) || this.output.withFreeId(region) !== region) return false;
    this.output.remove(cluster.region);
    this.output.add(region);
    cluster.region = region;
    cluster.unitBox = this.unitBox(region);
    cluster.exactMember = undefined;
    cluster.edits++;
    cluster.add(input);
    this.rectangles.grow(index, cluster.unitBox);
    return true;
  }

  /** Clusters that the new one contains, or equals, join it. Returns the one that results. */
  private insert(added: Cluster, unitBox: UnitBox): Cluster {
    const { clusters, costs } = this;
    const region = this.output.withFreeId(added.region);
    if (region !== added.region) {
      added.region = region;
      this.grown = true;
      return this.insert(added, this.unitBox(region));
    }

    let cluster = added;
    for (const i of this.rectangles.inside(unitBox)) {
      const inner = clusters[i];
      if (!contains(region, inner.region)) continue;
      this.removeAt(i);
      cluster = join(cluster, inner, region, cluster.exactMember);
    }
    cluster.unitBox = unitBox;
    const index = this.insertSorted(cluster, orderKey(unitBox));
    for (let i = Math.max(0, index - WINDOW); i < index; i++) {
      if (costs[i] !== UNKNOWN_COST) costs[i] = Math.min(costs[i], deadSpace(clusters[i].unitBox, unitBox));
    }
    this.output.add(region);
    return cluster;
  }

  private insertSorted(cluster: Cluster, key: number): number {
    const index = countAtMost(this.keys, key);
    this.clusters.splice(index, 0, cluster);
    this.rectangles.insert(index, cluster.unitBox);
    this.keys.splice(index, 0, key);
    this.costs.splice(index, 0, UNKNOWN_COST);
    this.lowestCost = UNKNOWN_COST;
    return index;
  }

  private removeAt(index: number): void {
    this.output.remove(this.clusters[index].region);
    this.clusters.splice(index, 1);
    this.rectangles.remove(index);
    this.keys.splice(index, 1);
    this.costs.splice(index, 1);
  }

  private cheapestPair(): [index: number, partner: number] {
    const { costs } = this;
    for (;;) {
      let cheapest = 0;
      let least = Number.POSITIVE_INFINITY;
      // The last cluster has no later one to merge with.
      for (let i = 0; i < costs.length - 1; i++) {
        if (costs[i] >= least) continue;
        if (costs[i] === UNKNOWN_COST) this.updateCost(i, undefined);
        if (costs[i] >= least) continue;
        cheapest = i;
        least = costs[i];
      }
      // A cached cost may be stale, or leave out traffic: it counts only if computing it again confirms it.
      const partner = this.updateCost(cheapest, this.unwanted);
      if (costs[cheapest] <= least) return [cheapest, partner];
    }
  }

  /** Updates a cluster's cost, and returns the index of its partner. */
  private updateCost(index: number, unwanted: DeadEndSample | undefined): number {
    const [partner, cost] = this.bestPartner(this.clusters[index], index + 1, index + 1 + WINDOW, unwanted);
    this.costs[index] = cost;
    return partner;
  }

  /** The cluster from `from` up to `to` that is cheapest to merge with the region. */
  private bestPartner(
    scaled: ScaledRegion,
    from: number,
    to: number,
    unwanted: DeadEndSample | undefined,
  ): [index: number, cost: number] {
    const { clusters } = this;
    let best = 0;
    let least = Number.POSITIVE_INFINITY;
    for (let i = Math.max(0, from); i < to && i < clusters.length; i++) {
      let cost = deadSpace(scaled.unitBox, clusters[i].unitBox);
      if (unwanted && cost < least) cost = unwanted.costOfMerging(scaled, clusters[i], cost, least);
      if (cost >= least) continue;
      best = i;
      least = cost;
    }
    return [best, least];
  }
}

/** One cluster with the members of both. The larger is reused, so that few members move. */
function join(a: Cluster, b: Cluster, region: Region, exactMember: SummaryInput | undefined): Cluster {
  const [kept, emptied] = a.members.length >= b.members.length ? [a, b] : [b, a];
  kept.absorb(emptied);
  kept.region = region;
  kept.exactMember = exactMember;
  return kept;
}
