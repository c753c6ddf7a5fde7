import { hashText } from './hash.js';

const FIRST_SLOTS = 8;
/** With fewer entries, all of them stay in the processor's cache. */
const PREFETCH_FROM = 2048;

/**
 * A map of entries by their `key`, made for batches. In a large table a look-up waits for memory several times in a
 * row. `prefetch` does each of those steps for a whole batch in one short loop, so the processor overlaps the waits.
 */
export class KeyTable<T extends { readonly key: string }> {
  size = 0;
  /** What `prefetch` has read. Without a use, the compiler would leave the reads out. */
  touched = 0;
  /** Linear probing, at most half full. A hash is never 0, which marks a free slot. */
  private hashes = new Int32Array(FIRST_SLOTS);
  private entries = new Array<T | undefined>(FIRST_SLOTS).fill(undefined);

  /** @param seed Random, so that nobody can choose keys that collide. */
  constructor(private readonly seed: number) {}

  hash(key: string): number {
    return hashText(key, this.seed) >>> 2 || 1;
  }

  get(key: string, hash = this.hash(key)): T | undefined {
    return this.entries[this.slotOf(key, hash)];
  }

  has(key: string): boolean {
    return this.get(key) !== undefined;
  }

  /** Adds the entry, in place of any with its key. */
  set(entry: T): void {
    const hash = this.hash(entry.key);
    const slot = this.slotOf(entry.key, hash);
    const added = this.hashes[slot] === 0;
    this.hashes[slot] = hash;
    this.entries[slot] = entry;
    if (added && 2 * ++this.size > this.hashes.length) this.resize(2 * this.hashes.length);
  }

  delete(key: string): void {
    const { hashes, entries } = this;
    const mask = hashes.length - 1;
    let hole = this.slotOf(key, this.hash(key));
    if (hashes[hole] === 0) return;
    // Later entries move back where they may, so that no search ends early at the hole.
    for (let slot = (hole + 1) & mask; hashes[slot] !== 0; slot = (slot + 1) & mask) {
      if (((slot - hashes[slot]) & mask) < ((slot - hole) & mask)) continue;
      hashes[hole] = hashes[slot];
      entries[hole] = entries[slot];
      hole = slot;
    }
    hashes[hole] = 0;
    entries[hole] = undefined;
    if (16 * --this.size < hashes.length && hashes.length > FIRST_SLOTS) this.resize(hashes.length / 2);
  }

  /** The entries as they are now. */
  values(): IterableIterator<T> {
    return this.entries.filter((entry) => entry !== undefined).values();
  }

  /**
   * Returns the hashes of the keys from `first` up to `end`, for `get`.
   * @param touch Reads what the caller is about to use of the entries. It must be quick, and change nothing.
   */
  prefetch(
    keys: readonly string[],
    first: number,
    end: number,
    touch: (found: readonly T[]) => number,
  ): number[] {
    const { hashes, entries } = this;
    const mask = hashes.length - 1;
    const wanted: number[] = [];
    for (let row = first; row < end; row++) wanted.push(this.hash(keys[row]));
    if (this.size < PREFETCH_FROM || wanted.length < 2) return wanted;
    let sum = 0;
    for (let i = 0; i < wanted.length; i++)
      sum += hashes[wanted[i] & mask] + (entries[wanted[i] & mask] === undefined ? 0 : 1);
    const found: T[] = [];
    for (let i = 0; i < wanted.length; i++) {
      let slot = wanted[i] & mask;
      while (hashes[slot] !== wanted[i] && hashes[slot] !== 0) slot = (slot + 1) & mask;
      if (hashes[slot] !== 0) found.push(entries[slot] as T);
    }
    this.touched = sum + touch(found);
    return wanted;
  }

  /** The key's slot, or the free one where it would go. */
  private slotOf(key: string, hash: number): number {
    const { hashes } = this;
    const mask = hashes.length - 1;
    let slot = hash & mask;
    while (hashes[slot] !== 0 && (hashes[slot] !== hash || (this.entries[slot] as T).key !== key))
      slot = (slot + 1) & mask;
    return slot;
  }

  private resize(slots: number): void {
    const { hashes, entries } = this;
    this.hashes = new Int32Array(slots);
    this.entries = new Array<T | undefined>(slots).fill(undefined);
    for (let from = 0; from < hashes.length; from++) {
      if (hashes[from] === 0) continue;
      let slot = hashes[from] & (slots - 1);
      while (this.hashes[slot] !== 0) slot = (slot + 1) & (slots - 1);
      this.hashes[slot] = hashes[from];
      this.entries[slot] = entries[from];
    }
  }
}
