/**
 * The leaves of one tree, as blocks in flat pages. A large index is limited by how many cache lines a
 * search reads, so a leaf keeps a 7-bit sketch of every bound ahead of the exact ones. One subtraction
 * tests four sketched ends, and only the entries that pass them all are read in full.
 *
 * A block holds: a header; an origin and a scale for each dimension, which map it to 0–127; an array of
 * 32-bit sketches for each pair of dimensions; then the entries.
 */

import { grown } from '../core/bytes.js';
import { listFor } from '../core/collect.js';
import { cellAt, type Entries, type Leaf } from './grid-node.js';
import type { HitSink } from './hit-collector.js';

// The header's fields, in int32, and its length in float64.
const COUNT = 0;
const CAPACITY = 1;
/** Entries added since the scales were fitted. */
const ADDED = 2;
const HEADER = 2;

const LEVELS = 128;
const TOP_BITS = 0x80808080 | 0;
const OFFSET_BITS = 17;
const OFFSET_MASK = (1 << OFFSET_BITS) - 1;
/** Capacities are multiples of this, or else 2, so that freed blocks fit other leaves. */
const STEP = 4;

/** A leaf is searched in runs of this many entries. Only one at the greatest depth can have more. */
const RUN = 4096;
/** Never replaced, so that the compiler knows its address and length. */
const candidates = new Int32Array(RUN);

/**
 * The sketch of a point, with the top bits set. Its bytes are all at least an entry's when it is inside,
 * so those bits outlast the subtraction.
 */
function sketchOfPoint(
  floats: Float64Array,
  start: number,
  word: number,
  point: Float64Array,
  dimensions: number,
): number {
  const i = 2 * word;
  if (i >= dimensions) return TOP_BITS;
  const at = start + HEADER + 2 * i;
  // 127 + 255 * level is two bytes: the level, and 127 minus it.
  let bytes = 127 + 255 * cellAt(point[i], floats[at], floats[at + 1], LEVELS);
  if (i + 1 < dimensions)
    bytes = (bytes << 16) | (127 + 255 * cellAt(point[i + 1], floats[at + 2], floats[at + 3], LEVELS));
  return bytes | TOP_BITS;
}

export class LeafStore {
  private readonly ints: Int32Array[] = [];
  private readonly floats: Float64Array[] = [];
  /** How much of the last page is taken. */
  private used = 0;
  /** Freed blocks, by capacity. */
  private free: Map<number, Leaf[]> | undefined;
  private readonly dimensions: number;
  /** Sketches for each entry. */
  private readonly words: number;

  constructor(private readonly stride: number) {
    this.dimensions = stride >> 1;
    this.words = Math.max(1, (this.dimensions + 1) >> 1);
  }

  /** The hot path. Gives `hits` each entry that holds the point. True if `hits` asked to stop. */
  search(leaf: Leaf, point: Float64Array, hits: HitSink, from = 0): boolean {
    const { dimensions, words, stride } = this;
    const ints = this.ints[leaf >> OFFSET_BITS];
    const floats = this.floats[leaf >> OFFSET_BITS];
    const start = leaf & OFFSET_MASK;
    const count = ints[2 * start + COUNT];
    const capacity = ints[2 * start + CAPACITY];
    const sketches = 2 * (start + HEADER + 2 * dimensions);
    const first = (sketches + words * capacity) >> 1;
    // The first pass tests two words, or the only one twice.
    const second = words > 1 ? sketches + capacity : sketches;
    const firstProbe = sketchOfPoint(floats, start, 0, point, dimensions);
    const secondProbe = words > 1 ? sketchOfPoint(floats, start, 1, point, dimensions) : firstProbe;

    const end = Math.min(count, from + RUN);
    // Outcomes are added, never branched on: such a branch would often be mispredicted.
    let passed = 0;
    for (let i = from; i < end; i++) {
      candidates[passed] = i;
      const outcomes = (firstProbe - ints[sketches + i]) & (secondProbe - ints[second + i]);
      passed += +((outcomes & TOP_BITS) === TOP_BITS);
    }
    for (let word = 2; word < words && passed > 0; word++) {
      const array = sketches + word * capacity;
      const probe = sketchOfPoint(floats, start, word, point, dimensions);
      const tested = passed;
      passed = 0;
      for (let k = 0; k < tested; k++) {
        const i = candidates[k];
        candidates[passed] = i;
        passed += +(((probe - ints[array + i]) & TOP_BITS) === TOP_BITS);
      }
    }
    for (let k = 0; k < passed; k++) {
      const at = first + candidates[k] * stride;
      let inside = 1;
      for (let i = 0; i < dimensions; i++) {
        inside &= +(point[i] >= floats[at + 2 * i]) & +(point[i] <= floats[at + 2 * i + 1]);
      }
      if (inside !== 0 && hits.take(floats, at + stride - 1)) return true;
    }
    // A loop around the runs would slow every search.
    return end < count && this.search(leaf, point, hits, end);
  }

  /** Reads a word from each of the first cache lines of a leaf, which hold its scales and sketches. */
  touch(leaf: Leaf): number {
    const ints = this.ints[leaf >> OFFSET_BITS];
    const at = 2 * (leaf & OFFSET_MASK);
    if (at + 80 >= ints.length) return 0;
    return ints[at] ^ ints[at + 16] ^ ints[at + 32] ^ ints[at + 48] ^ ints[at + 64] ^ ints[at + 80];
  }

  countOf(leaf: Leaf): number {
    return this.field(leaf, COUNT);
  }

  /** A leaf of `count` entries, from `at` on. */
  create(entries: Entries, at: number, count: number): Leaf {
    return this.fill(this.allocate(count), entries, at, count);
  }

  copyEntry(leaf: Leaf, index: number, target: Entries, at: number): void {
    const floats = this.floats[leaf >> OFFSET_BITS];
    const from = this.firstEntry(leaf) + index * this.stride;
    for (let i = 0; i < this.stride; i++) target[at + i] = floats[from + i];
  }

  /** Empties a leaf. The entries returned are valid until its block is written to again. */
  takeAll(leaf: Leaf): Entries {
    const first = this.firstEntry(leaf);
    const entries = this.floats[leaf >> OFFSET_BITS].subarray(
      first,
      first + this.countOf(leaf) * this.stride,
    );
    this.ints[leaf >> OFFSET_BITS][2 * (leaf & OFFSET_MASK) + COUNT] = 0;
    return entries;
  }

  /** Adds the entry at `at`, and returns the leaf, which may have moved. */
  add(old: Leaf, entries: Entries, at: number): Leaf {
    const { stride } = this;
    const count = this.countOf(old);
    const leaf = count < this.field(old, CAPACITY) ? old : this.move(old, count + 1);
    const ints = this.ints[leaf >> OFFSET_BITS];
    const floats = this.floats[leaf >> OFFSET_BITS];
    const header = 2 * (leaf & OFFSET_MASK);
    const to = this.firstEntry(leaf) + count * stride;
    for (let i = 0; i < stride; i++) floats[to + i] = entries[at + i];
    ints[header + COUNT] = count + 1;
    // Once half the entries are newer than the scales, these may no longer tell them apart.
    if (2 * ++ints[header + ADDED] > count) this.refit(leaf, count + 1);
    else this.sketchEntry(leaf, count);
    return leaf;
  }

  /** Takes out one entry equal to `entry`, if there is one, and puts the last in its place. */
  delete(leaf: Leaf, entry: Entries): boolean {
    const { stride } = this;
    const ints = this.ints[leaf >> OFFSET_BITS];
    const floats = this.floats[leaf >> OFFSET_BITS];
    const start = leaf & OFFSET_MASK;
    const sketches = 2 * (start + HEADER + 2 * this.dimensions);
    const sketch = this.sketch(floats, start, 0, entry, 0);
    const first = this.firstEntry(leaf);
    const last = this.countOf(leaf) - 1;
    for (let index = 0; index <= last; index++) {
      if (ints[sketches + index] !== sketch) continue;
      const at = first + index * stride;
      let i = stride - 1;
      while (i >= 0 && floats[at + i] === entry[i]) i--;
      if (i >= 0) continue;
      for (i = 0; i < stride; i++) floats[at + i] = floats[first + last * stride + i];
      this.sketchEntry(leaf, index);
      ints[2 * start + COUNT] = last;
      return true;
    }
    return false;
  }

  /** The leaf, in a smaller block if it uses little of this one. */
  trimmed(leaf: Leaf): Leaf {
    const count = this.countOf(leaf);
    return 2 * (count + STEP) < this.field(leaf, CAPACITY) ? this.move(leaf, count) : leaf;
  }

  release(leaf: Leaf): void {
    const capacity = this.field(leaf, CAPACITY);
    this.free ??= new Map();
    listFor(this.free, capacity).push(leaf);
  }

  /** Dimensions `2 * word` and the next of the entry at `at`, as four bytes: low, and 127 minus high, for each. */
  private sketch(floats: Float64Array, start: number, word: number, entries: Entries, at: number): number {
    let bytes = 0;
    for (let i = 2 * word; i < 2 * word + 2 && i < this.dimensions; i++) {
      const origin = floats[start + HEADER + 2 * i];
      const scale = floats[start + HEADER + 2 * i + 1];
      const low = cellAt(entries[at + 2 * i], origin, scale, LEVELS);
      const high = cellAt(entries[at + 2 * i + 1], origin, scale, LEVELS);
      bytes = (bytes << 16) | (low << 8) | (LEVELS - 1 - high);
    }
    return bytes;
  }

  private sketchEntry(leaf: Leaf, index: number): void {
    const ints = this.ints[leaf >> OFFSET_BITS];
    const floats = this.floats[leaf >> OFFSET_BITS];
    const start = leaf & OFFSET_MASK;
    const place = 2 * (start + HEADER + 2 * this.dimensions) + index;
    const capacity = ints[2 * start + CAPACITY];
    const at = this.firstEntry(leaf) + index * this.stride;
    for (let word = 0; word < this.words; word++) {
      ints[place + word * capacity] = this.sketch(floats, start, word, floats, at);
    }
  }

  /** Spreads each dimension's levels over the finite ends that the leaf has, and sketches it anew. */
  private refit(leaf: Leaf, count: number): void {
    const ints = this.ints[leaf >> OFFSET_BITS];
    const floats = this.floats[leaf >> OFFSET_BITS];
    const start = leaf & OFFSET_MASK;
    const first = this.firstEntry(leaf);
    for (let i = 0; i < this.dimensions; i++) {
      let least = Infinity;
      let most = -Infinity;
      for (let end = 0; end < 2 * count; end++) {
        const value = floats[first + (end >> 1) * this.stride + 2 * i + (end & 1)];
        if (value < least && value > -Infinity) least = value;
        if (value > most && value < Infinity) most = value;
      }
      const scale = LEVELS / (most - least);
      floats[start + HEADER + 2 * i] = least;
      floats[start + HEADER + 2 * i + 1] = scale > 0 && scale < Infinity ? scale : 0;
    }
    ints[2 * start + COUNT] = count;
    ints[2 * start + ADDED] = 0;
    for (let index = 0; index < count; index++) this.sketchEntry(leaf, index);
  }

  private move(old: Leaf, room: number): Leaf {
    const leaf = this.allocate(room);
    this.release(old);
    return this.fill(leaf, this.floats[old >> OFFSET_BITS], this.firstEntry(old), this.countOf(old));
  }

  private fill(leaf: Leaf, entries: Entries, at: number, count: number): Leaf {
    const floats = this.floats[leaf >> OFFSET_BITS];
    const first = this.firstEntry(leaf);
    for (let i = 0; i < count * this.stride; i++) floats[first + i] = entries[at + i];
    this.refit(leaf, count);
    return leaf;
  }

  private allocate(room: number): Leaf {
    const step = room > 4 * STEP ? 2 * STEP : STEP;
    const capacity = room <= 2 ? 2 : step * Math.ceil(room / step);
    const freed = this.free?.get(capacity)?.pop();
    if (freed !== undefined) return freed;
    const length = HEADER + 2 * this.dimensions + capacity * (this.words / 2 + this.stride);
    const pageLength = this.floats.at(-1)?.length ?? 0;
    if (this.used + length > pageLength) {
      // Pages start small, for the many indexes that stay so. They are never copied.
      const page = new Float64Array(Math.max(length, Math.min(OFFSET_MASK, Math.ceil(1.5 * pageLength))));
      this.floats.push(page);
      this.ints.push(new Int32Array(page.buffer));
      this.used = 0;
    }
    const page = this.floats.length - 1;
    const start = this.used;
    this.used += length;
    this.ints[page][2 * start + CAPACITY] = capacity;
    return (page << OFFSET_BITS) | start;
  }

  private field(leaf: Leaf, field: number): number {
    return this.ints[leaf >> OFFSET_BITS][2 * (leaf & OFFSET_MASK) + field];
  }

  private firstEntry(leaf: Leaf): number {
    return (
      (leaf & OFFSET_MASK) + HEADER + 2 * this.dimensions + ((this.words * this.field(leaf, CAPACITY)) >> 1)
    );
  }
}

/**
 * The leaves that some events have to search. Listing them first lets `prefetch` ask for all their memory at
 * once, where searching each as it is found would wait for one cache miss after another.
 */
export class LeafVisits {
  count = 0;
  /** What `add` records with each leaf: the event's row, the number of the tree, and the code of an element. */
  row = 0;
  tree = 0;
  element = 0;
  /** Four numbers for each visit: row, tree, leaf and element. */
  fields = new Int32Array(4 * 256);
  readonly stores: LeafStore[] = [];
  /** Never read. It keeps the compiler from dropping the loads. */
  residue = 0;

  add(store: LeafStore, leaf: Leaf): void {
    const at = 4 * this.count;
    if (at === this.fields.length) this.fields = grown(this.fields, 2 * at);
    this.fields[at] = this.row;
    this.fields[at + 1] = this.tree;
    this.fields[at + 2] = leaf;
    this.fields[at + 3] = this.element;
    this.stores[this.count++] = store;
  }

  prefetch(): void {
    const { fields, stores, count } = this;
    let residue = 0;
    for (let i = 0; i < count; i++) residue ^= stores[i].touch(fields[4 * i + 2]);
    this.residue = residue & 1;
  }
}
