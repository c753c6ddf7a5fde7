/** For each kind of query, a collector: it turns matches, met in any order, into a partial result. */

import { runToEnd, type Steps } from '../core/scheduler.js';
import type { SearchHeuristic } from './candidates.js';
import { metricOf } from './distance.js';
import { DominanceTree, undominated } from './dominance.js';
import {
  byDistance,
  byKey,
  distanceOf,
  type PartialResult,
  type ResultRow,
  TopRows,
  truncate,
} from './partial-result.js';
import type { NearestQuery, RangeQuery, SearchQuery, SkylineQuery } from './query.js';
import type { Item } from './slot-table.js';
import { sortInSteps, type WorkBudget } from './steps.js';

export interface Collector {
  /** False if the key alone rules a value out, which saves reading it. */
  wants?(key: string): boolean;
  /** Takes a match. `point` holds the query's attributes, none missing, and is reused by the caller. */
  add(item: Item, text: string, point: readonly number[]): void;
  /** Puts what was added in order, if enough has been, so that more can be ruled out. */
  compact?(): Steps;
  /** In the coordinates of the query's first two attributes. */
  heuristic?: SearchHeuristic;
  /** How many rows it holds. */
  size?(): number;
  /** True once the result cannot fit a query that is `allOrNothing`. */
  overflowed?(): boolean;
  result(): Steps<PartialResult>;
}

export function collectorFor(query: SearchQuery, budget: WorkBudget): Collector {
  switch (query.kind) {
    case 'count':
      return counter();
    case 'range':
      return firstKeys(query, budget);
    case 'nearest':
      return nearest(query, budget);
    case 'skyline':
      return skyline(query, budget);
  }
}

function counter(): Collector {
  const partial: PartialResult = { rows: [], count: 0, more: false };
  return {
    add: () => void partial.count++,
    // biome-ignore lint/correctness/useYield: a count is ready without further steps
    *result() {
      return partial;
    },
  };
}

function firstKeys(query: RangeQuery, budget: WorkBudget): Collector {
  const { after, anyOrder } = query;
  const list = new TopRows(byKey, query);
  return {
    wants: (key) => (after === undefined || key > after) && (!list.last || key < list.last.key),
    add: ({ key, version }, text) => list.offer({ key, text, version }),
    *compact() {
      if (list.due) yield* list.merge(budget);
    },
    size: () => list.length,
    overflowed: () => list.overflowed,
    *result() {
      return (anyOrder ? list.unsorted : undefined) ?? (yield* list.merge(budget));
    },
  };
}

function nearest(query: NearestQuery, budget: WorkBudget): Collector {
  const list = new TopRows(byDistance, query);
  const metric = metricOf(query);
  let reach = Number.MAX_VALUE;
  return {
    add({ key, version }, text, point) {
      const distance = metric.distance(point);
      if (distance <= reach) list.offer({ key, text, version, rank: [distance] });
    },
    *compact() {
      if (list.due) yield* list.merge(budget);
      if (list.last) reach = distanceOf(list.last);
    },
    heuristic: {
      priority: ({ minX, minY, maxX, maxY }) => metric.bound(minX, minY, maxX, maxY),
      mayImprove: (minX, minY, maxX, maxY) => metric.bound(minX, minY, maxX, maxY) <= reach,
      extent: () => metric.extent(reach),
    },
    size: () => list.length,
    overflowed: () => list.overflowed,
    *result() {
      const partial = yield* list.merge(budget);
      return { ...partial, more: partial.more && partial.count < query.limit };
    },
  };
}

function skyline(query: SkylineQuery, budget: WorkBudget): Collector {
  const { signs } = query;
  const width = signs.length;
  /** The skyline as of the last `compact`, which `kdTree` holds, and the rows since that it does not dominate. */
  let front: ResultRow[] = [];
  let added: ResultRow[] = [];
  let kdTree = runToEnd(DominanceTree.build(front, width, budget));
  const corner = [0, 0];
  const bestCorner = (minX: number, minY: number, maxX: number, maxY: number): number[] => {
    corner[0] = signs[0] > 0 ? minX : -maxX;
    corner[1] = signs[1] > 0 ? minY : -maxY;
    return corner;
  };
  return {
    add({ key, version }, text, point) {
      // Adding 0 turns -0, which does not survive every encoding, into 0.
      const rank = point.map((value, axis) => value * signs[axis] + 0);
      if (!kdTree.dominates(rank)) added.push({ key, text, version, rank });
    },
    *compact() {
      if (budget.spend(kdTree.takeCost())) yield;
      if (added.length <= front.length) return;
      front = yield* undominated(front.concat(added), width, budget);
      added = [];
      kdTree = yield* DominanceTree.build(front, width, budget);
    },
    heuristic: {
      priority({ minX, minY, maxX, maxY }) {
        const [x, y] = bestCorner(minX, minY, maxX, maxY);
        return x + y || 0;
      },
      mayImprove: (minX, minY, maxX, maxY) => !kdTree.dominates(bestCorner(minX, minY, maxX, maxY)),
      extent: () => ({ minX: -Infinity, minY: -Infinity, maxX: Infinity, maxY: Infinity }),
    },
    size: () => front.length + added.length,
    overflowed: () => query.allOrNothing === true && front.length > query.limit,
    *result() {
      const rows = yield* undominated(front.concat(added), width, budget);
      return yield* truncate(yield* sortInSteps(rows, byKey, budget), byKey, query, budget);
    },
  };
}
