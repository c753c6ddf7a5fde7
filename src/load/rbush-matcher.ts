import RBush, { type BBox } from 'rbush';
import { listFor } from '../core/collect.js';
import type { LoadEvent, LoadFilter } from './workload.js';

interface IndexedFilter extends BBox {
  readonly subscription: number;
  /** The ends of the ranges beyond the first two. */
  readonly rest: number[];
}

/**
 * Matches a workload's events without the broker's code: an R-tree on the first two ranges, one for each
 * text if the filters name one, and a test of the other ranges on each hit.
 */
export class RbushMatcher {
  private readonly text: string | undefined;
  private readonly ranges: string[];
  private readonly trees = new Map<unknown, RBush<IndexedFilter>>();

  constructor(subscriptions: readonly (readonly [number, LoadFilter])[], nodeSize = 9) {
    const conditions = Object.entries(subscriptions[0]?.[1] ?? {});
    this.text = conditions.find(([, condition]) => typeof condition === 'string')?.[0];
    this.ranges = conditions.flatMap(([name]) => (name === this.text ? [] : name));
    const lists = new Map<unknown, IndexedFilter[]>();
    for (const [subscription, filter] of subscriptions) {
      const [minX = 0, maxX = 0, minY = 0, maxY = 0, ...rest] = this.ranges.flatMap((name) =>
        (filter[name] as (number | null)[]).map((end) => end ?? Number.POSITIVE_INFINITY),
      );
      const text = this.text && filter[this.text];
      listFor(lists, text).push({ minX, minY, maxX, maxY, subscription, rest });
    }
    for (const [text, list] of lists) this.trees.set(text, new RBush<IndexedFilter>(nodeSize).load(list));
  }

  match(event: LoadEvent, found: (subscription: number, event: LoadEvent) => void): void {
    const { ranges } = this;
    const tree = this.trees.get(this.text && event[this.text]);
    if (tree === undefined) return;
    const x = ranges.length > 0 ? (event[ranges[0]] as number) : 0;
    const y = ranges.length > 1 ? (event[ranges[1]] as number) : 0;
    for (const { subscription, rest } of tree.search({ minX: x, minY: y, maxX: x, maxY: y })) {
      let i = 2;
      for (; i < ranges.length; i++) {
        const value = event[ranges[i]] as number;
        if (value < rest[2 * i - 4] || value > rest[2 * i - 3]) break;
      }
      if (i >= ranges.length) found(subscription, event);
    }
  }
}
