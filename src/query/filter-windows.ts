import RBush, { type BBox } from 'rbush';
import type { Filter } from '../filter/box.js';
import { type IndexDimension, type Interval, intervalsOf, sameDimension } from './dimension.js';

const EVERYWHERE: Interval[] = [[-Infinity, Infinity]];
/** Divided among the boxes. A box that needs more is replaced by one window around them all. */
const MAX_WINDOWS = 4096;
/** Up to this many windows are quicker to try in turn than to look up. */
const FEW_WINDOWS = 8;

/** An R-tree whose rectangles may have infinite edges, which the stock comparisons would subtract. */
export class RectangleTree<T extends BBox> extends RBush<T> {
  override compareMinX(a: T, b: T): number {
    return a.minX - b.minX || 0;
  }

  override compareMinY(a: T, b: T): number {
    return a.minY - b.minY || 0;
  }
}

/** The projection of a filter on one or two dimensions: windows that hold every match. */
export class FilterWindows {
  /** Whether everything in the windows matches, too. */
  readonly exact: boolean;
  /** One rectangle around all the windows. */
  readonly extent: BBox;
  private readonly windows: BBox[] = [];
  private readonly rtree: RectangleTree<BBox> | undefined;

  constructor(filter: Filter, dimensions: readonly IndexDimension[]) {
    // Boxes that share a long list have the same intervals, and it is enough to go through those once.
    const hulls = new WeakMap<readonly Interval[], Interval[]>();
    const around = (intervals: Interval[]): Interval[] => {
      if (intervals.length === 1) return intervals;
      if (!hulls.has(intervals)) hulls.set(intervals, [hull(intervals)]);
      return hulls.get(intervals) as Interval[];
    };
    for (const box of filter) {
      let [xs = EVERYWHERE, ys = EVERYWHERE] = dimensions.map((dimension) => intervalsOf(box, dimension));
      if (xs.length * ys.length > MAX_WINDOWS / filter.length) [xs, ys] = [around(xs), around(ys)];
      for (const [minX, maxX] of xs) {
        for (const [minY, maxY] of ys) this.windows.push({ minX, minY, maxX, maxY });
      }
    }
    const [minX, maxX] = hull(this.windows.map((window) => [window.minX, window.maxX]));
    const [minY, maxY] = hull(this.windows.map((window) => [window.minY, window.maxY]));
    this.extent = { minX, minY, maxX, maxY };
    if (this.windows.length > FEW_WINDOWS) this.rtree = new RectangleTree().load(this.windows);
    this.exact = filter.every(
      ({ axes, terms }) =>
        terms.length === 0 && axes.every((axis) => dimensions.some((each) => sameDimension(each, axis))),
    );
  }

  /** Whether a rectangle, or a point, meets a window. NaN meets nothing. */
  meets(minX: number, minY: number, maxX: number, maxY: number): boolean {
    if (this.rtree) return this.rtree.collides({ minX, minY, maxX, maxY });
    for (const window of this.windows) {
      if (minX <= window.maxX && maxX >= window.minX && minY <= window.maxY && maxY >= window.minY)
        return true;
    }
    return false;
  }
}

function hull(intervals: readonly Interval[]): Interval {
  return intervals.reduce((a, b) => [Math.min(a[0], b[0]), Math.max(a[1], b[1])], [Infinity, -Infinity]);
}
