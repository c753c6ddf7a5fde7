import type { Steps } from '../core/scheduler.js';
import type { Item } from './slot-table.js';
import type { WorkBudget } from './steps.js';

/** A block is split into blocks of about this many items when it has over `MAX_BLOCK`. */
const BLOCK = 256;
const MAX_BLOCK = 2048;
/** The most blocks that one split makes. */
const MAX_SPLIT = 4096;
const PLACED_PER_BATCH = 1024;
const ENTRY_BYTES = 12;
const BLOCK_BYTES = 128;

interface KeyBlock {
  /** Its keys are this one or later, and before the next block's `low`. */
  readonly low: string;
  /** It may hold deleted items and, unless it is sorted, an item twice. */
  items: Item[];
  sorted: boolean;
}

/**
 * A stream's items in the order of their keys, so that a page starts where the last one ended. Only a new key costs a
 * write anything: a place in a list. Readers do the rest, and share it. They sort a block when they first reach it.
 */
export class SortedKeys {
  /** Items in all lists, including repeats and deleted ones. */
  entries: number;
  private blocks: KeyBlock[];
  /** Lists of items that go to their blocks before anything is read: new keys, and those of split blocks. */
  private readonly unplaced: Item[][] = [];

  constructor(
    items: Item[],
    public usedAt: number,
  ) {
    this.blocks = [{ low: '', items, sorted: false }];
    this.entries = items.length;
  }

  get bytes(): number {
    return ENTRY_BYTES * this.entries + BLOCK_BYTES * this.blocks.length;
  }

  add(item: Item): void {
    if (this.unplaced.length === 0) this.unplaced.push([]);
    this.unplaced[0].push(item);
    this.entries++;
  }

  /** Up to `count` of the items that follow a key, some of which may be deleted. None means that there are no more. */
  *read(after: string | undefined, count: number, budget: WorkBudget): Steps<Item[]> {
    // Other readers may split blocks during a pause, so a place is remembered as a key.
    for (let from = after ?? ''; ; ) {
      while (this.unplaced.length > 0) if (budget.spend(this.placeBatch())) yield;
      const at = this.blockOf(from);
      const block = this.blocks[at];
      if (block.items.length > MAX_BLOCK) {
        if (budget.spend(this.split(at))) yield;
        continue;
      }
      const work = block.sorted ? 1 : this.sort(block);
      const first = after === undefined ? 0 : countUpTo(block.items, after);
      const items = block.items.slice(first, first + count);
      const next = this.blocks[at + 1];
      if (budget.spend(work)) yield;
      if (items.length > 0 || next === undefined) return items;
      from = next.low;
    }
  }

  private blockOf(key: string): number {
    const { blocks } = this;
    let low = 0;
    for (let high = blocks.length - 1; low < high; ) {
      const middle = (low + high + 1) >> 1;
      if (blocks[middle].low <= key) low = middle;
      else high = middle - 1;
    }
    return low;
  }

  /** This and the next two return the work done. */
  private placeBatch(): number {
    const list = this.unplaced[this.unplaced.length - 1];
    const batch = list.splice(-PLACED_PER_BATCH);
    if (list.length === 0) this.unplaced.pop();
    for (const item of batch) {
      const block = this.blocks[this.blockOf(item.key)];
      block.items.push(item);
      block.sorted = false;
    }
    return batch.length;
  }

  private sort(block: KeyBlock): number {
    const { length } = block.items;
    block.items = block.items
      .filter(({ text }) => text !== undefined)
      .sort((a, b) => (a.key < b.key ? -1 : a === b ? 0 : 1))
      .filter((item, at, all) => at === 0 || item !== all[at - 1]);
    block.sorted = true;
    this.entries -= length - block.items.length;
    return length;
  }

  /** Cuts a block at a sample of its keys. */
  private split(at: number): number {
    const block = this.blocks[at];
    const { items } = block;
    const parts = Math.min(MAX_SPLIT, Math.ceil(items.length / BLOCK));
    const sample = Array.from({ length: parts }, (_, i) => items[Math.floor((i * items.length) / parts)].key);
    // The lowest is left out, so that every part is smaller than the whole.
    const lows = [...new Set(sample)].sort().slice(1);
    if (lows.length === 0) {
      // One key has been deleted and set again many times.
      block.items = [...new Set(items)].filter(({ text }) => text !== undefined);
      this.entries -= items.length - block.items.length;
      return items.length;
    }
    const blocks = [block.low, ...lows].map((low): KeyBlock => ({ low, items: [], sorted: false }));
    this.blocks = this.blocks.slice(0, at).concat(blocks, this.blocks.slice(at + 1));
    this.unplaced.push(items);
    return parts;
  }
}

/** How many of the sorted items have this key or an earlier one. */
function countUpTo(items: readonly Item[], key: string): number {
  let low = 0;
  for (let high = items.length; low < high; ) {
    const middle = (low + high) >> 1;
    if (items[middle].key <= key) low = middle + 1;
    else high = middle;
  }
  return low;
}
