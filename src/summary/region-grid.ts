import type { Axis } from '../filter/box.js';
import type { EventBlock } from '../match/event-block.js';
import { axisIndex, type Region } from './region.js';

/** What the grid can say of an event. */
const OUTSIDE = 2;
const INSIDE = 1;
const UNDECIDED = 0;

/** A cell holds 0, or the slot of a region that touches it, with this bit if there are others. */
const SHARED = 0x8000;
const CELLS_PER_REGION = 128;
/** Bits of a cell's number along each axis. */
const MIN_ORDER = 5;
const MAX_ORDER = 9;
/** Cells along the side of a typical region. */
const CELLS_PER_SIDE = 3;

/**
 * Decides most events with one look-up, where all regions bound the same two axes, as viewports do. The cells
 * wrap around in both directions, so the grid needs no extent: places that share a cell only leave more undecided.
 */
export class RegionGrid {
  /** False once a region lacks an axis, or regions have covered the grid many times over. */
  usable = true;
  private readonly order: number;
  /** Cells for each unit of the two axes. */
  private readonly scales: number[];
  private readonly cells: Uint16Array;
  private work = 0;
  private readonly slots = new Map<Region, number>();
  /** By slot: left, right, bottom and top. Slot 0 and those of removed regions hold nothing. */
  private readonly rectangles = [0, -1, 0, -1];
  /** By slot: the rectangle is all that the region asks. */
  private readonly exact = [false];

  private constructor(
    private readonly axes: readonly Axis[],
    regions: readonly Region[],
  ) {
    const order = Math.ceil(Math.log2(CELLS_PER_REGION * regions.length) / 2);
    this.order = Math.min(MAX_ORDER, Math.max(MIN_ORDER, order));
    this.cells = new Uint16Array(4 ** this.order);
    this.scales = axes.map((axis) => {
      const widths = Float64Array.from(regions, (region) => widthOf(region, axis)).sort();
      const scale = CELLS_PER_SIDE / widths[widths.length >> 1];
      return scale > 0 && Number.isFinite(scale) ? scale : 1;
    });
    for (const region of regions) this.add(region);
  }

  /** Nothing unless the first region has both ends on two axes. */
  static of(regions: readonly Region[]): RegionGrid | undefined {
    const [first] = regions;
    const axes = first?.axes.filter((axis) => Number.isFinite(widthOf(first, axis))) ?? [];
    return axes.length < 2 ? undefined : new RegionGrid(axes.slice(0, 2), regions);
  }

  add(region: Region): void {
    if (!this.usable) return;
    const { cells, order, scales } = this;
    const [x, y] = this.axes.map((axis) => axisIndex(region, axis, 0));
    const slot = this.exact.length;
    this.usable = x >= 0 && y >= 0 && slot < SHARED && this.work < 8 * cells.length;
    if (!this.usable) return;
    const [left, right, bottom, top] = [2 * x, 2 * x + 1, 2 * y, 2 * y + 1].map((i) => region.bounds[i]);
    this.slots.set(region, slot);
    this.rectangles.push(left, right, bottom, top);
    this.exact.push(region.axes.length === 2 && region.sets.length === 0);
    const mask = (1 << order) - 1;
    const [firstColumn, columns] = span(left * scales[0], right * scales[0], mask);
    const [firstRow, rows] = span(bottom * scales[1], top * scales[1], mask);
    this.work += columns * rows;
    for (let row = 0; row < rows; row++) {
      for (let column = 0; column < columns; column++) {
        const at = (((firstRow + row) & mask) << order) | ((firstColumn + column) & mask);
        // A region whose edge crosses the cell says less about it than one that is there already may.
        const inner = row > 0 && row < rows - 1 && column > 0 && column < columns - 1;
        const other = cells[at] & ~SHARED;
        const alone = cells[at] < SHARED && !(this.rectangles[4 * other] <= this.rectangles[4 * other + 1]);
        cells[at] = alone ? slot : SHARED | (inner ? slot : other);
      }
    }
  }

  remove(region: Region): void {
    const slot = this.slots.get(region);
    if (slot === undefined) return;
    this.slots.delete(region);
    this.rectangles[4 * slot] = Number.NaN;
  }

  /**
   * Writes into `verdicts` for each event: 1 if it is marked or inside a region, `OUTSIDE` if it is in none,
   * and otherwise 0. Returns how many are undecided.
   */
  decide(block: EventBlock, marks: Uint8Array, verdicts: Uint8Array): number {
    const { cells, order, rectangles, exact } = this;
    const [xs, ys] = block.numbers(this.axes);
    const [xScale, yScale] = this.scales;
    const mask = (1 << order) - 1;
    let undecided = 0;
    for (let row = 0; row < block.count; row++) {
      const x = xs[row];
      const y = ys[row];
      const cell = cells[((Math.floor(y * yScale) & mask) << order) | (Math.floor(x * xScale) & mask)];
      let verdict = OUTSIDE;
      if (marks[row] === 1) verdict = INSIDE;
      else if (cell !== 0) {
        const slot = cell & ~SHARED;
        const at = 4 * slot;
        if (
          x >= rectangles[at] &&
          x <= rectangles[at + 1] &&
          y >= rectangles[at + 2] &&
          y <= rectangles[at + 3]
        )
          verdict = exact[slot] ? INSIDE : UNDECIDED;
        else if (cell !== slot) verdict = UNDECIDED;
        if (verdict === UNDECIDED) undecided++;
      }
      verdicts[row] = verdict;
    }
    return undecided;
  }
}

function widthOf(region: Region, axis: Axis): number {
  const i = axisIndex(region, axis, 0);
  return i < 0 ? Number.POSITIVE_INFINITY : region.bounds[2 * i + 1] - region.bounds[2 * i];
}

/** The first cell of a range that is measured in cells, and how many it touches. */
function span(low: number, high: number, mask: number): [first: number, count: number] {
  const count = Math.floor(high) - Math.floor(low) + 1;
  return [Math.floor(low) & mask, count <= mask ? count : mask + 1];
}
