import { grown } from '../core/bytes.js';

/** One key's current value. The store owns it and changes it in place. */
export interface Item {
  readonly key: string;
  /** The event's JSON; undefined once deleted. */
  text: string | undefined;
  version: number;
  readonly bucket: number;
  /** The item's place in the slot table. It starts at -1, and only the table writes it. */
  slot: number;
}

/** Items handled together: at most this many, and not much more than this many characters. */
export const BATCH_ITEMS = 1024;
export const BATCH_CHARACTERS = 256 * 1024;

const BACKFILLED_PER_STEP = 32_768;
/** A pointer, and its share of the room that an array keeps for growth. */
const SLOT_BYTES = 12;

/**
 * Numbers a stream's items densely, so that indexes can be typed arrays. An item keeps its slot until
 * it is deleted, so a pass over the slots meets it once whatever else changes.
 */
export class SlotTable {
  readonly items: (Item | undefined)[] = [];
  private readonly free: number[] = [];

  /** `existing` yields the items older than the table. Newer ones arrive through `update`. */
  constructor(private existing: Iterator<Item> | undefined) {}

  get size(): number {
    return this.items.length - this.free.length;
  }

  get bytes(): number {
    return SLOT_BYTES * (this.items.length + this.free.length);
  }

  /** Whether every older item has its slot. */
  get complete(): boolean {
    return this.existing === undefined;
  }

  /** Gives slots to one step's worth of the older items. True once all have one. */
  backfill(): boolean {
    for (let count = 0; this.existing && count < BACKFILLED_PER_STEP; count++) {
      const next = this.existing.next();
      if (next.done) this.existing = undefined;
      else this.update(next.value);
    }
    return this.complete;
  }

  holds(item: Item): boolean {
    // The number may be left over from an earlier table.
    return item.slot >= 0 && this.items[item.slot] === item;
  }

  /** Follows an insert, update or delete. Returns the slot that changed, or -1. */
  update(item: Item): number {
    const { slot } = item;
    const held = this.holds(item);
    if (item.text !== undefined) {
      if (held) return slot;
      item.slot = this.free.pop() ?? this.items.length;
      this.items[item.slot] = item;
      return item.slot;
    }
    if (!held) return -1;
    this.items[slot] = undefined;
    this.free.push(slot);
    item.slot = -1;
    return slot;
  }

  /** The texts of up to `count` items, spread over the table. */
  sample(count: number): string[] {
    const texts: string[] = [];
    const stride = Math.max(1, this.items.length / count);
    for (let at = 0, characters = 0; at < this.items.length && characters < BATCH_CHARACTERS; at += stride) {
      const text = this.items[Math.floor(at)]?.text;
      if (text === undefined) continue;
      texts.push(text);
      characters += text.length;
    }
    return texts;
  }
}

/** A copy with room for `index` and a quarter more, filled with zeros. */
export function withRoomFor<T extends Int32Array | Float64Array>(array: T, index: number): T {
  return grown(array, index + (index >> 2) + 64);
}

/** The units of `WorkBudget` that reading a batch takes. */
export function readingCost(items: number, characters: number): number {
  return items + characters / 128;
}
