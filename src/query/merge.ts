/** Merges the partial results of several brokers. */

import type { Steps } from '../core/scheduler.js';
import { mergeCells } from './aggregate.js';
import { undominated } from './dominance.js';
import {
  byDistance,
  byKey,
  fits,
  type PartialResult,
  type ResultRow,
  resultOfTotals,
  truncate,
} from './partial-result.js';
import type { Query } from './query.js';
import { mergeInSteps, type Order, sortInSteps, WorkBudget } from './steps.js';

/** Partial results may be merged in any order and grouping. A key in two of them keeps its higher version. */
export function* mergeResults(query: Query, partials: readonly PartialResult[]): Steps<PartialResult> {
  if (partials.length === 1) return partials[0];
  const budget = new WorkBudget();
  if (query.kind === 'aggregate') return yield* mergeCells(query, partials, budget);
  if (query.kind === 'streams') return yield* sumByKey(partials, budget);
  if (!('limit' in query)) {
    const count = partials.reduce((sum, partial) => sum + partial.count, 0);
    return { rows: yield* newest(partials, budget), count, more: false };
  }
  const order = query.kind === 'nearest' ? byDistance : byKey;
  const short = partials.filter(({ more }) => more);
  let rows: ResultRow[];
  if (query.kind === 'range' && !query.anyOrder) {
    // In key order, a key's higher version comes first, and `truncate` drops the other.
    rows = yield* mergeSorted(partials, order, budget);
  } else {
    rows = yield* newest(partials, budget);
    if (query.kind === 'range' && short.length === 0 && fits(rows, query))
      return { rows, count: rows.length, more: false };
    if (query.kind === 'skyline') rows = yield* undominated(rows, query.signs.length, budget);
    rows = yield* sortInSteps(rows, order, budget);
  }
  if (query.kind !== 'skyline') {
    // Past the end of a truncated result, its rows would be missing from among the others.
    for (const partial of short) {
      const last = partial.rows.at(-1);
      while (rows.length > 0 && (!last || order(rows[rows.length - 1], last) > 0)) {
        rows.pop();
        if (budget.spend(1 / 8)) yield;
      }
    }
  }
  const merged = yield* truncate(rows, order, query, budget);
  const hasAllAsked = query.kind === 'nearest' && merged.count === query.limit;
  return { ...merged, more: (merged.more || short.length > 0) && !hasAllAsked };
}

function* mergeSorted(
  partials: readonly PartialResult[],
  order: Order<ResultRow>,
  budget: WorkBudget,
): Steps<ResultRow[]> {
  if (partials.length <= 1) return partials[0]?.rows ?? [];
  const half = partials.length >> 1;
  const left = yield* mergeSorted(partials.slice(0, half), order, budget);
  const right = yield* mergeSorted(partials.slice(half), order, budget);
  return yield* mergeInSteps(left, right, order, budget);
}

function* sumByKey(partials: readonly PartialResult[], budget: WorkBudget): Steps<PartialResult> {
  const sums = new Map<string, number>();
  for (const { key, rank = [0] } of partials.flatMap(({ rows }) => rows)) {
    sums.set(key, (sums.get(key) ?? 0) + rank[0]);
    if (budget.spend(1 / 2)) yield;
  }
  return resultOfTotals(sums);
}

function* newest(partials: readonly PartialResult[], budget: WorkBudget): Steps<ResultRow[]> {
  const rows = new Map<string, ResultRow>();
  for (const partial of partials) {
    for (const row of partial.rows) {
      const other = rows.get(row.key);
      if (!other || other.version < row.version) rows.set(row.key, row);
      if (budget.spend(1 / 2)) yield;
    }
  }
  return [...rows.values()];
}
