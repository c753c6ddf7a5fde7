import { codesIn, type IndexColumn } from './columns.js';
import type { Entries } from './grid-node.js';
import type { HitCollector } from './hit-collector.js';

const NO_TAGS: readonly number[] = [];

/** The entries of boxes that have a long list and no other dimension. A list's code finds them without a search. */
export class ListTable {
  size = 0;
  /** By code. */
  private readonly tags: number[][] = [];

  constructor(private readonly column: IndexColumn) {}

  add([code, , tag]: Entries): void {
    this.tags[code] ??= [];
    this.tags[code].push(tag);
    this.size++;
  }

  /** The entry must be in the table. */
  remove([code, , tag]: Entries): void {
    const tags = this.tags[code];
    tags[tags.lastIndexOf(tag)] = tags[tags.length - 1];
    tags.pop();
    this.size--;
  }

  /** True if `hits` asked to stop. */
  search(row: number, hits: HitCollector): boolean {
    for (const code of codesIn(this.column, row))
      for (const tag of this.tags[code] ?? NO_TAGS) if (hits.takeTag(tag)) return true;
    return false;
  }
}
