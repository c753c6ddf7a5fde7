/** The parts of answers that come from the store's keys and buckets, which the value index does not know. */

import type { Clock } from '../core/clock.js';
import type { Steps } from '../core/scheduler.js';
import type { Filter } from '../filter/box.js';
import { answer } from '../query/answer.js';
import { CandidateFilter } from '../query/candidate-filter.js';
import { collectorFor } from '../query/collectors.js';
import { NO_ROWS, type PartialResult, type ResultRow, resultOfTotals } from '../query/partial-result.js';
import type { Query } from '../query/query.js';
import type { WorkBudget } from '../query/steps.js';
import type { Store, StreamTable } from './store.js';

/** This broker's partial result, over the buckets that it owns. */
export function* answerFromStore(
  store: Store,
  stream: string,
  query: Query,
  filter: Filter,
  owned: (bucket: number) => boolean,
  budget: WorkBudget,
): Steps<PartialResult> {
  if (query.kind === 'streams') return yield* countByStream(store, owned, budget);
  const table = store.tables.get(stream);
  if (table === undefined) return NO_ROWS;
  if (query.kind !== 'range' || query.keys == null)
    return yield* answer(table.index, query, filter, owned, budget);
  const collector = collectorFor(query, budget);
  const items = query.keys
    .flatMap((key) => table.items.get(key) ?? [])
    .filter(({ key, bucket }) => owned(bucket) && collector.wants?.(key) !== false);
  yield* new CandidateFilter(query, filter, collector, budget).check(items);
  return yield* collector.result();
}

/** A value that has been deleted since its row was read has no time left. */
export function* addTtls(
  table: StreamTable,
  rows: readonly ResultRow[],
  clock: Clock,
  budget: WorkBudget,
): Steps<void> {
  const now = clock.now();
  for (const row of rows) {
    const item = table.items.get(row.key);
    if (item?.text === undefined) row.rank = [0];
    else if (item.expires > 0) row.rank = [item.expires - now];
    if (budget.spend(1 / 4)) yield;
  }
}

function* countByStream(
  store: Store,
  owned: (bucket: number) => boolean,
  budget: WorkBudget,
): Steps<PartialResult> {
  const counts = new Map<string, number>();
  for (const id of [...store.buckets.keys()].filter(owned)) {
    const items = store.buckets.get(id)?.items ?? [];
    for (const { table, text } of items)
      if (text !== undefined) counts.set(table.stream, (counts.get(table.stream) ?? 0) + 1);
    if (budget.spend(items.length / 8)) yield;
  }
  return resultOfTotals(counts);
}
