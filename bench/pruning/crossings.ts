/** Sends events down a tree and counts the links that they cross. */

import type { Filter } from '../../src/filter/box.js';
import { EventBlock } from '../../src/match/event-block.js';
import { MatchIndex } from '../../src/match/match-index.js';
import type { Tree } from './trees.js';

/** A way to choose the events that take a link. */
export interface Scheme {
  /** Marks the events that take the link to `broker` from its parent. */
  select(broker: number, block: EventBlock, marks: Uint8Array): void;
}

export const FLOODING: Scheme = { select: (_broker, _block, marks) => void marks.fill(1) };

/** Events, and the rows that each broker's own subscribers want. */
export interface Traffic {
  block: EventBlock;
  wanted: Set<number>[];
}

/** Each is a mean for one event. */
export interface Crossings {
  all: number;
  /** Nobody at or beyond the far end wanted the event. */
  dead: number;
  /** Nobody at the far end wanted it: the thesis's false positives, which include relays. */
  uninterested: number;
}

/** Returns a function that works out who wants each of some events. */
export function audience(filters: Filter[][]): (events: object[]) => Traffic {
  const index = new MatchIndex();
  const owners: number[] = [];
  filters.forEach((own, broker) => {
    for (const filter of own) owners[index.add(filter)] = broker;
  });
  return (events) => {
    const block = EventBlock.fromTexts(events.map((event) => JSON.stringify(event)));
    const { offsets, handles } = index.match(block);
    const wanted = filters.map(() => new Set<number>());
    for (let row = 0; row < block.count; row++) {
      for (let i = offsets[row]; i < offsets[row + 1]; i++) wanted[owners[handles[i]]].add(row);
    }
    return { block, wanted };
  };
}

/** Throws if a delivery is lost. `onWasted` gets the rows that a broker neither delivered nor forwarded. */
export function countCrossings(
  tree: Tree,
  scheme: Scheme,
  { block, wanted }: Traffic,
  onWasted?: (broker: number, rows: number[]) => void,
): Crossings {
  const total = { all: 0, dead: 0, uninterested: 0 };
  const marks = new Uint8Array(block.count);

  const cross = (broker: number, offered: number[]): number[] => {
    // Rows that never reached the parent start out marked, so that no time is spent on them.
    marks.fill(1);
    for (const row of offered) marks[row] = 0;
    scheme.select(broker, block, marks);
    return offered.filter((row) => marks[row] === 1);
  };

  /** Returns the rows that are wanted at or beyond the broker. */
  const visit = (broker: number, arrived: number[]): Set<number> => {
    const needed = new Set(wanted[broker]);
    const delivered = arrived.filter((row) => needed.has(row)).length;
    if (delivered < needed.size) throw new Error(`Broker ${broker} missed an event that it wanted`);
    const sent = tree.children[broker].map((child) => cross(child, arrived));
    tree.children[broker].forEach((child, i) => {
      for (const row of visit(child, sent[i])) needed.add(row);
    });
    if (broker === tree.source) return needed;
    total.all += arrived.length;
    total.dead += arrived.length - needed.size;
    total.uninterested += arrived.length - delivered;
    if (onWasted) {
      const used = new Set([...wanted[broker], ...sent.flat()]);
      onWasted(
        broker,
        arrived.filter((row) => !used.has(row)),
      );
    }
    return needed;
  };

  visit(
    tree.source,
    Array.from({ length: block.count }, (_, row) => row),
  );
  return {
    all: total.all / block.count,
    dead: total.dead / block.count,
    uninterested: total.uninterested / block.count,
  };
}

export function meanCrossings(runs: Crossings[]): Crossings {
  const mean = (field: keyof Crossings): number =>
    runs.reduce((sum, run) => sum + run[field], 0) / runs.length;
  return { all: mean('all'), dead: mean('dead'), uninterested: mean('uninterested') };
}
