import { GridTree } from './grid-tree.js';
import type { Visits } from './leaves.js';
import type { Entries } from './split.js';

/**
 * Boxes over one list of dimensions, with upkeep that never pauses for long.
 *
 * When a large part of the tree is out of date, a successor is planned from a sample and the entries
 * move over a leaf at a time. Meanwhile each is in exactly one of the two, and searches look in both.
 */
export class BoxTree {
  size = 0;
  private tree: GridTree;
  private old: { readonly tree: GridTree; readonly leaves: Iterator<Entries> } | undefined;
  private readonly stride: number;
  /** Additions and removals since the last move began. They pay for the next. */
  private changes = 0;

  constructor(dimensions: number) {
    this.stride = 2 * dimensions + 1;
    this.tree = new GridTree(this.stride);
  }

  add(entry: Entries): void {
    this.tree.add(entry, 0);
    this.size++;
    this.changed();
  }

  /** The entry must be in the tree. */
  remove(entry: Entries): void {
    if (!this.tree.remove(entry)) this.old?.tree.remove(entry);
    this.size--;
    this.changed();
  }

  /** Lists each leaf that may hold the point. */
  locate(point: Float64Array, visits: Visits): void {
    this.tree.locate(point, visits);
    this.old?.tree.locate(point, visits);
  }

  /** Moves up to this many leaves to the new tree, if a move is under way. */
  advance(leaves: number): void {
    for (let moved = 0; moved < leaves && this.old !== undefined; moved++) {
      const { done, value: entries } = this.old.leaves.next();
      if (done) {
        this.old = undefined;
        this.tree.frozen = false;
      } else {
        for (let at = 0; at < entries.length; at += this.stride) this.tree.add(entries, at);
      }
    }
  }

  private changed(): void {
    this.changes++;
    if (this.old !== undefined) {
      this.advance(1);
    } else if (this.tree.stale && 2 * this.changes > this.size) {
      const { tree } = this;
      this.old = { tree, leaves: tree.drain() };
      this.tree = tree.successor();
      tree.frozen = true;
      this.tree.frozen = true;
      this.changes = 0;
    }
  }
}
