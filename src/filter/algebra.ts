/** Operations on compiled filters. Each returns a new filter and leaves its arguments as they are. */

import { isRecord } from '../protocol/values.js';
import type { Box, Filter } from './box.js';
import { Expansion, makeBox, rangesOf } from './conjunction.js';
import { fencesOf, WITHIN } from './geofence.js';
import { badFilter, show } from './refusal.js';

export type Margin = number | Record<string, number>;

/** Exactly the events in both filters. It may be empty. Throws `too_large` past the filter limits. */
export function intersect(a: Filter, b: Filter): Filter {
  return new Expansion().all([a, b]);
}

/**
 * A superset of the filter. In a filter with a geofence, a number is metres and widens only geofences. In any other
 * it widens every range of numbers that is not an equality. A record widens only the attributes that it
 * names (times by milliseconds), and geofences by its `$within`.
 */
export function widen(filter: Filter, margin: Margin): Filter {
  checkMargin(margin);
  const expansion = new Expansion();
  const boxes: Box[] = [];
  const metres = typeof margin === 'number' && filter.some(({ fenced }) => fenced !== undefined);
  for (const box of filter)
    expansion.addTo(boxes, widenBox(box, metres ? { [WITHIN]: margin } : margin, expansion));
  return boxes.slice();
}

/** The attributes that a filter reads, each once. */
export function attributesOf(filter: Filter): string[] {
  const names = new Set<string>();
  for (const { axes, terms } of filter) {
    for (const axis of axes) names.add(axis.attribute);
    for (const term of terms) if (term.kind !== 'within') names.add(term.attribute);
  }
  return [...names];
}

function widenBox(box: Box, margin: Margin, expansion: Expansion): Filter {
  const unfenced = box.fenced?.rest ?? box;
  const ranges = rangesOf(unfenced);
  for (const range of ranges) {
    const isEquality = range.low === range.high;
    const by =
      typeof margin === 'number' && (isEquality || range.kind === 'time')
        ? 0
        : marginFor(margin, range.attribute);
    range.low -= by;
    range.high += by;
  }
  const rest = makeBox(ranges, unfenced.terms);
  const grown = fencesOf(box).map((fence) => fence.grownBy(marginFor(margin, WITHIN)).toFilter());
  return expansion.all([rest === undefined ? [] : [rest], ...grown]);
}

function marginFor(margin: Margin, name: string): number {
  if (typeof margin === 'number') return margin;
  return Object.hasOwn(margin, name) ? margin[name] : 0;
}

function checkMargin(margin: unknown): void {
  const entries: [string | undefined, unknown][] = isRecord(margin)
    ? Object.entries(margin)
    : [[undefined, margin]];
  for (const [name, value] of entries) {
    if (typeof value === 'number' && Number.isFinite(value) && value >= 0) continue;
    const subject = name === undefined ? 'The margin' : `The margin for ${show(name)}`;
    throw badFilter(`${subject} must be a number of 0 or more, not ${show(value)}.`);
  }
}
