import type { Entries } from './grid-node.js';
import { GridTree } from './grid-tree.js';
import type { LeafVisits } from './leaves.js';

/**
 * Boxes over one list of dimensions, rebuilt in small steps so that matching never pauses for long.
 *
 * When a large part of the tree is out of date, a successor is planned from a sample and the entries
 * move over a leaf at a time. Meanwhile each is in exactly one of the two, and searches look in both.
 */
export class BoxTree {
  size = 0;
  private grid: GridTree;
  private old: { readonly grid: GridTree; readonly leaves: Iterator<Entries> } | undefined;
  private readonly stride: number;
  /** Additions and removals since the last move began. The next waits for enough to amortize it. */
  private updates = 0;

  constructor(dimensions: number) {
    this.stride = 2 * dimensions + 1;
    this.grid = new GridTree(this.stride);
  }

  add(entry: Entries): void {
    this.grid.add(entry, 0);
    this.size++;
    this.updated();
  }

  /** The entry must be in the tree. */
  remove(entry: Entries): void {
    if (!this.grid.remove(entry)) this.old?.grid.remove(entry);
    this.size--;
    this.updated();
  }

  /** Lists each leaf that may hold the point. */
  locate(point: Float64Array, visits: LeafVisits): void {
    this.grid.locate(point, visits);
    this.old?.grid.locate(point, visits);
  }

  /** Each entry in turn. The tree cannot be used afterwards. */
  *drain(): Generator<Entries> {
    this.advance(Infinity);
    for (const entries of this.grid.drain())
      for (let at = 0; at < entries.length; at += this.stride) yield entries.subarray(at, at + this.stride);
  }

  /** Moves up to this many leaves to the new tree, if a move is under way. */
  advance(leaves: number): void {
    for (let moved = 0; moved < leaves && this.old !== undefined; moved++) {
      const { done, value: entries } = this.old.leaves.next();
      if (done) {
        this.old = undefined;
        this.grid.frozen = false;
      } else {
        for (let at = 0; at < entries.length; at += this.stride) this.grid.add(entries, at);
      }
    }
  }

  private updated(): void {
    this.updates++;
    if (this.old !== undefined) {
      this.advance(1);
    } else if (this.grid.stale && 2 * this.updates > this.size) {
      const { grid } = this;
      this.old = { grid, leaves: grid.drain() };
      this.grid = grid.successor();
      grid.frozen = true;
      this.grid.frozen = true;
      this.updates = 0;
    }
  }
}
