import type { Steps } from '../core/scheduler.js';
import type { WorkBudget } from './steps.js';

const SWAPS_PER_STEP = 16_384;
const VISITS_PER_UNIT = 40;

/**
 * Arranges `order`, a list of row numbers in `columns`, as the leaves of a k-d tree: each run of `leaf`
 * rows is close together, and so is each aligned group of 2, 4, 8… runs. No value may be NaN.
 */
export function* kdOrder(
  order: Int32Array,
  columns: readonly Float64Array[],
  leaf: number,
  budget: WorkBudget,
): Steps {
  const stack = [{ from: 0, to: order.length, depth: 0 }];
  const ends = { low: 0, high: 0 };
  let seed = 1;
  for (let part = stack.pop(); part; part = stack.pop()) {
    const { from, to, depth } = part;
    if (to - from <= leaf) continue;
    let width = leaf;
    while (2 * width < to - from) width *= 2;
    const split = from + width;
    const column = columns[depth % columns.length];

    // Quickselect. Scattered pivots keep it linear on sorted or periodic input.
    for (let left = from, right = to - 1; left < right; ) {
      seed = (seed * 48_271) % 0x7fffffff;
      const pivot = column[order[left + (seed % (right - left + 1))]];
      ends.low = left;
      ends.high = right;
      while (ends.low <= ends.high) {
        if (budget.spend(partitionStep(order, column, pivot, ends) / VISITS_PER_UNIT)) yield;
      }
      if (ends.high < split) left = ends.low;
      if (split < ends.low) right = ends.high;
    }
    stack.push({ from, to: split, depth: depth + 1 }, { from: split, to, depth: depth + 1 });
  }
}

/** Part of one Hoare partition: moves the ends towards each other, and returns how far. */
function partitionStep(
  order: Int32Array,
  column: Float64Array,
  pivot: number,
  ends: { low: number; high: number },
): number {
  let { low, high } = ends;
  const before = high - low;
  for (let swaps = 0; low <= high && swaps < SWAPS_PER_STEP; swaps++) {
    while (column[order[low]] < pivot) low++;
    while (column[order[high]] > pivot) high--;
    if (low > high) break;
    const row = order[low];
    order[low++] = order[high];
    order[high--] = row;
  }
  ends.low = low;
  ends.high = high;
  return before - (high - low);
}
