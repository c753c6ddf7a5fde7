/** The value sets that stand for a filter's list. Those of a shared list are made once, and shared too. */

import type { Scalar } from '../filter/box.js';
import { SHORT_LIST } from '../filter/value-list.js';
import { hashValue } from './hash.js';
import { MAX_LISTED, setOf, type ValueSet } from './value-set.js';

/** The ways in which one list is kept cut. Filters mostly use a list in one way, and another only costs time. */
const MAX_CUTS = 4;

const cutsByList = new WeakMap<readonly Scalar[], Map<string, ValueSet[]>>();

/** At most `count` sets, each a stretch of the values' sorted hashes. There is at least one value. */
export function setsOfList(facet: string, values: readonly Scalar[], count: number): readonly ValueSet[] {
  if (values.length <= SHORT_LIST) return cut(facet, values, count);
  const cuts = cutsByList.get(values) ?? new Map<string, ValueSet[]>();
  const key = `${count} ${facet}`;
  let sets = cuts.get(key);
  if (sets === undefined) {
    if (cuts.size === MAX_CUTS) cuts.clear();
    sets = cut(facet, values, count);
    cutsByList.set(values, cuts.set(key, sets));
  }
  return sets;
}

function cut(facet: string, values: readonly Scalar[], count: number): ValueSet[] {
  if (values.length === 1) return [setOf(facet, [hashValue(values[0])])];
  const sorted = Int32Array.from(values.map(hashValue)).sort();
  const hashes = Array.from(sorted.filter((hash, i) => i === 0 || hash !== sorted[i - 1]));
  const step = Math.max(MAX_LISTED, Math.ceil(hashes.length / count));
  return Array.from({ length: Math.ceil(hashes.length / step) }, (_, i) =>
    setOf(facet, hashes.slice(i * step, (i + 1) * step)),
  );
}
