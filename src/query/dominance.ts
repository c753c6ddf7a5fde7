/** One point dominates another if it is nowhere higher and somewhere lower. So equal points both stay. */

import type { Steps } from '../core/scheduler.js';
import { kdOrder } from './kd-order.js';
import type { ResultRow } from './partial-result.js';
import type { WorkBudget } from './steps.js';

const LEAF = 4;
const COMPARISONS_PER_UNIT = 48;

/** A k-d tree that finds whether any of its points dominates a given one, without trying them all. */
export class DominanceTree {
  private visits = 0;

  private constructor(
    private readonly width: number,
    /** A power of two. Node 1 is the root, node n has the children 2n and 2n + 1, and point i is node `base + i`. */
    private readonly base: number,
    /** For each node, the lowest value under it in each attribute. */
    private readonly corners: Float64Array,
  ) {}

  static *build(rows: readonly ResultRow[], width: number, budget: WorkBudget): Steps<DominanceTree> {
    const columns = Array.from({ length: width }, () => new Float64Array(rows.length));
    const order = new Int32Array(rows.length);
    for (let at = 0; at < rows.length; at++) {
      const { rank = [] } = rows[at];
      for (let axis = 0; axis < width; axis++) columns[axis][at] = rank[axis];
      order[at] = at;
      if (budget.spend(width / 16)) yield;
    }
    yield* kdOrder(order, columns, LEAF, budget);

    let base = 1;
    while (base < rows.length) base *= 2;
    const corners = new Float64Array(2 * base * width).fill(Infinity);
    for (let node = base + rows.length - 1; node >= 1; node--) {
      for (let axis = 0; axis < width; axis++) {
        corners[node * width + axis] =
          node >= base
            ? columns[axis][order[node - base]]
            : Math.min(corners[2 * node * width + axis], corners[(2 * node + 1) * width + axis]);
      }
      if (budget.spend(width / 32)) yield;
    }
    return new DominanceTree(width, base, corners);
  }

  /** If a node's corner does not dominate the point, nothing under it does. */
  dominates(point: readonly number[], node = 1): boolean {
    const { width, corners } = this;
    this.visits++;
    let lower = false;
    for (let axis = 0; axis < width; axis++) {
      const corner = corners[node * width + axis];
      if (corner > point[axis]) return false;
      if (corner < point[axis]) lower = true;
    }
    return (
      lower && (node >= this.base || this.dominates(point, 2 * node) || this.dominates(point, 2 * node + 1))
    );
  }

  /** The work done by `dominates` since the last call, in units of `WorkBudget`. */
  takeCost(): number {
    const cost = (this.visits * this.width) / COMPARISONS_PER_UNIT;
    this.visits = 0;
    return cost;
  }
}

/** The rows whose rank no other row's dominates. */
export function* undominated(
  rows: readonly ResultRow[],
  width: number,
  budget: WorkBudget,
): Steps<ResultRow[]> {
  const kdTree = yield* DominanceTree.build(rows, width, budget);
  const kept: ResultRow[] = [];
  for (const row of rows) {
    if (!kdTree.dominates(row.rank ?? [])) kept.push(row);
    if (budget.spend(kdTree.takeCost())) yield;
  }
  return kept;
}
