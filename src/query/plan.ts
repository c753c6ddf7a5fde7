/** Chooses the index for a query. The choice affects speed only. */

import type { Filter } from '../filter/box.js';
import { EventBlock } from '../match/event-block.js';
import {
  confinedDimensions,
  type IndexDimension,
  numberAxes,
  readColumns,
  sameDimension,
} from './dimension.js';
import { FilterWindows } from './filter-windows.js';
import type { PlaneIndex } from './plane-index.js';
import type { Query } from './query.js';
import type { SlotTable } from './slot-table.js';
import type { ValueIndex } from './value-index.js';

const SAMPLE_SIZE = 128;
const MAX_DIMENSIONS_ESTIMATED = 16;

export interface Plan {
  plane: PlaneIndex;
  /** The plane is on the query's own attributes, so the search can go to the best values first. */
  bestFirst: boolean;
}

/** Undefined means a scan. */
export function plan(index: ValueIndex, table: SlotTable, query: Query, filter: Filter): Plan | undefined {
  const confined = confinedDimensions(filter, MAX_DIMENSIONS_ESTIMATED);
  const ranking = rankingDimensions(query);
  if (ranking.length > 0) {
    // If a fraction p of n values match, going best first reads about k / p, and listing the matches p × n.
    const others = confined.filter((a) => !ranking.some((b) => sameDimension(a, b)));
    const k = query.kind === 'nearest' ? query.limit : 1;
    const rare = selectivities(table, filter, others).some(
      ({ passed, fraction }) => passed === 0 || fraction * table.size < k / fraction,
    );
    const plane = rare ? undefined : index.plane(ranking);
    if (plane) return { plane, bestFirst: true };
  }
  if (confined.length === 0) return undefined;
  const plane = index.plane(
    confined.length <= 2 ? confined : narrowest(index, selectivities(table, filter, confined)),
  );
  return plane && { plane, bestFirst: false };
}

function rankingDimensions(query: Query): IndexDimension[] {
  // Distance in two attributes bounds distance in more. Dominance in two says nothing of a third.
  if (query.kind === 'nearest') return numberAxes(query.attributes.slice(0, 2));
  if (query.kind === 'skyline' && query.attributes.length <= 2) return numberAxes(query.attributes);
  return [];
}

interface Selectivity {
  dimension: IndexDimension;
  /** Sampled values that pass the conditions on this dimension, and the estimated fraction of all values. */
  passed: number;
  fraction: number;
}

function selectivities(
  table: SlotTable,
  filter: Filter,
  dimensions: readonly IndexDimension[],
): Selectivity[] {
  if (dimensions.length === 0) return [];
  const texts = table.sample(SAMPLE_SIZE);
  const columns = readColumns(EventBlock.fromTexts(texts), dimensions);
  return dimensions.map((dimension, at) => {
    const windows = new FilterWindows(filter, [dimension]);
    const passed = columns[at].filter((x) => windows.meets(x, 0, x, 0)).length;
    return { dimension, passed, fraction: (passed + 1) / (texts.length + 1) };
  });
}

/** The two dimensions that let least through, unless an existing plane comes close. */
function narrowest(index: ValueIndex, estimates: Selectivity[]): readonly IndexDimension[] {
  const fractionOf = (dimensions: readonly IndexDimension[]): number =>
    dimensions.reduce(
      (fraction, a) =>
        fraction * (estimates.find(({ dimension }) => sameDimension(a, dimension))?.fraction ?? Infinity),
      1,
    );
  const best = estimates
    .toSorted((a, b) => a.fraction - b.fraction)
    .slice(0, 2)
    .map(({ dimension }) => dimension);
  const existing = index.planes.find(({ dimensions }) => fractionOf(dimensions) <= 4 * fractionOf(best));
  return existing?.dimensions ?? best;
}
