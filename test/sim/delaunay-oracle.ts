/** A global Delaunay computation in exact integers. It shares no code and no method with the product. */

export interface Site {
  id: string;
  point: readonly [number, number];
}

interface Exact {
  id: string;
  x: bigint;
  y: bigint;
}

/** `top / bottom` with `bottom > 0`. */
type Ratio = { top: bigint; bottom: bigint };

const less = (a: Ratio, b: Ratio) => a.top * b.bottom < b.top * a.bottom;

function toIntegers(sites: readonly Site[]): Exact[] {
  let scale = 1;
  for (const { point } of sites)
    for (const value of point) while (!Number.isInteger(value * scale)) scale *= 2;
  return sites.map(({ id, point }) => ({ id, x: BigInt(point[0] * scale), y: BigInt(point[1] * scale) }));
}

/**
 * The definition itself: some stretch of the bisector of `a` and `b` is nearer to them than to any
 * other site. Each other site cuts off one end of the bisector, or all of it, or nothing.
 */
function shareAnEdge(a: Exact, b: Exact, others: readonly Exact[]): boolean {
  let low: Ratio | undefined;
  let high: Ratio | undefined;
  for (const c of others) {
    if (c === a || c === b) continue;
    const top = (c.x - a.x) * (c.x - b.x) + (c.y - a.y) * (c.y - b.y);
    const slope = (b.x - a.x) * (c.y - a.y) - (b.y - a.y) * (c.x - a.x);
    if (slope === 0n) {
      if (top < 0n) return false;
    } else if (slope > 0n) {
      const cut = { top, bottom: slope };
      if (!high || less(cut, high)) high = cut;
    } else {
      const cut = { top: -top, bottom: -slope };
      if (!low || less(low, cut)) low = cut;
    }
    if (low && high && !less(low, high)) return false;
  }
  return true;
}

/**
 * A cheap proof, in floating point with a wide margin, that `b` is no neighbour of `a`: it lies
 * behind two other sites. It only saves time; whatever it lets through gets the exact test.
 */
function clearlyHidden(a: Site, b: Site, near: readonly Site[]): boolean {
  const bx = b.point[0] - a.point[0];
  const by = b.point[1] - a.point[1];
  let low = Number.NEGATIVE_INFINITY;
  let high = Number.POSITIVE_INFINITY;
  for (const { point } of near) {
    const cx = point[0] - a.point[0];
    const cy = point[1] - a.point[1];
    const slope = bx * cy - by * cx;
    if (Math.abs(slope) <= 1e-4 * (Math.abs(bx * cy) + Math.abs(by * cx))) continue;
    const cut = (cx * (point[0] - b.point[0]) + cy * (point[1] - b.point[1])) / slope;
    const size = Math.abs(cx * (point[0] - b.point[0])) + Math.abs(cy * (point[1] - b.point[1]));
    const margin = (1e-6 * size) / Math.abs(slope);
    if (slope > 0) high = Math.min(high, cut + margin);
    else low = Math.max(low, cut - margin);
    if (low > high) return true;
  }
  return false;
}

function nearestSites(center: Site, sites: readonly Site[], count: number): Site[] {
  const best: { site: Site; distance: number }[] = [];
  for (const site of sites) {
    const distance = (site.point[0] - center.point[0]) ** 2 + (site.point[1] - center.point[1]) ** 2;
    if (best.length === count && distance >= best[count - 1].distance) continue;
    best.splice(best.findLastIndex((held) => held.distance < distance) + 1, 0, { site, distance });
    if (best.length > count) best.pop();
  }
  return best.map(({ site }) => site);
}

/** For each site, those whose Voronoi cells share an edge of positive length with its own. */
export function delaunayGraph(sites: readonly Site[]): Map<string, Set<string>> {
  if (new Set(sites.map(({ point }) => `${point}`)).size < sites.length) {
    throw new Error('Two sites have the same point.');
  }
  const exact = toIntegers(sites);
  const graph = new Map(sites.map(({ id }) => [id, new Set<string>()]));
  sites.forEach((a, i) => {
    const near = nearestSites(a, sites, 24);
    // A true neighbour is never hidden, and the true neighbours alone decide the cell.
    const visible = exact.filter((_, j) => j !== i && !clearlyHidden(a, sites[j], near));
    for (const b of visible) if (shareAnEdge(exact[i], b, visible)) graph.get(a.id)?.add(b.id);
  });
  return graph;
}

export interface View {
  self: Site;
  neighbors: readonly { id: string }[];
}

/** Lee and Lam §3.5: correct entries less wrong ones, over twice the edges. 1 means exactly right. */
export function accuracy(
  views: readonly View[],
  graph = delaunayGraph(views.map(({ self }) => self)),
): number {
  let score = 0;
  let entries = 0;
  for (const { self, neighbors } of views) {
    const truth = graph.get(self.id);
    entries += truth?.size ?? 0;
    for (const id of new Set(neighbors.map((neighbor) => neighbor.id))) score += truth?.has(id) ? 1 : -1;
  }
  return entries === 0 ? 1 + score : score / entries;
}
