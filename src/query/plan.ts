/** Chooses the index for a query. The choice affects speed only. */

import type { Filter } from '../filter/box.js';
import { EventBlock } from '../match/event-block.js';
import { confinedDimensions, type Dimension, numberAxes, readColumns, sameDimension } from './dimension.js';
import type { Plane } from './plane.js';
import type { Query } from './query.js';
import { Region } from './region.js';
import type { SlotTable } from './slot-table.js';
import type { ValueIndex } from './value-index.js';

const SAMPLE_SIZE = 128;
const MAX_DIMENSIONS_WEIGHED = 16;

export interface Plan {
  plane: Plane;
  /** The plane is on the question's own attributes, so the search can go to the best values first. */
  guided: boolean;
}

/** Undefined means a scan. */
export function plan(index: ValueIndex, table: SlotTable, question: Query, filter: Filter): Plan | undefined {
  const confined = confinedDimensions(filter, MAX_DIMENSIONS_WEIGHED);
  const guiding = guidingDimensions(question);
  if (guiding.length > 0) {
    // If a part p of n values match, going best first reads about k / p, and listing the matches p × n.
    const others = confined.filter((a) => !guiding.some((b) => sameDimension(a, b)));
    const k = question.kind === 'nearest' ? question.limit : 1;
    const rare = weigh(table, filter, others).some(
      ({ passed, part }) => passed === 0 || part * table.size < k / part,
    );
    const plane = rare ? undefined : index.plane(guiding);
    if (plane) return { plane, guided: true };
  }
  if (confined.length === 0) return undefined;
  const plane = index.plane(
    confined.length <= 2 ? confined : narrowest(index, weigh(table, filter, confined)),
  );
  return plane && { plane, guided: false };
}

function guidingDimensions(question: Query): Dimension[] {
  // Distance in two attributes bounds distance in more. Dominance in two says nothing of a third.
  if (question.kind === 'nearest') return numberAxes(question.attributes.slice(0, 2));
  if (question.kind === 'skyline' && question.attributes.length <= 2) return numberAxes(question.attributes);
  return [];
}

interface Weighed {
  dimension: Dimension;
  /** How many sampled values the filter's conditions on this dimension let through, and about what part of all. */
  passed: number;
  part: number;
}

function weigh(table: SlotTable, filter: Filter, dimensions: readonly Dimension[]): Weighed[] {
  if (dimensions.length === 0) return [];
  const texts = table.sample(SAMPLE_SIZE);
  const columns = readColumns(EventBlock.fromTexts(texts), dimensions);
  return dimensions.map((dimension, at) => {
    const region = new Region(filter, [dimension]);
    const passed = columns[at].subarray(0, texts.length).filter((x) => region.meets(x, 0, x, 0)).length;
    return { dimension, passed, part: (passed + 1) / (texts.length + 1) };
  });
}

/** The two dimensions that let least through, unless an existing plane comes close. */
function narrowest(index: ValueIndex, weighed: Weighed[]): readonly Dimension[] {
  const partOf = (dimensions: readonly Dimension[]): number =>
    dimensions.reduce(
      (part, a) => part * (weighed.find(({ dimension }) => sameDimension(a, dimension))?.part ?? Infinity),
      1,
    );
  const best = weighed
    .toSorted((a, b) => a.part - b.part)
    .slice(0, 2)
    .map(({ dimension }) => dimension);
  const existing = index.planes.find(({ dimensions }) => partOf(dimensions) <= 4 * partOf(best));
  return existing?.dimensions ?? best;
}
