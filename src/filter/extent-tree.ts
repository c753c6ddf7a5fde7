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
}
