/**
 * The values that one facet of an attribute may equal, in about a kibibyte however many they are. A set lists
 * their hashes while they are few. Past that it keeps the range of the hashes and a bitmap of their
 * low bits. Summaries merge sets whose ranges are adjacent, so a value is tested against few bitmaps,
 * and the bitmaps of a summary add up to one large Bloom filter.
 */

import { STRETCH_VALUES } from '../filter/value-list.js';
import { countAtMost } from './bisect.js';

export const MAX_LISTED = STRETCH_VALUES;
export const BITMAP_BITS = 8192;
export const BITMAP_WORDS = BITMAP_BITS / 32;

interface HashRange {
  readonly facet: string;
  /** The least and the greatest hash. */
  readonly low: number;
  readonly high: number;
  /** Hashes listed, or bits set. */
  readonly count: number;
}

interface Listed extends HashRange {
  /** Strictly rising, never empty. */
  readonly hashes: readonly number[];
  readonly bitmap: undefined;
}

interface Mapped extends HashRange {
  readonly hashes: undefined;
  /** 32-bit words. A plain array is much quicker to copy than a typed one. */
  readonly bitmap: readonly number[];
}

export type ValueSet = Listed | Mapped;

/** `hashes` rise strictly, and there is at least one. */
export function setOf(facet: string, hashes: readonly number[]): ValueSet {
  const low = hashes[0];
  const high = hashes[hashes.length - 1];
  if (hashes.length <= MAX_LISTED) {
    return { facet, low, high, count: hashes.length, hashes, bitmap: undefined };
  }
  const bitmap = new Array<number>(BITMAP_WORDS).fill(0);
  mark(bitmap, hashes);
  return mappedSet(facet, low, high, bitmap);
}

export function mappedSet(facet: string, low: number, high: number, bitmap: readonly number[]): ValueSet {
  let count = 0;
  for (let i = 0; i < BITMAP_WORDS; i++) {
    // Adds neighbouring bits, then pairs, then nibbles, then bytes.
    const pairs = bitmap[i] - ((bitmap[i] >>> 1) & 0x55555555);
    const nibbles = (pairs & 0x33333333) + ((pairs >>> 2) & 0x33333333);
    count += Math.imul((nibbles + (nibbles >>> 4)) & 0x0f0f0f0f, 0x01010101) >>> 24;
  }
  return { facet, low, high, count, hashes: undefined, bitmap };
}

function mark(bitmap: number[], hashes: readonly number[]): void {
  for (const hash of hashes) bitmap[(hash % BITMAP_BITS) >>> 5] |= 1 << (hash & 31);
}

export function setHas(set: ValueSet, hash: number): boolean {
  if (hash < set.low || hash > set.high) return false;
  if (set.bitmap) return (set.bitmap[(hash % BITMAP_BITS) >>> 5] & (1 << (hash & 31))) !== 0;
  return set.hashes[countAtMost(set.hashes, hash) - 1] === hash;
}

export function setContains(outer: ValueSet, inner: ValueSet): boolean {
  if (outer === inner) return true;
  if (inner.low < outer.low || inner.high > outer.high) return false;
  if (inner.hashes) return inner.hashes.every((hash) => setHas(outer, hash));
  const { bitmap } = outer;
  return bitmap !== undefined && inner.bitmap.every((word, i) => (word & ~bitmap[i]) === 0);
}

export function setUnion(a: ValueSet, b: ValueSet): ValueSet {
  if (setContains(a, b)) return a;
  if (a.hashes && b.hashes) return setOf(a.facet, mergeRising(a.hashes, b.hashes));
  if (a.hashes) return setUnion(b, a);
  const bitmap = a.bitmap.slice();
  if (b.hashes) mark(bitmap, b.hashes);
  else for (let i = 0; i < BITMAP_WORDS; i++) bitmap[i] |= b.bitmap[i];
  return mappedSet(a.facet, Math.min(a.low, b.low), Math.max(a.high, b.high), bitmap);
}

/** `b` has a hash that `a` lacks. */
function mergeRising(a: readonly number[], b: readonly number[]): number[] {
  if (b.length === 1) return a.toSpliced(countAtMost(a, b[0]), 0, b[0]);
  const merged: number[] = [];
  let i = 0;
  for (const hash of b) {
    while (i < a.length && a[i] < hash) merged.push(a[i++]);
    if (i === a.length || a[i] !== hash) merged.push(hash);
  }
  while (i < a.length) merged.push(a[i++]);
  return merged;
}
