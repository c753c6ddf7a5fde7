/** Answers a query on one broker, and makes the result. */

import type { Steps } from '../core/scheduler.js';
import type { Filter } from '../filter/box.js';
import type { ResultMessage } from '../protocol/messages.js';
import { aggregate } from './aggregate.js';
import { CandidateFilter } from './candidate-filter.js';
import { everySlot, slotsIn, transposed } from './candidates.js';
import { collectorFor } from './collectors.js';
import { FilterWindows } from './filter-windows.js';
import { isDense, readPage } from './page.js';
import { distanceOf, type PartialResult, ROW_BYTES, TOO_MANY_ROWS } from './partial-result.js';
import { plan } from './plan.js';
import { presence } from './presence.js';
import { pageToken, type Query, type StreamQuery } from './query.js';
import type { Item } from './slot-table.js';
import { WorkBudget } from './steps.js';
import type { ValueIndex } from './value-index.js';

/** The units of `WorkBudget` that finding one batch of candidates may take. */
const SEARCH_COST = 128;

/**
 * This broker's partial result, over the items whose bucket it owns. Items may change between steps: each key
 * then counts with a value that it had at some moment after the first step began.
 */
export function* answer(
  index: ValueIndex,
  query: StreamQuery,
  filter: Filter,
  owned: (bucket: number) => boolean,
  budget = new WorkBudget(),
): Steps<PartialResult> {
  if (query.kind === 'revision') return { rows: [], count: index.revision, more: false };
  if (query.kind === 'presence') return yield* presence(yield* index.columns(), query, budget);
  if (query.kind === 'aggregate')
    return yield* aggregate(yield* index.columns(), query, filter, owned, budget);
  const collector = collectorFor(query, budget);
  const candidateFilter = new CandidateFilter(query, filter, collector, budget);
  const table = yield* index.slots();
  const chosen = plan(index, table, query, filter);
  const search = chosen && { ...chosen, windows: new FilterWindows(filter, chosen.plane.dimensions) };

  // Most filters fit one page, so only a later page shows that one is worth putting the keys in order for.
  if (query.kind === 'range' && (query.after !== undefined || candidateFilter.passesAll)) {
    const order = !search || isDense(search, query.limit) ? index.sortedKeys() : undefined;
    if (order) return yield* readPage(order, query, filter, owned, search, budget);
  }

  let batches = everySlot(table);
  // Whether a candidate matches for certain, without a look at its text.
  let certain = (_slot: number): boolean => candidateFilter.passesAll;
  if (search) {
    const { plane, windows, bestFirst } = search;
    yield* plane.refresh(budget);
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
    if (unread.length > 0) yield* candidateFilter.check(unread);
    if (collector.overflowed?.()) return TOO_MANY_ROWS;
    // The keys and texts are the store's.
    budget.heldBytes = ROW_BYTES * (collector.size?.() ?? 0);
    if (collector.compact) yield* collector.compact();
    if (budget.spend(SEARCH_COST + slots.length / 2)) yield;
  }
  return yield* collector.result();
}

/** The fields of the result. */
export function toResult(
  query: Query,
  partial: PartialResult,
): { texts: string[] } & Pick<ResultMessage, 'count' | 'next' | 'distances' | 'keys' | 'ttls'> {
  const texts = partial.rows.map(({ text }) => text);
  const last = partial.rows.at(-1);
  if (query.kind === 'count') return { texts, count: partial.count };
  if (query.kind === 'nearest') return { texts, distances: partial.rows.map(distanceOf) };
  if (query.kind !== 'range') return { texts };
  return {
    texts,
    ...(partial.more && last && { next: pageToken(last.key) }),
    ...(query.withTtl && {
      keys: partial.rows.map(({ key }) => key),
      ttls: partial.rows.map(({ rank }) => (rank ? Math.max(1, Math.ceil(rank[0] / 1000)) : null)),
    }),
  };
}
