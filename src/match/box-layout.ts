import type { Axis, Box } from '../filter/box.js';
import { MAX_INDEXED_VALUES, SHORT_LIST } from '../filter/value-list.js';
import type { ColumnKey } from './columns.js';
import { type FacetTest, facetTestOf, isFacetOf } from './facet.js';

/** How a box is indexed. It depends only on the filter, so removal finds the same entries again. */
export interface BoxLayout {
  /** The same for boxes with the same dimensions. */
  readonly key: string;
  /** The box's axes, then the facet of each of `coded`, then that of `longList`. */
  readonly dimensions: readonly ColumnKey[];
  /** Tests with one value, and perhaps one with several: the box has an entry for each of those. */
  readonly coded: readonly FacetTest[];
  /** A list with too many values for that. It doubles the entries: see `ListCodes`. */
  readonly longList: FacetTest | undefined;
  readonly entries: number;
  /** An event inside an entry must still be tested against the box's terms. */
  readonly hasMoreTerms: boolean;
}

const rangeLayouts = new WeakMap<readonly Axis[], BoxLayout>();

/** `boxes` is how many the box's filter has. */
export function layoutOf({ axes, terms }: Box, boxes: number): BoxLayout {
  let ranges = rangeLayouts.get(axes);
  if (ranges === undefined) {
    const key = JSON.stringify(axes.map(({ attribute, kind }) => [attribute, kind]));
    ranges = { key, dimensions: axes, coded: [], longList: undefined, entries: 1, hasMoreTerms: false };
    rangeLayouts.set(axes, ranges);
  }
  if (terms.length === 0) return ranges;

  const single = new Map<string, FacetTest>();
  let list: FacetTest | undefined;
  let longList: FacetTest | undefined;
  let elements: FacetTest | undefined;
  for (const term of terms) {
    const test = facetTestOf(term);
    if (test === undefined) continue;
    const { length } = test.values;
    // An event is looked up once for each of its elements, so one such dimension is all that a box gets.
    if (isFacetOf('elements', test.facet)) elements ??= test;
    else if (length === 1) single.set(test.facet, test);
    // A longer list suggests an attribute with more values, which tells more filters apart.
    else if (length * boxes <= MAX_INDEXED_VALUES) list = length > (list?.values.length ?? 0) ? test : list;
    else if (length > (longList?.values.length ?? SHORT_LIST)) longList = test;
  }
  // It would be a second such dimension.
  if (elements !== undefined) longList = undefined;
  const coded = [...single.values()];
  if (list !== undefined) coded.push(list);
  if (elements !== undefined) coded.push(elements);
  coded.sort((a, b) => (a.facet < b.facet ? -1 : 1));
  let { key } = ranges;
  const dimensions: ColumnKey[] = axes.slice();
  for (const { facet } of coded) {
    key += `${facet.length}:${facet}`;
    dimensions.push({ attribute: facet, kind: 'code' });
  }
  if (longList !== undefined) {
    key += `list:${longList.facet}`;
    dimensions.push({ attribute: longList.facet, kind: 'list' });
  }
  const hasMoreTerms = terms.length > dimensions.length - axes.length || coded.some(({ exact }) => !exact);
  return { key, dimensions, coded, longList, entries: list?.values.length ?? 1, hasMoreTerms };
}
