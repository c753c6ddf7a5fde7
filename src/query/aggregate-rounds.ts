/**
 * The asking broker's side of an aggregate. For `top`, it filters candidates and then verifies them. Each owner sends
 * its fullest cells and its floor, the count of the fullest one that it left out. A cell can have no more than it
 * was reported with, plus the floors of the owners that left it out. Those that may still be among the first are
 * named in the next round, in which every owner sends them. The answer comes from one round that proves it alone.
 */

import type { Steps } from '../core/scheduler.js';
import type { Scalar } from '../filter/box.js';
import { RangecastError } from '../protocol/errors.js';
import { ACCOUNTED, type CellRow, COUNT, cellText, compareNames } from './cell.js';
import { type PartialResult, RowList } from './partial-result.js';
import type { AggregateQuery } from './query.js';
import type { Rounds } from './rounds.js';
import { sortInSteps, WorkBudget } from './steps.js';

/** In the first round, each owner sends twice `top` cells, and this many more. */
const SPARE_CELLS = 64;
/** Each round asks for this many times more cells than the last, so the rounds end however the values change. */
const WIDENING = 2;
/** The same, while the floors are so high that a cell which no owner has sent could be among the first. */
const FAST_WIDENING = 16;

/** @param alone There is one owner, so leaving cells out would save nothing. */
export function aggregateRounds(query: AggregateQuery, alone: boolean): Rounds {
  const { top } = query;
  let fullest = top === undefined || alone ? Infinity : 2 * top + SPARE_CELLS;
  return {
    first: { ...query, fullest },
    *take({ rows, more, floor = 0 }, last) {
      if (more) throw tooManyCells(query);
      const budget = new WorkBudget();
      let cells = (rows as CellRow[]).filter(({ rank }) => rank[COUNT] > 0);
      if (top !== undefined) {
        const counts = new Float64Array(cells.length);
        for (let at = 0; at < cells.length; at++) counts[at] = cells[at].rank[COUNT];
        if (budget.spend(cells.length)) yield;
        const threshold = counts.sort()[counts.length - top] ?? 0;
        if (budget.spend(cells.length)) yield;
        cells = cells.filter(({ rank }) => rank[COUNT] + floor - rank[ACCOUNTED] >= threshold);
        const allSeen = floor === 0 || floor < threshold;
        if (!last && !(allSeen && cells.every(({ rank }) => rank[ACCOUNTED] === floor))) {
          fullest *= allSeen ? WIDENING : FAST_WIDENING;
          return { ...query, fullest, named: allSeen ? cells.map(({ key }) => key) : [] };
        }
      }
      return yield* finish(query, cells, budget);
    },
  };
}

/** Gives the cells their texts, in the order of their names, or for `top` fullest first. */
function* finish(query: AggregateQuery, cells: readonly CellRow[], budget: WorkBudget): Steps<PartialResult> {
  const named: { cell: CellRow; names: Scalar[]; count: number }[] = [];
  for (const cell of cells) {
    named.push({ cell, names: JSON.parse(cell.key), count: query.top === undefined ? 0 : cell.rank[COUNT] });
    if (budget.spend(1)) yield;
  }
  const sorted = yield* sortInSteps(
    named,
    (a, b) => b.count - a.count || compareNames(a.names, b.names),
    budget,
  );
  const list = new RowList({ limit: query.limit });
  for (const { cell, names } of sorted.slice(0, query.top)) {
    const text = cellText(query, names, cell.rank);
    if (!list.push({ key: cell.key, text, version: 0 })) throw tooManyCells(query);
    if (budget.spend(cell.rank.length)) yield;
  }
  return list.result;
}

function tooManyCells({ limit }: AggregateQuery): RangecastError {
  return new RangecastError(
    'too_many',
    `The aggregate is past the limit of ${limit} cells (queryResults) or 8 MiB. Widen the cells, or narrow the filter.`,
  );
}
