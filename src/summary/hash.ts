/** Hashes that every broker computes alike. They spread values well but are not cryptographic. */

import { mix } from '../core/hash.js';
import type { Scalar } from '../filter/box.js';

/** Value hashes are below this, which keeps them small integers in V8. */
export const VALUE_HASHES = 2 ** 30;

/** Region ids and digests are below this, so that the sum of two is exact. */
const IDS = 2 ** 52;

const float = new DataView(new ArrayBuffer(8));

const avalanche = (word: number): number => mix(word) >>> 0;

/** Two 32-bit states, fed a word at a time. */
export class Hasher {
  private left = 0x243f6a88;
  private right = 0x13198a2e;

  word(word: number): void {
    const left = Math.imul(this.left ^ word, 0x9e3779b1);
    const right = Math.imul(this.right + word, 0x85ebca77);
    this.left = left ^ (left >>> 15);
    this.right = right ^ (right >>> 13);
  }

  words(words: readonly number[]): void {
    for (let i = 0; i < words.length; i++) this.word(words[i]);
  }

  /** Adding zero turns -0 into 0: filters treat the two as equal. */
  number(value: number): void {
    float.setFloat64(0, value + 0);
    this.word(float.getInt32(0));
    this.word(float.getInt32(4));
  }

  text(text: string): void {
    this.word(text.length);
    for (let i = 0; i < text.length; i++) this.word(text.charCodeAt(i));
  }

  /** A result below `IDS`. */
  wide(): number {
    return (avalanche(this.right) >>> 12) * 2 ** 32 + avalanche(this.left);
  }

  /** A result below `VALUE_HASHES`. */
  narrow(): number {
    return avalanche(this.left ^ avalanche(this.right)) >>> 2;
  }
}

/** Values that a filter finds equal hash alike. */
export function hashValue(value: Scalar): number {
  const hasher = new Hasher();
  if (typeof value === 'string') hasher.text(value);
  else if (typeof value === 'number') hasher.number(value);
  else hasher.word(value ? -1 : -2);
  return hasher.narrow();
}

/**
 * A digest is a sum over a set's ids, so it ignores order and is updated in constant time. Each counts one more than
 * it is, since "everything" has the id 0 and must differ from nothing.
 */
export function addToDigest(digest: number, id: number): number {
  return (digest + id + 1) % IDS;
}

export function removeFromDigest(digest: number, id: number): number {
  return (digest + IDS - id - 1) % IDS;
}
