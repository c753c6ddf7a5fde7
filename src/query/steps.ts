import type { Steps } from '../core/scheduler.js';

/** Units of work in a step. One unit is about the cost of reading a small event. */
const STEP_UNITS = 4096;
const SORTED_RUN = 256;

/** Counts work rather than time, so that a simulated run is repeatable. */
export class WorkBudget {
  /** The memory that the work holds, as it last said, for whoever runs it to count during its pauses. */
  heldBytes = 0;
  private spent = 0;

  /** Counts work where the caller cannot yield. The next `spend` answers for it. */
  charge(units: number): void {
    this.spent += units;
  }

  /** True when a step's worth has been done, and the caller should yield. */
  spend(units: number): boolean {
    this.spent += units;
    if (this.spent < STEP_UNITS) return false;
    this.spent = 0;
    return true;
  }
}

export type Order<T> = (a: T, b: T) => number;

export function* sortInSteps<T>(values: readonly T[], order: Order<T>, budget: WorkBudget): Steps<T[]> {
  if (values.length <= SORTED_RUN) {
    if (budget.spend(values.length / 2)) yield;
    return values.toSorted(order);
  }
  const half = values.length >> 1;
  const left = yield* sortInSteps(values.slice(0, half), order, budget);
  const right = yield* sortInSteps(values.slice(half), order, budget);
  return yield* mergeInSteps(left, right, order, budget);
}

/** Merges two sorted lists. */
export function* mergeInSteps<T>(
  left: readonly T[],
  right: readonly T[],
  order: Order<T>,
  budget: WorkBudget,
): Steps<T[]> {
  const merged: T[] = [];
  let l = 0;
  let r = 0;
  while (l < left.length && r < right.length) {
    merged.push(order(left[l], right[r]) <= 0 ? left[l++] : right[r++]);
    if (budget.spend(1 / 8)) yield;
  }
  return merged.concat(left.slice(l), right.slice(r));
}
