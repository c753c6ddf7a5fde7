/** What holding a filter costs in memory, for the broker's budget. The estimates err on the high side. */

import type { Box, Filter, Scalar, Term } from './box.js';
import { GeofenceTerm } from './geofence.js';
import { Figure } from './shapes.js';
import { bytesOfValues, MAX_INDEXED_VALUES, regionsForList, sharedListOf } from './value-list.js';

export interface FilterFootprint {
  /** The filter's own boxes and terms, with their entries in the matching index and the summary. */
  readonly bytes: number;
  /** The parts that it shares with other filters, each once. Equal parts are the same object. */
  readonly shared: readonly { readonly bytes: number }[];
}

/**
 * `bench/shapes.ts` compares these with the heap. They leave out the index's tree for each combination of
 * attributes, about 1 KiB, which all filters over that combination share.
 */
const BYTES = {
  box: 288,
  /** For each axis or term of a box. */
  condition: 48,
  /** What keeps a box's geofences apart from its other conditions. */
  fenced: 256,
  term: 320,
  /** An entry of the matching index takes this for each condition, and once more. Its tree may hold copies. */
  entry: 48,
  /** The code that the index gives a value. */
  code: 64,
  region: 256,
};

const NOTHING_SHARED: FilterFootprint['shared'] = [];

export function footprintOf(filter: Filter): FilterFootprint {
  let bytes = 0;
  let terms: Set<Term> | undefined;
  for (const box of filter) {
    bytes += bytesOfBox(box, filter.length);
    for (const term of box.terms) terms = (terms ?? new Set()).add(term);
  }
  if (terms === undefined) return { bytes, shared: NOTHING_SHARED };
  const shared = new Set<{ readonly bytes: number }>();
  for (const term of terms) {
    bytes += BYTES.term;
    if (term.kind === 'within') {
      bytes += 2 * (term.lon.length + term.lat.length);
      if (term instanceof GeofenceTerm && term.shape instanceof Figure) shared.add(term.shape);
      continue;
    }
    const values: readonly Scalar[] = 'values' in term ? term.values : [term.value];
    const list = sharedListOf(values);
    if (list !== undefined) shared.add(list);
    bytes += 2 * term.attribute.length + (list === undefined ? bytesOfValues(values) : 0);
  }
  return { bytes, shared: [...shared] };
}

/** `boxes` is how many the box's filter has. */
function bytesOfBox({ axes, bounds, terms, fenced }: Box, boxes: number): number {
  let entries = 1;
  let copies = 1;
  let regions = 1;
  let bytes = BYTES.box + (fenced === undefined ? 0 : BYTES.fenced * fenced.fences.length);
  // In a summary, equality with a number is a set of one value, as a term is.
  for (let axis = 0; axis < axes.length; axis++)
    if (bounds[2 * axis] === bounds[2 * axis + 1]) bytes += BYTES.term;
  for (const term of terms) {
    if (term.kind !== 'in') continue;
    const { length } = term.values;
    if (length * boxes <= MAX_INDEXED_VALUES) entries = Math.max(entries, length);
    else copies = 2;
    regions = Math.max(regions, regionsForList(length, boxes));
  }
  entries *= copies;
  const conditions = axes.length + terms.length;
  bytes += BYTES.condition * conditions + entries * BYTES.entry * (conditions + 1);
  return (
    bytes +
    (terms.length > 0 ? entries * BYTES.code : 0) +
    regions * (BYTES.region + BYTES.condition * terms.length)
  );
}
