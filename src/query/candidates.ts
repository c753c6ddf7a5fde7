/** Lists the slots that a query must look at, in batches. A batch, even an empty one, is bounded work. */

import type { BBox } from 'rbush';
import type { FilterWindows } from './filter-windows.js';
import type { PlaneIndex } from './plane-index.js';
import { BATCH_ITEMS, type SlotTable } from './slot-table.js';
import type { Tile, TileNode } from './tiling.js';

const POINTS_PER_BATCH = 2048;
/** Sweeping past this many overflow points costs about as much as considering one. */
const SWEPT_PER_POINT = 16;

/** Orders and bounds a nearest or skyline search by the results so far, in the coordinates of its plane. */
export interface SearchHeuristic {
  /** Rectangles with a lower figure are searched sooner. */
  priority(rectangle: BBox): number;
  /** False if no value in the rectangle can change the answer. */
  mayImprove(minX: number, minY: number, maxX: number, maxY: number): boolean;
  /** A rectangle that holds everything promising. */
  extent(): BBox;
}

export function* everySlot(table: SlotTable): Generator<number[], void> {
  const end = table.items.length;
  for (let slot = 0; slot < end; ) {
    const slots: number[] = [];
    while (slot < end && slots.length < BATCH_ITEMS) slots.push(slot++);
    yield slots;
  }
}

/**
 * The slots of a refreshed plane that lie in the windows. Each is met once: in the sweep if it was in the
 * overflow at the start, else in its tile, which holds the place that it had then.
 */
export function* slotsIn(
  plane: PlaneIndex,
  windows: FilterWindows,
  heuristic?: SearchHeuristic,
): Generator<number[], void> {
  const { tiling } = plane;
  const overflowCount = tiling.overflow.length;
  const frontier = new Frontier();
  let slots: number[] = [];
  let seen = 0;
  const consider = (slot: number): void => {
    const x = plane.xs[slot];
    const y = plane.ys[slot];
    if (windows.meets(x, y, x, y) && (!heuristic || heuristic.mayImprove(x, y, x, y))) slots.push(slot);
  };
  // Each batch tightens the bounds, so a best-first search uses small ones.
  const enough = heuristic ? 16 : BATCH_ITEMS;
  const take = (): number[] => {
    const batch = slots;
    slots = [];
    seen = 0;
    return batch;
  };

  for (let node: TileNode | Tile | undefined = tiling.root; node; node = frontier.pop()) {
    seen += 16;
    if (!heuristic || heuristic.mayImprove(node.minX, node.minY, node.maxX, node.maxY)) {
      if ('children' in node) {
        for (const child of node.children) {
          if (windows.meets(child.minX, child.minY, child.maxX, child.maxY)) {
            frontier.push(child, heuristic?.priority(child) ?? 0);
          }
        }
      } else {
        for (let at = node.from; at < node.to; at++) {
          if (!tiling.inOverflow(tiling.order[at], overflowCount)) consider(tiling.order[at]);
        }
        seen += node.to - node.from;
      }
    }
    if (slots.length >= enough || seen >= POINTS_PER_BATCH) yield take();
  }
  for (let from = 0; from < overflowCount; from += BATCH_ITEMS) {
    const window = heuristic ? overlap(windows.extent, heuristic.extent()) : windows.extent;
    const inside = tiling.sweep(from, Math.min(overflowCount, from + BATCH_ITEMS), window);
    for (const slot of inside) consider(slot);
    seen += inside.length + BATCH_ITEMS / SWEPT_PER_POINT;
    if (slots.length >= enough || seen >= POINTS_PER_BATCH) yield take();
  }
  yield slots;
}

/** A heuristic for a plane whose dimensions are the other way round. */
export function transposed(heuristic: SearchHeuristic): SearchHeuristic {
  const flip = ({ minX, minY, maxX, maxY }: BBox): BBox => ({
    minX: minY,
    minY: minX,
    maxX: maxY,
    maxY: maxX,
  });
  return {
    priority: (rectangle) => heuristic.priority(flip(rectangle)),
    mayImprove: (minX, minY, maxX, maxY) => heuristic.mayImprove(minY, minX, maxY, maxX),
    extent: () => flip(heuristic.extent()),
  };
}

function overlap(a: BBox, b: BBox): BBox {
  return {
    minX: Math.max(a.minX, b.minX),
    minY: Math.max(a.minY, b.minY),
    maxX: Math.min(a.maxX, b.maxX),
    maxY: Math.min(a.maxY, b.maxY),
  };
}

/** The nodes still to visit: a binary heap with the lowest priority on top. */
class Frontier {
  private readonly heap: { node: TileNode | Tile; priority: number }[] = [];

  push(node: TileNode | Tile, priority: number): void {
    const { heap } = this;
    let at = heap.length;
    for (; at > 0 && heap[(at - 1) >> 1].priority > priority; at = (at - 1) >> 1)
      heap[at] = heap[(at - 1) >> 1];
    heap[at] = { node, priority };
  }

  pop(): TileNode | Tile | undefined {
    const { heap } = this;
    const last = heap.pop();
    if (last === undefined || heap.length === 0) return last?.node;
    const top = heap[0].node;
    let at = 0;
    for (let child = 1; child < heap.length; at = child, child = 2 * at + 1) {
      if (child + 1 < heap.length && heap[child + 1].priority < heap[child].priority) child++;
      if (heap[child].priority >= last.priority) break;
      heap[at] = heap[child];
    }
    heap[at] = last;
    return top;
  }
}
