/** Lists of values. Filters that have the same long list share one array, and one set to search it by. */

import { isSameList } from '../core/collect.js';
import { hashText, mix } from '../core/hash.js';
import type { Scalar } from './box.js';
import { Interner } from './interner.js';

/** A list up to this length is searched in turn, and costs less to repeat than to share. */
export const SHORT_LIST = 8;
/** The matching index gives a filter's lists at most this many entries. It indexes a longer list as a whole. */
export const MAX_INDEXED_VALUES = 4096;
/** A summary cuts a list into stretches of this many values, but into no more than these for a box and a filter. */
export const STRETCH_VALUES = 256;
const MAX_STRETCHES = { box: 256, filter: 1024 };

/** A list's own objects, and a value's places in the array, the set and a summary's hashes. */
const LIST_BYTES = 768;
const VALUE_BYTES = 96;
/** A value's place in the matching index's map from values to the lists that hold them. */
const HOLDER_BYTES = 32;

export interface SharedList {
  readonly values: readonly Scalar[];
  /** The memory that it takes, at most. */
  readonly bytes: number;
  /** Made at the first search. */
  set: Set<unknown> | undefined;
}

const interner = new Interner<SharedList>();
/** This is what keeps a `SharedList` alive while a term holds its values. */
const byValues = new WeakMap<readonly Scalar[], SharedList>();

/** An array with these values in this order. The caller gives up its own. */
export function internList(values: readonly Scalar[]): readonly Scalar[] {
  return sharedListOf(values)?.values ?? values;
}

/** Undefined for a short list. */
export function sharedListOf(values: readonly Scalar[]): SharedList | undefined {
  if (values.length <= SHORT_LIST) return undefined;
  return (
    byValues.get(values) ??
    interner.intern(
      hashList(values),
      (known) => isSameList(known.values, values),
      () => {
        const list = {
          values,
          bytes: LIST_BYTES + bytesOfValues(values) + HOLDER_BYTES * values.length,
          set: undefined,
        };
        byValues.set(values, list);
        return list;
      },
    )
  );
}

export function listHas(values: readonly Scalar[], value: unknown): boolean {
  const list = sharedListOf(values);
  if (list === undefined) return values.includes(value as Scalar);
  list.set ??= new Set(values);
  return list.set.has(value);
}

/** How many regions of a summary a box with a list of this length makes. `boxes` is how many its filter has. */
export function regionsForList(length: number, boxes: number): number {
  return Math.min(
    Math.ceil(length / STRETCH_VALUES),
    MAX_STRETCHES.box,
    Math.ceil(MAX_STRETCHES.filter / boxes),
  );
}

/** The memory that the values of a list take, at most. */
export function bytesOfValues(values: readonly Scalar[]): number {
  let bytes = VALUE_BYTES * values.length;
  for (const value of values) if (typeof value === 'string') bytes += 2 * value.length;
  return bytes;
}

function hashList(values: readonly Scalar[]): number {
  let hash = values.length;
  for (const value of values) {
    if (typeof value === 'string') hash = hashText(value, hash);
    else hash = mix(mix(hash + 1) ^ Number(value) ^ ((Number(value) % 1) * 2 ** 31));
  }
  return hash | 0;
}
