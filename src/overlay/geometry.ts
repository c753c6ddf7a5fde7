import { incircle, orient2d } from 'robust-predicates';
import { type Peer, type Point, samePoint } from './peer.js';

/** A computed squared distance is off by less than this share of itself. */
const ROUNDING = 4 * Number.EPSILON;
/** Below this, squares may have lost digits to underflow. */
const UNDERFLOW = 1e-300;

export function squaredDistance(a: Point, b: Point): number {
  const dx = a[0] - b[0];
  const dy = a[1] - b[1];
  return dx * dx + dy * dy;
}

/**
 * Negative when `a` is nearer to the target than `b`, exactly. A tie goes to the lower x, then the
 * lower y, as if the target had been nudged off every bisector. Brokers on a circle around the target
 * then have one local minimum; an order by id would give them several.
 */
export function compareDistance(a: Point, b: Point, target: Point): number {
  const toA = squaredDistance(a, target);
  const toB = squaredDistance(b, target);
  if (Math.abs(toA - toB) > ROUNDING * (toA + toB) + UNDERFLOW) return toA - toB;
  if (samePoint(a, b)) return 0;
  return exactDifference(a, b, target) || a[0] - b[0] || a[1] - b[1];
}

/** The sign of |a − target|² − |b − target|², in integers. */
function exactDifference(a: Point, b: Point, target: Point): number {
  const fractions = [...a, ...b, ...target].map(asFraction);
  const scale = Math.max(...fractions.map(({ shift }) => shift));
  const [ax, ay, bx, by, x, y] = fractions.map(({ whole, shift }) => whole << BigInt(scale - shift));
  return Math.sign(Number((ax - x) ** 2n + (ay - y) ** 2n - (bx - x) ** 2n - (by - y) ** 2n));
}

/** A finite number as `whole / 2 ** shift`. */
function asFraction(value: number): { whole: bigint; shift: number } {
  let scaled = value;
  let shift = 0;
  for (; Number.isFinite(scaled) && !Number.isInteger(scaled); shift += 16) scaled *= 2 ** 16;
  return { whole: BigInt(scaled), shift };
}

/** Positive when `c` lies to the left of the line from `a` to `b`. */
const side = (a: Point, b: Point, c: Point): number => -orient2d(a[0], a[1], b[0], b[1], c[0], c[1]);

/**
 * The candidates whose Voronoi cells share an edge of positive length with that of `center`, in
 * counter-clockwise order. Candidates at the centre itself are left out.
 *
 * The nearest candidate is always one of them, and each gives the next, so the cost is the number
 * of candidates times the number of neighbours.
 */
export function delaunayNeighbors(center: Point, candidates: readonly Peer[]): Peer[] {
  const others = candidates.filter(({ point }) => !samePoint(point, center));
  const first = nearest(center, others);
  if (!first) return [];
  const ring = [first];
  let next = following(center, first.point, others, 1);
  for (; next && !ring.includes(next); next = following(center, next.point, others, 1)) ring.push(next);
  if (next) return ring;

  // The centre is on the hull, so the rest of the fan lies the other way round.
  next = following(center, first.point, others, -1);
  for (; next && !ring.includes(next); next = following(center, next.point, others, -1)) ring.unshift(next);
  if (ring.length > 1) return ring;

  // Everything is on one line.
  const beyond = others.filter(({ point }) => !sameQuadrant(center, point, first.point));
  const opposite = nearest(center, beyond);
  return opposite ? [first, opposite] : ring;
}

function sameQuadrant(center: Point, a: Point, b: Point): boolean {
  return a[0] > center[0] === b[0] > center[0] && a[1] > center[1] === b[1] > center[1];
}

/** The first of `peers` in the order of `compareDistance`. */
export function nearest(target: Point, peers: readonly Peer[]): Peer | undefined {
  let best: Peer | undefined;
  for (const peer of peers) if (!best || compareDistance(peer.point, best.point, target) < 0) best = peer;
  return best;
}

/** The neighbour after `from`, turning left (1) or right (−1): it closes an empty circle with both. */
function following(center: Point, from: Point, others: readonly Peer[], turn: 1 | -1): Peer | undefined {
  let best: Peer | undefined;
  for (const peer of others) {
    const { point } = peer;
    if (point === from || turn * side(center, from, point) <= 0) continue;
    if (best) {
      const held = best.point;
      const inside =
        turn * incircle(center[0], center[1], from[0], from[1], held[0], held[1], point[0], point[1]);
      // Of several on one circle, only the last shares more than a corner with the centre's cell.
      if (inside < 0 || (inside === 0 && turn * side(center, held, point) <= 0)) continue;
    }
    best = peer;
  }
  return best;
}
