/** Reads a page of a range query in key order, at a cost that follows the keys it spans and not the stream's size. */

import type { Steps } from '../core/scheduler.js';
import type { Filter } from '../filter/box.js';
import { CandidateFilter } from './candidate-filter.js';
import type { Collector } from './collectors.js';
import type { FilterWindows } from './filter-windows.js';
import { byKey, type PartialResult, type ResultRow, ROW_BYTES, RowList } from './partial-result.js';
import type { PlaneIndex } from './plane-index.js';
import type { RangeQuery } from './query.js';
import { BATCH_ITEMS, type Item } from './slot-table.js';
import type { SortedKeys } from './sorted-keys.js';
import type { WorkBudget } from './steps.js';

/** Matches in a sample that make its estimate good enough. */
const SAMPLE_HITS = 8;
/** Its multiples spread evenly over [0, 1), whatever pattern the slots have. */
const GOLDEN_RATIO = 0.6180339887498949;

/** A plane, and a filter's windows in it. */
export interface PlaneSearch {
  readonly plane: PlaneIndex;
  readonly windows: FilterWindows;
}

/**
 * Whether key order is the quicker way to a page. If a fraction p of n values lie in the windows, it looks at
 * `limit` / p of them, and the plane at p × n, each of which costs more since they must be sorted.
 */
export function isDense({ plane, windows }: PlaneSearch, limit: number): boolean {
  const { xs, ys } = plane;
  const breakEven = Math.min(1, Math.sqrt(limit / xs.length)) / 2;
  for (let tries = 1, hits = 0; tries <= SAMPLE_HITS / breakEven; tries++) {
    const slot = Math.floor(((tries * GOLDEN_RATIO) % 1) * xs.length);
    if (windows.meets(xs[slot], ys[slot], xs[slot], ys[slot]) && ++hits === SAMPLE_HITS) return true;
  }
  return false;
}

/** @param search Spares reading the values whose coordinates it has. */
export function* readPage(
  order: SortedKeys,
  query: RangeQuery,
  filter: Filter,
  owned: (bucket: number) => boolean,
  search: PlaneSearch | undefined,
  budget: WorkBudget,
): Steps<PartialResult> {
  const page = new RowList(query);
  const matches: ResultRow[] = [];
  const collector: Pick<Collector, 'add'> = {
    add: ({ key, version }, text) => void matches.push({ key, text, version }),
  };
  const candidateFilter = new CandidateFilter(query, filter, collector, budget);
  let { after } = query;
  for (let count = query.limit + 1; ; count *= 2) {
    count = Math.min(count, BATCH_ITEMS);
    const items = yield* order.read(after, count, budget);
    if (items.length === 0) return page.result;
    after = items[items.length - 1].key;
    const unread: Item[] = [];
    for (const item of items) {
      if (item.text === undefined || !owned(item.bucket)) continue;
      let certain = candidateFilter.passesAll;
      if (search?.plane.isCurrent(item.slot)) {
        const [x, y] = [search.plane.xs[item.slot], search.plane.ys[item.slot]];
        if (!search.windows.meets(x, y, x, y)) continue;
        certain = search.windows.exact;
      }
      if (certain) collector.add(item, item.text, []);
      else unread.push(item);
    }
    if (unread.length > 0) {
      yield* candidateFilter.check(unread);
      matches.sort(byKey);
    }
    for (const row of matches.splice(0)) if (!page.push(row)) return page.result;
    budget.heldBytes = ROW_BYTES * page.result.count;
    if (budget.spend(items.length / 2)) yield;
  }
}
