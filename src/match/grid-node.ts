import { newFloats } from './slab.js';

/** Entries laid end to end, `stride` numbers each: low and high for each dimension, then a tag. */
export type Entries = Float64Array;

/** Where a leaf's block is: its page, then its offset there in float64. */
export type Leaf = number;

/** In place of a leaf, where there are no entries. */
export const NONE = -1;

export type Node = GridNode | Leaf;

/** How a node assigns entries to its children. */
export interface Grid {
  readonly dimension: number;
  /** An entry goes in the cell of its low end, of its high end, or of its tag's hash. */
  readonly by: 'low' | 'high' | 'tag';
  readonly origin: number;
  /** Cells per unit. */
  readonly scale: number;
  readonly cells: number;
  /** How many further cells an entry may reach into. Wider ones go in one extra child. */
  readonly span: number;
}

/** The first and last cells take everything beyond them. Never decreases as `value` grows. */
export function cellAt(value: number, origin: number, scale: number, cells: number): number {
  const place = (value - origin) * scale;
  return place >= cells ? cells - 1 : place > 0 ? place | 0 : 0;
}

/**
 * An inner node: a grid on one dimension. Each entry is stored once, so a search also looks at the
 * cells from which an entry could reach its own, and at the extra child.
 */
export class GridNode {
  readonly dimension: number;
  readonly origin: number;
  readonly scale: number;
  readonly cells: number;
  /** How many cells a search looks at below and above its own. */
  readonly behind: number;
  readonly ahead: number;
  /** For each child, a low and a high that hold all its entries on this dimension. */
  readonly hulls: number[];
  readonly children: Node[];
  /** Entries beneath this node. */
  count = 0;
  private readonly by: Grid['by'];

  /** `planned` is the count for which the grid was chosen. */
  constructor(
    grid: Grid,
    readonly planned: number,
  ) {
    this.dimension = grid.dimension;
    this.origin = grid.origin;
    this.scale = grid.scale;
    this.cells = grid.cells;
    this.by = grid.by;
    this.behind = grid.by === 'high' ? 0 : grid.span;
    this.ahead = grid.by === 'low' ? 0 : grid.span;
    this.children = new Array<Node>(grid.cells + 1);
    this.hulls = new Array<number>(2 * grid.cells + 2);
    for (let child = 0; child <= grid.cells; child++) this.clear(child);
  }

  /** The child for the entry at `at`. */
  childFor(entries: Entries, at: number, stride: number): number {
    const { origin, scale, cells } = this;
    if (this.by === 'tag') {
      // The origin is a salt, so that entries which shared a cell in the parent are separated here.
      const tag = entries[at + stride - 1];
      const hash = Math.imul(tag ^ Math.imul(tag / 2 ** 32, 0x85ebca6b) ^ origin, 0x9e3779b1);
      return (Math.imul(hash ^ (hash >>> 15), 0xc2b2ae35) >>> 8) % cells;
    }
    const first = cellAt(entries[at + 2 * this.dimension], origin, scale, cells);
    const last = cellAt(entries[at + 2 * this.dimension + 1], origin, scale, cells);
    if (last - first > this.behind + this.ahead) return cells;
    return this.by === 'low' ? first : last;
  }

  /** Counts an entry in, and returns the child that must take it. */
  countEntry(entries: Entries, at: number, stride: number): number {
    const { hulls } = this;
    const child = this.childFor(entries, at, stride);
    const low = stride === 1 ? -Infinity : entries[at + 2 * this.dimension];
    const high = stride === 1 ? Infinity : entries[at + 2 * this.dimension + 1];
    if (low < hulls[2 * child]) hulls[2 * child] = low;
    if (high > hulls[2 * child + 1]) hulls[2 * child + 1] = high;
    this.count++;
    return child;
  }

  /** Counts the entries in, and makes each child from those that fall in it. */
  partition(entries: Entries, stride: number, makeChild: (part: Entries) => Node): void {
    const next = new Array<number>(this.cells + 2).fill(0);
    for (let at = 0; at < entries.length; at += stride)
      next[this.countEntry(entries, at, stride) + 1] += stride;
    for (let child = 1; child < next.length; child++) next[child] += next[child - 1];
    const sorted = newFloats(entries.length);
    for (let at = 0; at < entries.length; at += stride) {
      const child = this.childFor(entries, at, stride);
      for (let i = 0; i < stride; i++) sorted[next[child]++] = entries[at + i];
    }
    for (let child = 0, start = 0; child <= this.cells; start = next[child++]) {
      if (next[child] > start) this.children[child] = makeChild(sorted.subarray(start, next[child]));
    }
  }

  clear(child: number): void {
    this.children[child] = NONE;
    this.hulls[2 * child] = Infinity;
    this.hulls[2 * child + 1] = -Infinity;
  }
}
