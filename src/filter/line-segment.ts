import { orient2d } from 'robust-predicates';
import { metresOf, RADIANS } from './sphere.js';

/** What a search along a segment returns if it finds nothing. It is later than any fraction. */
export const NEVER = Number.POSITIVE_INFINITY;

/** A segment that dips less than this many metres into a round shape may be taken to miss it. */
const TOLERANCE_METRES = 0.05;

/** A straight line between two positions. A place on it is a fraction of the way, from 0 to 1. */
export class LineSegment {
  constructor(
    readonly x1: number,
    readonly y1: number,
    readonly x2: number,
    readonly y2: number,
  ) {}

  xAt(fraction: number): number {
    return between(this.x1, this.x2, fraction);
  }

  yAt(fraction: number): number {
    return between(this.y1, this.y2, fraction);
  }

  shiftedBy(x: number): LineSegment {
    return x === 0 ? this : new LineSegment(this.x1 + x, this.y1, this.x2 + x, this.y2);
  }

  /** Whether it has a point in a rectangle that lies within its own bounding box. Exact. */
  touches(west: number, east: number, south: number, north: number): boolean {
    const { x1, y1, x2, y2 } = this;
    // The two corners that lie furthest to either side of the line.
    const [atWest, atEast] = x2 > x1 === y2 > y1 ? [north, south] : [south, north];
    return !isSameSide(orient2d(x1, y1, x2, y2, west, atWest), orient2d(x1, y1, x2, y2, east, atEast));
  }

  /** The fraction at which its line, drawn on without end, has come within both ranges of a rectangle. */
  entryTo(west: number, east: number, south: number, north: number): number {
    return Math.max(entry(this.x1, this.x2, west, east), entry(this.y1, this.y2, south, north));
  }

  /** The fraction at which its line leaves one of the ranges. It is below the entry if the line misses. */
  exitFrom(west: number, east: number, south: number, north: number): number {
    return Math.min(exit(this.x1, this.x2, west, east), exit(this.y1, this.y2, south, north));
  }

  /** The first fraction from `start` to `end` that is on an edge. Whether the two touch is decided exactly. */
  firstOnEdge(ax: number, ay: number, bx: number, by: number, start: number, end: number): number {
    const { x1, y1, x2, y2 } = this;
    if (isSameSide(orient2d(x1, y1, x2, y2, ax, ay), orient2d(x1, y1, x2, y2, bx, by))) return NEVER;
    const before = orient2d(ax, ay, bx, by, x1, y1);
    const after = orient2d(ax, ay, bx, by, x2, y2);
    if (isSameSide(before, after)) return NEVER;
    if (before !== after) {
      const fraction = before / (before - after);
      return fraction >= start && fraction <= end ? fraction : NEVER;
    }
    // They lie on one line, so they share whatever is in the edge's bounding box.
    const extent = [Math.min(ax, bx), Math.max(ax, bx), Math.min(ay, by), Math.max(ay, by)] as const;
    const first = Math.max(start, this.entryTo(...extent));
    return first <= Math.min(end, this.exitFrom(...extent)) ? first : NEVER;
  }

  /**
   * For a segment in degrees, the first fraction from `start` to `end` that is within `metres` of a point, an
   * edge or a rectangle, whose distance from a position is given.
   *
   * On a plane, that distance is convex along a line, so its values at the ends and the middle of a stretch bound
   * it from below. On the globe the line bends, by less than the square of its angle. Stretches that the bound
   * does not rule out are halved.
   */
  firstWithin(
    metres: number,
    distance: (lon: number, lat: number) => number,
    start: number,
    end: number,
  ): number {
    const degrees = Math.abs(this.x2 - this.x1) + Math.abs(this.y2 - this.y1);
    const wholeBend = metresOf(degrees) * degrees * RADIANS;
    const gapAt = (fraction: number): number => distance(this.xAt(fraction), this.yAt(fraction)) - metres;
    const search = (from: number, fromGap: number, to: number, toGap: number): number => {
      const middle = (from + to) / 2;
      if (metresOf(degrees * (to - from)) < TOLERANCE_METRES) return toGap <= 0 ? to : NEVER;
      const gap = gapAt(middle);
      const bend = wholeBend * (to - from) ** 2;
      const least = Math.min(fromGap, toGap, 2 * gap - Math.max(fromGap, toGap)) - bend;
      if (least > (Math.min(gap, toGap) > 0 ? -TOLERANCE_METRES : 0)) return NEVER;
      const first = search(from, fromGap, middle, gap);
      return first === NEVER ? search(middle, gap, to, toGap) : first;
    };
    const startGap = gapAt(start);
    return startGap <= 0 ? start : search(start, startGap, end, gapAt(end));
  }
}

function between(from: number, to: number, fraction: number): number {
  return fraction === 1 ? to : from + fraction * (to - from);
}

function isSameSide(a: number, b: number): boolean {
  return (a > 0 && b > 0) || (a < 0 && b < 0);
}

function entry(from: number, to: number, low: number, high: number): number {
  if (from === to) return from >= low && from <= high ? -Infinity : Infinity;
  return ((to > from ? low : high) - from) / (to - from);
}

function exit(from: number, to: number, low: number, high: number): number {
  return from === to ? Infinity : ((to > from ? high : low) - from) / (to - from);
}
