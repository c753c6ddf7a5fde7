import { orient2d } from 'robust-predicates';
import { ExtentTree } from './extent-tree.js';
import { type LineSegment, NEVER } from './line-segment.js';
import { distanceMetres, type Extent, parallelScale, shortWay } from './sphere.js';

/** Edges in one leaf of the tree. */
const LEAF_EDGES = 8;
/** The objects of a path, beside the numbers in its arrays. */
const PATH_BYTES = 768;

/** Bits of what a ray finds: it crosses an odd number of edges, or it starts on one. */
const ODD = 1;
const ON_EDGE = 2;

export type RingSide = 'inside' | 'edge' | 'outside';

/** Straight edges on the plane of longitude and latitude, indexed so that a test reads only those nearby. */
export class Path {
  private readonly tree: ExtentTree;

  /** Longitude and latitude in turn, of two or more vertices. Longitudes may run past ±180. */
  constructor(readonly coordinates: Float64Array) {
    const leaves = Math.ceil((coordinates.length / 2 - 1) / LEAF_EDGES);
    this.tree = new ExtentTree(leaves, (leaf) =>
      coordinates.subarray(this.startOf(leaf), this.startOf(leaf + 1) + 2),
    );
  }

  get extent(): Extent {
    const { extents } = this.tree;
    return [extents[4], extents[5], extents[6], extents[7]];
  }

  /** The memory that it takes, at most. */
  get bytes(): number {
    return PATH_BYTES + this.coordinates.byteLength + this.tree.extents.byteLength;
  }

  /** For a closed path, by the even-odd rule. Exact. */
  sideOf(x: number, y: number): RingSide {
    const found = this.castRay(1, 0, this.tree.firstLeaf, x, y);
    return found & ON_EDGE ? 'edge' : found & ODD ? 'inside' : 'outside';
  }

  passesNear(lon: number, lat: number, metres: number): boolean {
    const scale = parallelScale(lat);
    return this.tree.someNear(lon, lat, metres, (leaf) => {
      for (let at = this.startOf(leaf), end = this.startOf(leaf + 1); at < end; at += 2)
        if (this.distanceToEdge(at, lon, lat, scale) <= metres) return true;
      return false;
    });
  }

  /** The first fraction from `start` to `end` at which a segment is on an edge, or within `metres` of one. */
  firstNear(segment: LineSegment, metres: number, start: number, end: number): number {
    const { coordinates: xy } = this;
    return this.tree.firstAlong(segment, metres, start, end, (leaf, moved, from, to) => {
      let best = NEVER;
      for (let at = this.startOf(leaf), last = this.startOf(leaf + 1); at < last; at += 2) {
        best = Math.min(best, moved.firstOnEdge(xy[at], xy[at + 1], xy[at + 2], xy[at + 3], from, to));
        if (metres === 0) continue;
        const distance = (lon: number, lat: number): number =>
          this.distanceToEdge(at, lon, lat, parallelScale(lat));
        best = Math.min(best, moved.firstWithin(metres, distance, from, Math.min(to, best)));
      }
      return best;
    });
  }

  /** The edge's nearest point is found on a plane that is true to scale at the position. */
  private distanceToEdge(at: number, lon: number, lat: number, scale: number): number {
    const { coordinates } = this;
    const lon1 = coordinates[at];
    const lat1 = coordinates[at + 1];
    const lon2 = coordinates[at + 2];
    const dx = (lon2 - lon1) * scale;
    const dy = coordinates[at + 3] - lat1;
    const x = shortWay(lon - (lon1 + lon2) / 2) * scale + dx / 2;
    const along = Math.max(0, Math.min(1, (x * dx + (lat - lat1) * dy) / (dx * dx + dy * dy) || 0));
    return distanceMetres(lon, lat, lon1 + along * (lon2 - lon1), lat1 + along * dy);
  }

  /** Where a leaf's first vertex is in the coordinates. Past the last leaf, where the last vertex is. */
  private startOf(leaf: number): number {
    return Math.min(2 * LEAF_EDGES * leaf, this.coordinates.length - 2);
  }

  /** What a ray due east finds among the edges of a node, which spans `leaves` leaves from `first`. */
  private castRay(node: number, first: number, leaves: number, x: number, y: number): number {
    const { extents } = this.tree;
    const at = 4 * node;
    if (y < extents[at + 2] || y > extents[at + 3] || x > extents[at + 1]) return 0;
    const start = this.startOf(first);
    const end = this.startOf(first + leaves);
    // A chain that lies wholly east crosses the ray an odd number of times just if its ends lie on either side.
    if (x < extents[at]) return this.coordinates[start + 1] > y === this.coordinates[end + 1] > y ? 0 : ODD;
    if (leaves === 1) return this.castRayAtEdges(start, end, x, y);
    const half = leaves >> 1;
    const left = this.castRay(2 * node, first, half, x, y);
    const right = this.castRay(2 * node + 1, first + half, half, x, y);
    return (left | right) & ON_EDGE ? ON_EDGE : left ^ right;
  }

  private castRayAtEdges(start: number, end: number, x: number, y: number): number {
    const { coordinates } = this;
    let found = 0;
    for (let at = start; at < end; at += 2) {
      const x1 = coordinates[at];
      const y1 = coordinates[at + 1];
      const x2 = coordinates[at + 2];
      const y2 = coordinates[at + 3];
      if ((y1 < y && y2 < y) || (y1 > y && y2 > y) || (x1 < x && x2 < x)) continue;
      const spans = y1 > y !== y2 > y;
      if (x1 > x && x2 > x) {
        if (spans) found ^= ODD;
        continue;
      }
      const turn = orient2d(x1, y1, x2, y2, x, y);
      if (turn === 0) return ON_EDGE;
      if (spans && turn < 0 === y2 > y1) found ^= ODD;
    }
    return found;
  }
}
