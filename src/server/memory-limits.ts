/** The default of `memoryBytes`, and the defaults that follow from it. */

import { totalmem } from 'node:os';
import { getHeapStatistics } from 'node:v8';

/** The rest is for code, for what is too small to count, and for the collector to work in. */
const HEAP_SHARE = 0.75;
/** A process takes up to twice what it holds. */
const CONTAINER_SHARE = 0.5;

/** These limits are at most such a share of the budget, unless they are set. */
const SHARES = {
  valueBytes: 0.6,
  logBytes: 1 / 4,
  pendingBytes: 1 / 8,
  uploadBytes: 1 / 10,
  cacheBytes: 1 / 12,
  linkBytes: 1 / 256,
};

export interface Machine {
  heapBytes: number;
  /** The container's limit, or else the machine's memory. */
  memoryBytes: number;
}

function thisMachine(): Machine {
  const memoryBytes = Math.min(process.constrainedMemory() || Number.POSITIVE_INFINITY, totalmem());
  return { heapBytes: getHeapStatistics().heap_size_limit, memoryBytes };
}

/** @param processes How many brokers share the container. */
export function defaultBudget(processes = 1, { heapBytes, memoryBytes } = thisMachine()): number {
  return Math.floor(Math.min(HEAP_SHARE * heapBytes, (CONTAINER_SHARE * memoryBytes) / processes));
}

/** `limits` with each that was not `given` fitted to the budget. */
export function fitLimits<T extends Record<keyof typeof SHARES | 'memoryBytes' | 'frameBytes', number>>(
  limits: T,
  given: Partial<T> = {},
  budget = defaultBudget(),
): T {
  const fitted = { ...limits, memoryBytes: given.memoryBytes ?? budget };
  for (const name of Object.keys(SHARES) as (keyof typeof SHARES)[]) {
    // One body of the largest size must fit.
    const least = name === 'uploadBytes' ? limits.frameBytes : 1;
    const share = Math.max(least, Math.floor(SHARES[name] * fitted.memoryBytes));
    if (given[name] === undefined) Object.assign(fitted, { [name]: Math.min(limits[name], share) });
  }
  return fitted;
}
