/** Answers a query on one broker, merges the partial results of several, and makes the result. */

import { runToEnd, type Steps } from '../core/scheduler.js';
import type { Filter } from '../filter/box.js';
import { CandidateFilter } from './candidate-filter.js';
import { everySlot, slotsIn, transposed } from './candidates.js';
import { collectorFor } from './collectors.js';
import { undominated } from './dominance.js';
import { FilterWindows } from './filter-windows.js';
import {
  byDistance,
  byKey,
  distanceOf,
  type PartialResult,
  type ResultRow,
  truncate,
} from './partial-result.js';
import { plan } from './plan.js';
import { pageToken, type Query } from './query.js';
import type { Item } from './slot-table.js';
import { WorkBudget } from './steps.js';
import type { ValueIndex } from './value-index.js';

export type { PartialResult };

/** The units of `WorkBudget` that finding one batch of candidates may take. */
const SEARCH_COST = 128;

/**
 * This broker's partial result, over the items whose bucket it owns. Items may change between steps: each key
 * then counts with a value that it had at some moment after the first step began.
 */
export function* answer(
  index: ValueIndex,
  query: Query,
  filter: Filter,
  owned: (bucket: number) => boolean,
): Steps<PartialResult> {
  const budget = new WorkBudget();
  const collector = collectorFor(query, budget);
  const candidateFilter = new CandidateFilter(query, filter, collector, budget);
  const table = yield* index.slots();
  const chosen = plan(index, table, query, filter);

  let batches = everySlot(table);
  // Whether a candidate matches for certain, without a look at its text.
  let certain = (_slot: number): boolean => candidateFilter.passesAll;
  if (chosen) {
    const { plane, bestFirst } = chosen;
    yield* plane.refresh(budget);
    const windows = new FilterWindows(filter, plane.dimensions);
    const swapped = 'attributes' in query && plane.dimensions[0].attribute !== query.attributes[0];
    const heuristic = bestFirst ? collector.heuristic : undefined;
    batches = slotsIn(plane, windows, heuristic && swapped ? transposed(heuristic) : heuristic);
    certain = (slot) => windows.exact && plane.isCurrent(slot);
  }

  const needsAttributes = 'attributes' in query;
  for (const slots of batches) {
    const unread: Item[] = [];
    for (const slot of slots) {
      const item = table.items[slot];
      if (item?.text === undefined || !owned(item.bucket) || collector.wants?.(item.key) === false) continue;
      if (!needsAttributes && certain(slot)) collector.add(item, item.text, []);
      else unread.push(item);
    }
    yield* candidateFilter.check(unread);
    if (collector.compact) yield* collector.compact();
    if (budget.spend(SEARCH_COST + slots.length / 2)) yield;
  }
  return yield* collector.result();
}

/** Partial results may be merged in any order and grouping. A key in two of them keeps its higher version. */
export function mergeResults(query: Query, partials: PartialResult[]): PartialResult {
  if (partials.length === 1) return partials[0];
  if (query.kind === 'count') {
    return { rows: [], count: partials.reduce((sum, { count }) => sum + count, 0), more: false };
  }
  const budget = new WorkBudget();
  const order = query.kind === 'nearest' ? byDistance : byKey;
  const short = partials.filter(({ more }) => more);
  // In key order, a key's higher version comes first, and `truncate` drops the other.
  let rows =
    query.kind === 'range'
      ? ([] as ResultRow[]).concat(...partials.map(({ rows }) => rows))
      : newest(partials);
  if (query.kind === 'skyline') {
    rows = runToEnd(undominated(rows, query.signs.length, budget));
  } else {
    // Past the end of a truncated result, its rows would be missing from among the others.
    for (const partial of short) {
      const last = partial.rows.at(-1);
      rows = last ? rows.filter((row) => order(row, last) <= 0) : [];
    }
  }
  const merged = runToEnd(truncate(rows.sort(order), order, query.limit, budget));
  const hasAllAsked = query.kind === 'nearest' && merged.count === query.limit;
  return { ...merged, more: (merged.more || short.length > 0) && !hasAllAsked };
}

function newest(partials: PartialResult[]): ResultRow[] {
  const rows = new Map<string, ResultRow>();
  for (const partial of partials) {
    for (const row of partial.rows) {
      const other = rows.get(row.key);
      if (!other || other.version < row.version) rows.set(row.key, row);
    }
  }
  return [...rows.values()];
}

/** The fields of the result. With `more` set, a nearest or skyline result is incomplete: refuse it instead. */
export function toResult(
  query: Query,
  partial: PartialResult,
): { texts: string[]; count?: number; next?: string; distances?: number[] } {
  const texts = partial.rows.map(({ text }) => text);
  const last = partial.rows.at(-1);
  if (query.kind === 'count') return { texts, count: partial.count };
  if (query.kind === 'nearest') return { texts, distances: partial.rows.map(distanceOf) };
  if (query.kind === 'range' && partial.more && last) return { texts, next: pageToken(last.key) };
  return { texts };
}
