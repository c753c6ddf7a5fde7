import type { Axis } from '../filter/box.js';
import type { EventBlock } from '../match/event-block.js';
import { countAtMost } from './bisect.js';
import type { Cluster } from './cluster.js';
import { hashValue } from './hash.js';
import { outlineOf } from './outlines.js';
import { compareAxes, contains, hull, MAX_AXES, MAX_SETS, Region } from './region.js';
import type { Placed, Scale } from './scale.js';
import { setOf } from './value-set.js';

/** Events remembered. The oldest gives way. */
const CAPACITY = 1024;
/** Events taken between two tidies, and from one block. */
const PER_TIDY = 128;
const PER_BLOCK = 32;
/** The whole sample weighs this many times the volume of the merged clusters that let it through. */
const WEIGHT = 1;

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

  record(block: EventBlock, rows: readonly number[], cover: Clusters): void {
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
      this.points[this.oldest] = plot(point, scale);
      this.oldest = (this.oldest + 1) % CAPACITY;
    }
    this.fresh = [];
    this.worth = (WEIGHT * merged) / Math.max(this.points.length, PER_TIDY);
    if (blamed) this.sort();
    return blamed;
  }

  /** The events that the hull of two regions would newly let through, as dead space. */
  costOfMerging(a: Placed, b: Placed): number {
    const [aLeft, aRight, aBottom, aTop] = outlineOf(a.footprint);
    const [bLeft, bRight, bBottom, bTop] = outlineOf(b.footprint);
    const right = Math.max(aRight, bRight);
    const bottom = Math.min(aBottom, bBottom);
    const top = Math.max(aTop, bTop);
    const { points, xs, ys } = this.plotted;
    let both: Region | undefined;
    let hits = 0;
    const first = countAtMost(xs, Math.min(aLeft, bLeft) - Number.EPSILON);
    for (let i = first; i < xs.length && xs[i] <= right; i++) {
      if (ys[i] < bottom || ys[i] > top) continue;
      both ??= hull(a.region, b.region);
      const point = points[i];
      if (contains(both, point) && !contains(a.region, point) && !contains(b.region, point)) hits++;
    }
    return hits * this.worth;
  }

  /** Must follow any change of the scale. */
  replot(scale: Scale): void {
    for (const point of this.points) Object.assign(point, plot(point.region, scale));
    this.sort();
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

function plot(region: Region, scale: Scale): Point {
  const [x, , y] = outlineOf(scale.footprint(region));
  return { region, x, y };
}
