/** Lists the slots that a query must look at, in batches. A batch, even an empty one, is bounded work. */

import type { BBox } from 'rbush';
import type { Plane } from './plane.js';
import type { Region } from './region.js';
import { BATCH_ITEMS, type SlotTable } from './slot-table.js';
import type { Branch, Tile } from './tiling.js';

const POINTS_PER_BATCH = 2048;
/** Sweeping past this many loose points costs about as much as considering one. */
const SWEPT_PER_POINT = 16;

/** What a nearest or skyline search has learnt so far, in the coordinates of its plane. */
export interface Guide {
  /** Rectangles with a lower figure are searched sooner. */
  priority(rectangle: BBox): number;
  /** False if no value in the rectangle can change the answer. */
  promising(minX: number, minY: number, maxX: number, maxY: number): boolean;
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
 * The slots of a refreshed plane that lie in a region. Each is met once: in the sweep if it was loose
 * at the start, else in its tile, which holds the place that it had then.
 */
export function* slotsIn(plane: Plane, region: Region, guide?: Guide): Generator<number[], void> {
  const { tiling } = plane;
  const looseCount = tiling.loose.length;
  const frontier = new Frontier();
  let slots: number[] = [];
  let seen = 0;
  const consider = (slot: number): void => {
    const x = plane.xs[slot];
    const y = plane.ys[slot];
    if (region.meets(x, y, x, y) && (!guide || guide.promising(x, y, x, y))) slots.push(slot);
  };
  // A guide learns from each batch, so it gets them early.
  const enough = guide ? 16 : BATCH_ITEMS;
  const take = (): number[] => {
    const batch = slots;
    slots = [];
    seen = 0;
    return batch;
  };

  for (let node: Branch | Tile | undefined = tiling.root; node; node = frontier.pop()) {
    seen += 16;
    if (!guide || guide.promising(node.minX, node.minY, node.maxX, node.maxY)) {
      if ('children' in node) {
        for (const child of node.children) {
          if (region.meets(child.minX, child.minY, child.maxX, child.maxY)) {
            frontier.push(child, guide?.priority(child) ?? 0);
          }
        }
      } else {
        for (let at = node.from; at < node.to; at++) {
          if (!tiling.isLoose(tiling.order[at], looseCount)) consider(tiling.order[at]);
        }
        seen += node.to - node.from;
      }
    }
    if (slots.length >= enough || seen >= POINTS_PER_BATCH) yield take();
  }
  for (let from = 0; from < looseCount; from += BATCH_ITEMS) {
    const window = guide ? overlap(region.extent, guide.extent()) : region.extent;
    const inside = tiling.sweep(from, Math.min(looseCount, from + BATCH_ITEMS), window);
    for (const slot of inside) consider(slot);
    seen += inside.length + BATCH_ITEMS / SWEPT_PER_POINT;
    if (slots.length >= enough || seen >= POINTS_PER_BATCH) yield take();
  }
  yield slots;
}

/** A guide for a plane whose dimensions are the other way round. */
export function transposed(guide: Guide): Guide {
  const flip = ({ minX, minY, maxX, maxY }: BBox): BBox => ({
    minX: minY,
    minY: minX,
    maxX: maxY,
    maxY: maxX,
  });
  return {
    priority: (rectangle) => guide.priority(flip(rectangle)),
    promising: (minX, minY, maxX, maxY) => guide.promising(minY, minX, maxY, maxX),
    extent: () => flip(guide.extent()),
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
  private readonly heap: { node: Branch | Tile; priority: number }[] = [];

  push(node: Branch | Tile, priority: number): void {
    const { heap } = this;
    let at = heap.length;
    for (; at > 0 && heap[(at - 1) >> 1].priority > priority; at = (at - 1) >> 1)
      heap[at] = heap[(at - 1) >> 1];
    heap[at] = { node, priority };
  }

  pop(): Branch | Tile | undefined {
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
