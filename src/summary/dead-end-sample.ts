import { type Axis, compareAxes } from '../filter/box.js';
import type { EventBlock } from '../match/event-block.js';
import { countAtMost } from './bisect.js';
import type { Cover } from './cover.js';
import { hashValue } from './hash.js';
import { rectangleOf } from './rectangle-index.js';
import { contains, hull, MAX_AXES, MAX_SETS, Region } from './region.js';
import type { Scale, ScaledRegion } from './scale.js';
import { setOf } from './value-set.js';

/** Events kept. The oldest is evicted first. */
const CAPACITY = 1024;
/** Times that an event escapes eviction because the output now excludes it. */
const SECOND_CHANCES = 8;
/** Events taken between two compactions, and from one block. */
const PER_COMPACTION = 128;
const PER_BLOCK = 32;
/**
 * In the cost of a merge, the whole sample counts as this many times the volume of the merged clusters that
 * let it through.
 */
const WEIGHT = 8;
/**
 * Some dead ends cannot be avoided, and every attempt costs control traffic. So events are sampled for
 * `SURGE_COMPACTIONS` after dead ends begin or surge, and then before one in every `STEADY_PERIOD`.
 */
const SURGE_COMPACTIONS = 30;
const STEADY_PERIOD = 15;

/** An event, and where it lies on the scale's first two attributes. */
interface SampledEvent {
  region: Region;
  x: number;
  y: number;
  chances: number;
}

/** A sample of dead ends: events that a summary let through and that matched nobody. Merges avoid them. */
export class DeadEndSample {
  private readonly points: SampledEvent[] = [];
  /** The same, sorted by `x`. */
  private byX: { points: Region[]; xs: number[]; ys: number[] } = { points: [], xs: [], ys: [] };
  private oldest = 0;
  private fresh: Region[] = [];
  /** The attributes to record: those that merged clusters name. */
  private axes: Axis[] = [];
  private facets: string[] = [];
  /** The dead space that one event is worth. */
  private costPerEvent = 0;
  /** Unwanted events since the last compaction, sampled or not, and the running mean of that. */
  private seen = 0;
  private meanSeen = 0;
  private compactionsSinceSurge = 0;

  record(block: EventBlock, rows: readonly number[], cover: Cover): void {
    this.seen += rows.length;
    if (this.compactionsSinceSurge > SURGE_COMPACTIONS && this.compactionsSinceSurge % STEADY_PERIOD !== 0)
      return;
    const count = Math.min(rows.length, PER_BLOCK, PER_COMPACTION - this.fresh.length);
    if (count === 0) return;
    if (this.fresh.length === 0) this.chooseAttributes(cover);
    const numbers = block.numbers(this.axes);
    const columns = this.facets.map((facet) => block.facet(facet));
    for (let i = 0; i < count; i++) {
      const row = rows[Math.floor((i * rows.length) / count)];
      const axes = this.axes.filter((_, a) => !Number.isNaN(numbers[a][row]));
      const bounds = numbers.flatMap((column) =>
        Number.isNaN(column[row]) ? [] : [column[row], column[row]],
      );
      const sets = this.facets.flatMap((facet, f) => {
        // The sample only guides merges, so an array's first element may stand for all.
        const [value] = [columns[f][row]].flat();
        return value === undefined ? [] : [setOf(facet, [hashValue(value)])];
      });
      this.fresh.push(new Region(axes, bounds, sets));
    }
  }

  /** Counts the latest events against the merged clusters that let them through. False if none did. */
  countAgainstClusters(cover: Cover): boolean {
    if (this.seen === 0) return false;
    this.compactionsSinceSurge =
      this.seen > 2 * this.meanSeen + PER_BLOCK ? 0 : this.compactionsSinceSurge + 1;
    this.meanSeen += (this.seen - this.meanSeen) / 4;
    this.seen = 0;

    const { scale } = cover;
    if (this.fresh.length === 0 || !scale) return false;
    let merged = 0;
    for (const cluster of cover.clusters) {
      cluster.deadEnds *= 0.75;
      if (!cluster.exactMember) merged += cluster.unitBox.volume;
    }
    let counted = false;
    for (const point of this.fresh) {
      // An event inside an input must pass however the budget is spent, so it is not counted.
      const container = cover.clusterContaining(point);
      if (!container || container.exactMember) continue;
      container.deadEnds++;
      counted = true;
      this.store({ region: point, ...project(point, scale), chances: SECOND_CHANCES }, cover);
    }
    this.fresh = [];
    this.costPerEvent = (WEIGHT * merged) / Math.max(this.points.length, PER_COMPACTION);
    if (counted) this.sort();
    return counted;
  }

  /** The hull's dead space plus the events that it would newly let through. Counting stops at `limit`. */
  costOfMerging(a: ScaledRegion, b: ScaledRegion, deadSpace: number, limit: number): number {
    const [aLeft, aRight, aBottom, aTop] = rectangleOf(a.unitBox);
    const [bLeft, bRight, bBottom, bTop] = rectangleOf(b.unitBox);
    const right = Math.max(aRight, bRight);
    const bottom = Math.min(aBottom, bBottom);
    const top = Math.max(aTop, bTop);
    const { points, xs, ys } = this.byX;
    let both: Region | undefined;
    let cost = deadSpace;
    const first = countAtMost(xs, Math.min(aLeft, bLeft) - Number.EPSILON);
    for (let i = first; i < xs.length && xs[i] <= right && cost < limit; i++) {
      if (ys[i] < bottom || ys[i] > top) continue;
      both ??= hull(a.region, b.region);
      const point = points[i];
      if (!contains(a.region, point) && !contains(b.region, point) && contains(both, point))
        cost += this.costPerEvent;
    }
    return cost;
  }

  /** Must follow any change of the scale. */
  reproject(scale: Scale): void {
    for (const point of this.points) Object.assign(point, project(point.region, scale));
    this.sort();
  }

  /** An excluded area yields no new samples, so its old ones must stay, or merges would cover it again. */
  private store(point: SampledEvent, cover: Cover): void {
    for (;;) {
      const slot = this.oldest;
      this.oldest = (slot + 1) % CAPACITY;
      const old = this.points.at(slot);
      if (old && old.chances-- > 0 && !cover.clusterContaining(old.region)) continue;
      this.points[slot] = point;
      return;
    }
  }

  private sort(): void {
    const sorted = this.points.toSorted((a, b) => a.x - b.x);
    this.byX = {
      points: sorted.map(({ region }) => region),
      xs: sorted.map(({ x }) => x),
      ys: sorted.map(({ y }) => y),
    };
  }

  private chooseAttributes(cover: Cover): void {
    const axes: Axis[] = [];
    const facets = new Set<string>();
    for (const { exactMember, region } of cover.clusters) {
      if (exactMember) continue;
      for (const axis of region.axes) {
        if (axes.length < 2 * MAX_AXES && axes.every((known) => compareAxes(known, axis) !== 0))
          axes.push(axis);
      }
      for (const set of region.sets) if (facets.size < 2 * MAX_SETS) facets.add(set.facet);
    }
    this.axes = axes.sort(compareAxes);
    this.facets = [...facets].sort();
  }
}

function project(region: Region, scale: Scale): { x: number; y: number } {
  const [x, , y] = rectangleOf(scale.unitBox(region));
  return { x, y };
}
