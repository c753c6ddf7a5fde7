/** A collector turns the matching values, met in any order, into a share. There is one for each kind of question. */

import type { Guide } from './candidates.js';
import { DominanceTree, undominated } from './dominance.js';
import { metricOf } from './metric.js';
import { type Pace, runToEnd, type Steps, sortInSteps } from './pace.js';
import {
  byDistance,
  byKey,
  cut,
  distanceOf,
  type PartialResult,
  type Row,
  Shortlist,
} from './partial-result.js';
import type { NearestQuestion, Query, RangeQuestion, SkylineQuestion } from './query.js';
import type { Item } from './slot-table.js';

export interface Collector {
  /** False if the key alone rules a value out, which saves reading it. */
  wants?(key: string): boolean;
  /** Takes a match. `point` holds the question's attributes, none missing, and is reused by the caller. */
  add(item: Item, text: string, point: readonly number[]): void;
  /** Puts what was added in order, if enough has been, so that more can be ruled out. */
  digest?(): Steps;
  /** In the coordinates of the question's first two attributes. */
  guide?: Guide;
  share(): Steps<PartialResult>;
}

export function collectorFor(question: Query, pace: Pace): Collector {
  switch (question.kind) {
    case 'count':
      return counter();
    case 'range':
      return firstKeys(question, pace);
    case 'nearest':
      return nearest(question, pace);
    case 'skyline':
      return skyline(question, pace);
  }
}

function counter(): Collector {
  const share: PartialResult = { rows: [], count: 0, more: false };
  return {
    add: () => void share.count++,
    // biome-ignore lint/correctness/useYield: a count is ready without further steps
    *share() {
      return share;
    },
  };
}

function firstKeys({ after, limit }: RangeQuestion, pace: Pace): Collector {
  const list = new Shortlist(byKey, limit);
  return {
    wants: (key) => (after === undefined || key > after) && (!list.last || key < list.last.key),
    add: ({ key, version }, text) => list.offer({ key, text, version }),
    *digest() {
      if (list.due) yield* list.settle(pace);
    },
    share: () => list.settle(pace),
  };
}

function nearest(question: NearestQuestion, pace: Pace): Collector {
  const list = new Shortlist(byDistance, question.limit);
  const metric = metricOf(question);
  let reach = Number.MAX_VALUE;
  return {
    add({ key, version }, text, point) {
      const distance = metric.distance(point);
      if (distance <= reach) list.offer({ key, text, version, rank: [distance] });
    },
    *digest() {
      if (list.due) yield* list.settle(pace);
      if (list.last) reach = distanceOf(list.last);
    },
    guide: {
      priority: ({ minX, minY, maxX, maxY }) => metric.bound(minX, minY, maxX, maxY),
      promising: (minX, minY, maxX, maxY) => metric.bound(minX, minY, maxX, maxY) <= reach,
      extent: () => metric.extent(reach),
    },
    *share() {
      const share = yield* list.settle(pace);
      return { ...share, more: share.more && share.count < question.limit };
    },
  };
}

function skyline({ signs, limit }: SkylineQuestion, pace: Pace): Collector {
  const width = signs.length;
  /** The skyline as of the last `digest`, which `tree` holds, and the rows since that it does not dominate. */
  let front: Row[] = [];
  let added: Row[] = [];
  let tree = runToEnd(DominanceTree.build(front, width, pace));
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
      if (!tree.dominates(rank)) added.push({ key, text, version, rank });
    },
    *digest() {
      if (pace.spend(tree.takeCost())) yield;
      if (added.length <= front.length) return;
      front = yield* undominated(front.concat(added), width, pace);
      added = [];
      tree = yield* DominanceTree.build(front, width, pace);
    },
    guide: {
      priority({ minX, minY, maxX, maxY }) {
        const [x, y] = bestCorner(minX, minY, maxX, maxY);
        return x + y || 0;
      },
      promising: (minX, minY, maxX, maxY) => !tree.dominates(bestCorner(minX, minY, maxX, maxY)),
      extent: () => ({ minX: -Infinity, minY: -Infinity, maxX: Infinity, maxY: Infinity }),
    },
    *share() {
      const rows = yield* undominated(front.concat(added), width, pace);
      return yield* cut(yield* sortInSteps(rows, byKey, pace), byKey, limit, pace);
    },
  };
}
