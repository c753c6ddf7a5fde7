import type { Axis } from '../filter/box.js';
import { compareAxes } from '../filter/box.js';
import type { EventBlock } from '../match/event-block.js';
import { countAtMost } from './bisect.js';
import type { Cluster } from './cluster.js';
import { hashValue } from './hash.js';
import { outlineOf } from './outlines.js';
import { contains, hull, MAX_AXES, MAX_SETS, Region } from './region.js';
import type { Placed, Scale } from './scale.js';
import { setOf } from './value-set.js';

/** Events remembered. The oldest gives way. */
const CAPACITY = 1024;
/** Times that an event is spared that fate because the output now keeps it out. */
const REPRIEVES = 8;
/** Events taken between two tidies, and from one block. */
const PER_TIDY = 128;
const PER_BLOCK = 32;
/** The whole sample weighs this many times the volume of the merged clusters that let it through. */
const WEIGHT = 8;
/**
 * Some dead ends cannot be learnt away, and every attempt is control traffic. So the sample listens
 * for this many tidies after they begin or surge, and from then on for one in every `REST`.
 */
const EAGER = 30;
const REST = 15;

/** What the sample needs of a summary's cover. */
interface Clusters {
  readonly clusters: readonly Cluster[];
  readonly scale: Scale | undefined;
  hostOf(region: Region): Cluster | undefined;
}

/** An event, and where it lies on the scale's first two attributes. */
interface Point {
  region: Region;
  x: number;
  y: number;
  reprieves: number;
}

/** Recent events that a summary let through and nobody wanted, each as a region of one point. */
export class DeadSample {
  private readonly points: Point[] = [];
  /** The same, sorted by `x`. */
  private plotted: { points: Region[]; xs: number[]; ys: number[] } = { points: [], xs: [], ys: [] };
  private oldest = 0;
  private fresh: Region[] = [];
  /** The attributes to record: those that merged clusters name. */
  private axes: Axis[] = [];
  private attributes: string[] = [];
  /** The dead space that one event is worth. */
  private worth = 0;
  /** Unwanted events since the last tidy, sampled or not, and the running mean of that. */
  private seen = 0;
  private usual = 0;
  private tidiesSinceSurge = 0;

  record(block: EventBlock, rows: readonly number[], cover: Clusters): void {
    this.seen += rows.length;
    if (this.tidiesSinceSurge > EAGER && this.tidiesSinceSurge % REST !== 0) return;
    const count = Math.min(rows.length, PER_BLOCK, PER_TIDY - this.fresh.length);
    if (count === 0) return;
    if (this.fresh.length === 0) this.chooseAttributes(cover);
    const numbers = block.numbers(this.axes);
    const scalars = this.attributes.map((attribute) => block.scalars(attribute));
    for (let i = 0; i < count; i++) {
      const row = rows[Math.floor((i * rows.length) / count)];
      const axes = this.axes.filter((_, a) => !Number.isNaN(numbers[a][row]));
      const bounds = numbers.flatMap((column) =>
        Number.isNaN(column[row]) ? [] : [column[row], column[row]],
      );
      const sets = this.attributes.flatMap((attribute, a) => {
        const value = scalars[a][row];
        return value === undefined ? [] : [setOf(attribute, [hashValue(value)])];
      });
      this.fresh.push(new Region(axes, bounds, sets));
    }
  }

  /** Blames the clusters that let the latest events through. False if there were none to blame. */
  assignBlame(cover: Clusters): boolean {
    if (this.seen === 0) return false;
    this.tidiesSinceSurge = this.seen > 2 * this.usual + PER_BLOCK ? 0 : this.tidiesSinceSurge + 1;
    this.usual += (this.seen - this.usual) / 4;
    this.seen = 0;

    const { scale } = cover;
    if (this.fresh.length === 0 || !scale) return false;
    let merged = 0;
    for (const cluster of cover.clusters) {
      cluster.blame *= 0.75;
      if (!cluster.head) merged += cluster.footprint.volume;
    }
    let blamed = false;
    for (const point of this.fresh) {
      // An event inside an input is not this summary's doing: no use of the budget keeps it out.
      const host = cover.hostOf(point);
      if (!host || host.head) continue;
      host.blame++;
      blamed = true;
      this.remember({ region: point, ...plot(point, scale), reprieves: REPRIEVES }, cover);
    }
    this.fresh = [];
    this.worth = (WEIGHT * merged) / Math.max(this.points.length, PER_TIDY);
    if (blamed) this.sort();
    return blamed;
  }

  /** The hull's dead space plus the events that it would newly let through. Counting stops at `limit`. */
  costOfMerging(a: Placed, b: Placed, deadSpace: number, limit: number): number {
    const [aLeft, aRight, aBottom, aTop] = outlineOf(a.footprint);
    const [bLeft, bRight, bBottom, bTop] = outlineOf(b.footprint);
    const right = Math.max(aRight, bRight);
    const bottom = Math.min(aBottom, bBottom);
    const top = Math.max(aTop, bTop);
    const { points, xs, ys } = this.plotted;
    let both: Region | undefined;
    let cost = deadSpace;
    const first = countAtMost(xs, Math.min(aLeft, bLeft) - Number.EPSILON);
    for (let i = first; i < xs.length && xs[i] <= right && cost < limit; i++) {
      if (ys[i] < bottom || ys[i] > top) continue;
      both ??= hull(a.region, b.region);
      const point = points[i];
      if (!contains(a.region, point) && !contains(b.region, point) && contains(both, point))
        cost += this.worth;
    }
    return cost;
  }

  /** Must follow any change of the scale. */
  replot(scale: Scale): void {
    for (const point of this.points) Object.assign(point, plot(point.region, scale));
    this.sort();
  }

  /** Where the summary has learnt to keep events out, no new ones come to remind it: the old must stay. */
  private remember(point: Point, cover: Clusters): void {
    for (;;) {
      const slot = this.oldest;
      this.oldest = (slot + 1) % CAPACITY;
      const old = this.points.at(slot);
      if (old && old.reprieves-- > 0 && !cover.hostOf(old.region)) continue;
      this.points[slot] = point;
      return;
    }
  }

  private sort(): void {
    const sorted = this.points.toSorted((a, b) => a.x - b.x);
    this.plotted = {
      points: sorted.map(({ region }) => region),
      xs: sorted.map(({ x }) => x),
      ys: sorted.map(({ y }) => y),
    };
  }

  private chooseAttributes(cover: Clusters): void {
    const axes: Axis[] = [];
    const attributes = new Set<string>();
    for (const { head, region } of cover.clusters) {
      if (head) continue;
      for (const axis of region.axes) {
        if (axes.length < 2 * MAX_AXES && axes.every((known) => compareAxes(known, axis) !== 0))
          axes.push(axis);
      }
      for (const set of region.sets) if (attributes.size < 2 * MAX_SETS) attributes.add(set.attribute);
    }
    this.axes = axes.sort(compareAxes);
    this.attributes = [...attributes].sort();
  }
}

function plot(region: Region, scale: Scale): { x: number; y: number } {
  const [x, , y] = outlineOf(scale.footprint(region));
  return { x, y };
}
