import { compareDistance, nearest } from './geometry.js';
import type { Peer, Point } from './peer.js';

/** A strict total order, nearest to the target first: by exact distance, then x, then y, then id. */
export function byDistance(target: Point): (a: Peer, b: Peer) => number {
  return (a, b) => compareToTarget(a, b, target);
}

function compareToTarget(a: Peer, b: Peer, target: Point): number {
  return compareDistance(a.point, b.point, target) || Number(a.id > b.id) - Number(a.id < b.id);
}

/** The neighbour nearest to the target, or undefined when `self` is nearer than all of them. */
export function nextHop(self: Peer, neighbors: readonly Peer[], target: Point): Peer | undefined {
  const best = nearest(target, neighbors);
  return best && compareToTarget(best, self, target) < 0 ? best : undefined;
}

/**
 * Greedy reverse path broadcast (Lee and Lam §2.2): the neighbours whose next hop toward the origin
 * may be `self`. Those are the ones further out, less those known to have a neighbour nearer than us.
 *
 * The paper infers that neighbour from a triangle in the local triangulation. Seen from one corner,
 * a square looks like a triangle too, and it has no diagonal; so only a link that the neighbour has
 * reported counts (`Peer.mutual`).
 */
export function broadcastTargets(self: Peer, neighbors: readonly Peer[], origin: Point): Peer[] {
  const order = byDistance(origin);
  const nearerThanSelf = (point: Point): boolean => compareDistance(point, self.point, origin) < 0;
  return neighbors.filter((neighbor) => order(self, neighbor) < 0 && !neighbor.mutual?.some(nearerThanSelf));
}
