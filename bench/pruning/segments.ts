/** For comparison: each link holds stretches of a Hilbert curve, as in section 6.2.3 of Bianchi's thesis. */

import type { Filter } from '../../src/filter/box.js';
import type { EventBlock } from '../../src/match/event-block.js';
import type { Scheme } from './crossings.js';
import type { Tree } from './trees.js';

/** The first and the last cell of a stretch of the curve. */
type Segment = [first: number, last: number];

/** A grid of 2^order cells a side, over attributes whose ranges are known. Every filter bounds them all. */
export interface Grid {
  ranges: Record<string, [low: number, high: number]>;
  order: number;
}

/** A box that touches more cells than this is drawn with larger ones: no link could hold the detail. */
const MAX_CELLS = 16_384;

/** Skilling's method, since `hilbert-curve` has only two dimensions. */
function hilbertIndex(cell: readonly number[], order: number): number {
  const x = [...cell];
  for (let bit = 1 << (order - 1); bit > 1; bit >>= 1) {
    for (let i = 0; i < x.length; i++) {
      const swapped = x[i] & bit ? 0 : (x[0] ^ x[i]) & (bit - 1);
      x[0] ^= x[i] & bit ? bit - 1 : swapped;
      x[i] ^= swapped;
    }
  }
  let index = 0;
  let parity = 0;
  for (let level = order - 1; level >= 0; level--) {
    for (const coordinate of x) {
      parity ^= (coordinate >> level) & 1;
      index = 2 * index + parity;
    }
  }
  return index;
}

function cellOf(value: number, [low, high]: [number, number], order: number): number {
  return Math.max(0, Math.min(2 ** order - 1, Math.floor(((value - low) / (high - low)) * 2 ** order)));
}

/** The cells that a filter touches. An aligned cube is one stretch of the curve. */
export function segmentsOf(filters: Filter[], { ranges, order }: Grid): Segment[] {
  const segments: Segment[] = [];
  for (const { axes, bounds } of filters.flat()) {
    const ends = Object.entries(ranges).map(([name, range]) => {
      const at = 2 * axes.findIndex(({ attribute }) => attribute === name);
      return [cellOf(bounds[at], range, order), cellOf(bounds[at + 1], range, order)];
    });
    const touched = (side: number): number =>
      ends.reduce((cells, [low, high]) => cells * (Math.floor(high / side) - Math.floor(low / side) + 1), 1);
    let finest = 1;
    while (touched(finest) > MAX_CELLS) finest *= 2;
    const corner = ends.map(() => 0);
    const descend = (side: number): void => {
      if (
        side === finest ||
        ends.every(([low, high], i) => low <= corner[i] && corner[i] + side - 1 <= high)
      ) {
        const cells = side ** ends.length;
        const first = Math.floor(hilbertIndex(corner, order) / cells) * cells;
        segments.push([first, first + cells - 1]);
      } else halve(0, side / 2);
    };
    const halve = (i: number, half: number): void => {
      if (i === ends.length) {
        descend(half);
        return;
      }
      if (ends[i][0] < corner[i] + half) halve(i + 1, half);
      corner[i] += half;
      if (ends[i][1] >= corner[i]) halve(i + 1, half);
      corner[i] -= half;
    };
    descend(2 ** order);
  }
  return unite(segments, Number.POSITIVE_INFINITY);
}

/** Sorted and disjoint, with the smallest gaps closed until at most `budget` are left. */
function unite(segments: Segment[], budget: number): Segment[] {
  const united: Segment[] = [];
  for (const [first, last] of segments.sort((a, b) => a[0] - b[0])) {
    const previous = united.at(-1);
    if (previous && first <= previous[1] + 1) previous[1] = Math.max(previous[1], last);
    else united.push([first, last]);
  }
  if (united.length <= budget) return united;
  const gapBefore = (i: number): number => united[i][0] - united[i - 1][1];
  const starts = Array.from({ length: united.length - 1 }, (_, i) => i + 1)
    .sort((a, b) => gapBefore(b) - gapBefore(a))
    .slice(0, budget - 1)
    .concat(0)
    .sort((a, b) => a - b);
  return starts.map((start, i) => [united[start][0], united[(starts[i + 1] ?? united.length) - 1][1]]);
}

/** `own[broker]` are the segments of that broker's subscriptions. */
export function segmentScheme(tree: Tree, own: Segment[][], { ranges, order }: Grid, budget: number): Scheme {
  const links: Segment[][] = [];
  for (const broker of tree.upward) {
    links[broker] = unite(own[broker].concat(...tree.children[broker].map((child) => links[child])), budget);
  }
  const axes = Object.keys(ranges).map((attribute) => ({ attribute, kind: 'number' as const }));
  const indexes = new Map<EventBlock, number[]>();
  const indexesOf = (block: EventBlock): number[] => {
    const columns = block.numbers(axes);
    return Array.from({ length: block.count }, (_, row) =>
      hilbertIndex(
        axes.map(({ attribute }, i) => cellOf(columns[i][row], ranges[attribute], order)),
        order,
      ),
    );
  };
  return {
    select(broker, block, marks) {
      const index = indexes.get(block) ?? indexesOf(block);
      indexes.set(block, index);
      for (let row = 0; row < block.count; row++) {
        if (marks[row] === 0 && holds(links[broker], index[row])) marks[row] = 1;
      }
    },
  };
}

function holds(segments: Segment[], index: number): boolean {
  let from = 0;
  for (let to = segments.length; from < to; ) {
    const middle = (from + to) >>> 1;
    if (segments[middle][1] < index) from = middle + 1;
    else to = middle;
  }
  return from < segments.length && segments[from][0] <= index;
}
