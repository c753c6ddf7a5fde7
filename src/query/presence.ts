/** Finds out which of a query's attributes the stream's values have, to explain an empty answer. */

import type { Steps } from '../core/scheduler.js';
import { attributesOf } from '../filter/algebra.js';
import type { Filter } from '../filter/box.js';
import { facetName } from '../match/facet.js';
import type { ColumnCache } from './column-cache.js';
import type { PartialResult, ResultRow } from './partial-result.js';
import type { PresenceQuery, Query } from './query.js';
import type { WorkBudget } from './steps.js';

/** The attributes that a value needs, to be in a query's result. `exists: false` needs none. */
export function neededAttributes(query: Query, filter: Filter): string[] {
  const needing = filter.map((box) => ({
    ...box,
    terms: box.terms.filter((term) => term.kind !== 'exists' || term.value),
  }));
  const own = query.kind === 'aggregate' ? query.by : 'attributes' in query ? query.attributes : [];
  return [...new Set([...attributesOf(needing), ...own])];
}

/** Has a row for each name that some value has, other than as `null`, and counts the values. */
export function* presence(
  cache: ColumnCache,
  { names }: PresenceQuery,
  budget: WorkBudget,
): Steps<PartialResult> {
  const { items, size } = cache.table;
  const rows: ResultRow[] = [];
  for (const key of names) {
    const name = facetName('exists', key);
    const column = cache.column({ name: `exists ${key}`, read: (block) => block.facet(name) as boolean[] });
    let found = false;
    for (let slot = 0, end = items.length; slot < end && !found; ) {
      const to = cache.refresh([column], slot, budget);
      for (; slot < to; slot++) found ||= column.numbers[slot] === 1 && items[slot]?.text !== undefined;
      if (budget.spend(0)) yield;
    }
    if (found) rows.push({ key, text: '', version: 0 });
  }
  return { rows, count: size, more: false };
}
