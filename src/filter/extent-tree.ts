import { type LineSegment, NEVER } from './line-segment.js';
import { degreesOf, parallelScale, SLACK } from './sphere.js';

/**
 * A binary tree of bounding boxes over items that are in a useful order already, as the edges of an outline are.
 * It is built in one pass, with no sorting. Node 1 is the root, and node `n` has the children `2n` and `2n + 1`.
 */
export class ExtentTree {
  /** The node of item 0. */
  readonly firstLeaf: number;
  /** West, east, south and north for each node. Those of a node without items are inside out. */
  readonly extents: Float64Array;

  /** `positionsOf` gives longitudes and latitudes in turn, whose bounding box is the item's. */
  constructor(items: number, positionsOf: (item: number) => ArrayLike<number>) {
    const firstLeaf = 2 ** Math.ceil(Math.log2(items));
    const extents = new Float64Array(8 * firstLeaf);
    for (let at = 0; at < extents.length; at++) extents[at] = at % 2 === 0 ? Infinity : -Infinity;
    const include = (at: number, low: number, high: number): void => {
      if (low < extents[at]) extents[at] = low;
      if (high > extents[at + 1]) extents[at + 1] = high;
    };
    for (let item = 0; item < items; item++) {
      const positions = positionsOf(item);
      for (let i = 0; i < positions.length; i++)
        include(4 * (firstLeaf + item) + 2 * (i % 2), positions[i], positions[i]);
    }
    for (let node = 2 * firstLeaf - 1; node > 1; node--) {
      include(4 * (node >> 1), extents[4 * node], extents[4 * node + 1]);
      include(4 * (node >> 1) + 2, extents[4 * node + 2], extents[4 * node + 3]);
    }
    this.firstLeaf = firstLeaf;
    this.extents = extents;
  }

  /** Whether an item passes the test. Only those that may be within `metres` of the position are tried. */
  someNear(lon: number, lat: number, metres: number, test: (item: number) => boolean): boolean {
    const { extents, firstLeaf } = this;
    const reach = degreesOf(metres) + SLACK;
    // A way of this length stays where a degree of longitude is at least this long, so no gap is overstated.
    const scale = parallelScale(Math.min(90, Math.abs(lat) + reach));
    const search = (node: number): boolean => {
      const at = 4 * node;
      const dy = Math.max(0, extents[at + 2] - lat, lat - extents[at + 3]);
      if (dy > reach) return false;
      const pastWest = lon - extents[at] - 360 * Math.floor((lon - extents[at]) / 360);
      const dx = scale * Math.max(0, Math.min(pastWest - (extents[at + 1] - extents[at]), 360 - pastWest));
      if (dx * dx + dy * dy > reach * reach) return false;
      return node >= firstLeaf ? test(node - firstLeaf) : search(2 * node) || search(2 * node + 1);
    };
    return search(1);
  }

  /**
   * The first fraction from `start` to `end` at which a segment meets an item, as `meet` finds it. Only items that
   * it may pass within `metres` of are tried, each with the stretch that is near it and before the best so far,
   * and with the segment moved by whole turns round the globe to where the item is.
   */
  firstAlong(
    segment: LineSegment,
    metres: number,
    start: number,
    end: number,
    meet: (item: number, moved: LineSegment, start: number, end: number) => number,
  ): number {
    const { extents, firstLeaf } = this;
    const reach = degreesOf(metres) + SLACK;
    const furthestLat = Math.max(Math.abs(segment.yAt(start)), Math.abs(segment.yAt(end)));
    const spread =
      metres === 0 ? SLACK : Math.min(180, reach / parallelScale(Math.min(90, furthestLat + reach)));
    let best = NEVER;
    const search = (node: number, moved: LineSegment): void => {
      const at = 4 * node;
      if (extents[at] > extents[at + 1]) return;
      const west = extents[at] - spread;
      const east = extents[at + 1] + spread;
      const south = extents[at + 2] - reach;
      const north = extents[at + 3] + reach;
      const from = Math.max(start, moved.entryTo(west, east, south, north));
      const to = Math.min(end, best, moved.exitFrom(west, east, south, north));
      if (from > to || from === best) return;
      if (node >= firstLeaf) {
        best = Math.min(best, meet(node - firstLeaf, moved, from, to));
        return;
      }
      // The child that comes first along the segment goes first, since a meeting there rules out much of the other.
      const left = 8 * node;
      const lead =
        (extents[left] - extents[left + 4]) * (moved.x2 - moved.x1) +
        (extents[left + 2] - extents[left + 6]) * (moved.y2 - moved.y1);
      const nearer = 2 * node + Number(lead > 0);
      search(nearer, moved);
      search(nearer ^ 1, moved);
    };
    const firstTurn = Math.ceil((extents[4] - spread - Math.max(segment.x1, segment.x2)) / 360);
    const lastTurn = Math.floor((extents[5] + spread - Math.min(segment.x1, segment.x2)) / 360);
    for (let turn = firstTurn; turn <= lastTurn; turn++) search(1, segment.shiftedBy(360 * turn));
    return best;
  }
}
