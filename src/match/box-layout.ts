import type { Axis, Box, OneOf } from '../filter/box.js';
import type { ColumnKey } from './columns.js';

/** A filter's lists of values make at most this many entries. Longer ones are looked up in a set. */
const MAX_LISTED = 4096;

/** How a box is indexed. It depends only on the filter, so removal finds the same entries again. */
export interface BoxLayout {
  /** The same for boxes with the same dimensions. */
  readonly key: string;
  /** The box's axes, then the attribute of each of `coded`. */
  readonly dimensions: readonly ColumnKey[];
  /** Terms with one value, and perhaps one with several: the box has an entry for each of those. */
  readonly coded: readonly OneOf[];
  readonly entries: number;
}

const rangeLayouts = new WeakMap<readonly Axis[], BoxLayout>();

/** `boxes` is how many the box's filter has. */
export function layoutOf({ axes, terms }: Box, boxes: number): BoxLayout {
  let ranges = rangeLayouts.get(axes);
  if (ranges === undefined) {
    const key = JSON.stringify(axes.map(({ attribute, kind }) => [attribute, kind]));
    ranges = { key, dimensions: axes, coded: [], entries: 1 };
    rangeLayouts.set(axes, ranges);
  }
  if (terms.length === 0) return ranges;

  const coded: OneOf[] = [];
  let list: OneOf | undefined;
  for (const term of terms) {
    if (term.kind !== 'in') continue;
    const { length } = term.values;
    if (length === 1) coded.push(term);
    // A longer list suggests an attribute with more values, which tells more filters apart.
    else if (length * boxes <= MAX_LISTED && length > (list?.values.length ?? 0)) list = term;
  }
  if (list !== undefined) coded.push(list);
  coded.sort((a, b) => (a.attribute < b.attribute ? -1 : 1));
  let { key } = ranges;
  const dimensions: ColumnKey[] = axes.slice();
  for (const { attribute } of coded) {
    key += `${attribute.length}:${attribute}`;
    dimensions.push({ attribute, kind: 'code' });
  }
  return { key, dimensions, coded, entries: list?.values.length ?? 1 };
}
