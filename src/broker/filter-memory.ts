/** What subscriptions' filters take of the memory budget. */

import type { MemoryBudget } from '../core/memory-budget.js';
import type { Filter } from '../filter/box.js';
import { type FilterFootprint, footprintOf } from '../filter/footprint.js';
import { RangecastError } from '../protocol/errors.js';

/** What a view with no keys holds. */
const VIEW_BYTES = 1024;

/** A view holds its filter twice over: in its index, and in its snapshots or as the inner one of a margin. */
export function filterSize(filter: Filter, track: boolean): FilterFootprint {
  const { bytes, shared } = footprintOf(filter);
  return { bytes: track ? 2 * bytes + VIEW_BYTES : bytes, shared };
}

export function checkFilterRoom(
  memory: MemoryBudget,
  { bytes, shared }: FilterFootprint,
  replacing: boolean,
): void {
  if (bytes + memory.costOf(shared) <= (replacing ? memory.roomToGrow : memory.room)) return;
  const cause = `The broker has no room for this subscription: it holds its limit of ${memory.limit} bytes (memoryBytes).`;
  throw new RangecastError('memory_full', cause);
}

export function holdFilter(memory: MemoryBudget, { bytes, shared }: FilterFootprint): void {
  memory.add('filters', bytes);
  for (const part of shared) memory.hold('filters', part);
}

export function releaseFilter(memory: MemoryBudget, { bytes, shared }: FilterFootprint): void {
  memory.add('filters', -bytes);
  for (const part of shared) memory.release('filters', part);
}
