import type { BBox } from 'rbush';
import type { Steps } from '../core/scheduler.js';
import { RectangleTree } from './filter-windows.js';
import { kdOrder } from './kd-order.js';
import { withRoomFor } from './slot-table.js';
import { WorkBudget } from './steps.js';

const MIN_TILE_POINTS = 32;
/** Few enough for the R-tree to be loaded in one step. Tiles grow to keep to it. */
const MAX_TILES = 8192;
/** A tile with its share of the R-tree. */
const TILE_BYTES = 176;

/** Points that lay close together when the tiling was built. */
export interface Tile extends BBox {
  /** The tile's slots are `order[from]` up to, but not including, `order[to]`. */
  readonly from: number;
  readonly to: number;
}

/** A node of the R-tree, as `rbush` exports it. */
export interface TileNode extends BBox {
  readonly children: readonly (TileNode | Tile)[];
}

/**
 * An R-tree over tiles of points, rather than over points, which would cost an object per key.
 *
 * The tree never changes, so a search can pause in it. A point that moves within its tile needs
 * nothing. One that leaves it, or is new, joins `overflow`, which only grows and which searches scan.
 */
export class Tiling {
  readonly root: TileNode;
  readonly overflow: number[] = [];
  /** The x and y of each overflow slot, side by side, so that a sweep reads memory in order. */
  private points = new Float64Array(0);

  constructor(
    readonly order = new Int32Array(0),
    private readonly tiles: readonly Tile[] = [],
    /** By slot: n > 0 for `tiles[n - 1]`, n < 0 for `overflow[-n - 1]`, 0 for neither. */
    private places = new Int32Array(0),
  ) {
    this.root = new RectangleTree<Tile>().load(tiles).toJSON();
  }

  get bytes(): number {
    const { order, places, points, overflow, tiles } = this;
    const arrays = order.buffer.byteLength + places.byteLength + points.byteLength;
    return arrays + 8 * overflow.length + TILE_BYTES * tiles.length;
  }

  /** Tiles the points that have coordinates. The columns must not change meanwhile. */
  static *build(xs: Float64Array, ys: Float64Array, dimensions: number): Steps<Tiling> {
    const budget = new WorkBudget();
    const slots = new Int32Array(xs.length);
    let count = 0;
    for (let slot = 0; slot < xs.length; slot++) {
      if (!Number.isNaN(xs[slot])) slots[count++] = slot;
      if (budget.spend(1 / 64)) yield;
    }
    const order = slots.subarray(0, count);
    const size = Math.max(MIN_TILE_POINTS, Math.ceil(count / MAX_TILES));
    yield* kdOrder(order, [xs, ys].slice(0, dimensions), size, budget);

    const tiles: Tile[] = [];
    const places = new Int32Array(xs.length);
    for (let from = 0; from < count; from += size) {
      const to = Math.min(count, from + size);
      const tile = { minX: Infinity, minY: Infinity, maxX: -Infinity, maxY: -Infinity, from, to };
      tiles.push(tile);
      for (let at = from; at < to; at++) {
        const slot = order[at];
        tile.minX = Math.min(tile.minX, xs[slot]);
        tile.minY = Math.min(tile.minY, ys[slot]);
        tile.maxX = Math.max(tile.maxX, xs[slot]);
        tile.maxY = Math.max(tile.maxY, ys[slot]);
        places[slot] = tiles.length;
      }
      if (budget.spend(size / 16)) yield;
    }
    return new Tiling(order, tiles, places);
  }

  /** Makes sure that searches which start from now on find a slot at this point. */
  place(slot: number, x: number, y: number): void {
    if (Number.isNaN(x)) return;
    if (slot >= this.places.length) this.places = withRoomFor(this.places, slot);
    const place = this.places[slot];
    if (place > 0) {
      const tile = this.tiles[place - 1];
      if (x >= tile.minX && x <= tile.maxX && y >= tile.minY && y <= tile.maxY) return;
    }
    if (place >= 0) this.places[slot] = -this.overflow.push(slot);
    const at = 2 * (-this.places[slot] - 1);
    if (at + 1 >= this.points.length) this.points = withRoomFor(this.points, at + 1);
    this.points[at] = x;
    this.points[at + 1] = y;
  }

  /** The slots from `overflow[from]` up to `overflow[to]` that were last placed inside a window. */
  sweep(from: number, to: number, { minX, minY, maxX, maxY }: BBox): number[] {
    const { points, overflow } = this;
    const slots: number[] = [];
    for (let at = from; at < to; at++) {
      const x = points[2 * at];
      const y = points[2 * at + 1];
      // One branch, which is seldom taken, is quicker than four that cannot be predicted.
      if (+(x >= minX) & +(x <= maxX) & +(y >= minY) & +(y <= maxY)) slots.push(overflow[at]);
    }
    return slots;
  }

  /** Whether a slot is among the first `count` of the overflow. */
  inOverflow(slot: number, count: number): boolean {
    const place = this.places[slot];
    return place < 0 && -place <= count;
  }
}
