/** Answers a question on one broker, merges the shares of several, and makes the result. */

import type { Filter } from '../filter/box.js';
import { everySlot, slotsIn, transposed } from './candidates.js';
import { collectorFor } from './collectors.js';
import { undominated } from './dominance.js';
import { Pace, runToEnd, type Steps } from './pace.js';
import { byDistance, byKey, cut, distanceOf, type PartialResult, type Row } from './partial-result.js';
import { plan } from './plan.js';
import type { Query } from './query.js';
import { pageToken } from './query.js';
import { Region } from './region.js';
import { Sieve } from './sieve.js';
import type { Item, ValueIndex } from './value-index.js';

export type { PartialResult };

/** The units of `Pace` that finding one batch of candidates may take. */
const SEARCH_COST = 128;

/**
 * This broker's share, over the items whose bucket it owns. Items may change between steps: each key
 * then counts with a value that it had at some moment after the first step began.
 */
export function* answer(
  index: ValueIndex,
  question: Query,
  filter: Filter,
  owned: (bucket: number) => boolean,
): Steps<PartialResult> {
  const pace = new Pace();
  const collector = collectorFor(question, pace);
  const sieve = new Sieve(question, filter, collector, pace);
  const table = yield* index.slots();
  const chosen = plan(index, table, question, filter);

  let batches = everySlot(table);
  // Whether a candidate matches for certain, without a look at its text.
  let certain = (_slot: number): boolean => sieve.passesAll;
  if (chosen) {
    const { plane, guided } = chosen;
    yield* plane.refresh(pace);
    const region = new Region(filter, plane.dimensions);
    const swapped = 'attributes' in question && plane.dimensions[0].attribute !== question.attributes[0];
    const guide = guided ? collector.guide : undefined;
    batches = slotsIn(plane, region, guide && swapped ? transposed(guide) : guide);
    certain = (slot) => region.exact && plane.isCurrent(slot);
  }

  const needsAttributes = 'attributes' in question;
  for (const slots of batches) {
    const unread: Item[] = [];
    for (const slot of slots) {
      const item = table.items[slot];
      if (item?.text === undefined || !owned(item.bucket) || collector.wants?.(item.key) === false) continue;
      if (!needsAttributes && certain(slot)) collector.add(item, item.text, []);
      else unread.push(item);
    }
    yield* sieve.pour(unread);
    if (collector.digest) yield* collector.digest();
    if (pace.spend(SEARCH_COST + slots.length / 2)) yield;
  }
  return yield* collector.share();
}

/** Shares may be merged in any order and grouping. A key in two of them keeps its higher version. */
export function mergeResults(question: Query, shares: PartialResult[]): PartialResult {
  if (shares.length === 1) return shares[0];
  if (question.kind === 'count') {
    return { rows: [], count: shares.reduce((sum, { count }) => sum + count, 0), more: false };
  }
  const pace = new Pace();
  const order = question.kind === 'nearest' ? byDistance : byKey;
  const short = shares.filter(({ more }) => more);
  // In key order, a key's higher version comes first, and `cut` drops the other.
  let rows =
    question.kind === 'range' ? ([] as Row[]).concat(...shares.map((share) => share.rows)) : newest(shares);
  if (question.kind === 'skyline') {
    rows = runToEnd(undominated(rows, question.signs.length, pace));
  } else {
    // Past the end of a share that was cut short, its rows would be missing from among the others.
    for (const share of short) {
      const last = share.rows.at(-1);
      rows = last ? rows.filter((row) => order(row, last) <= 0) : [];
    }
  }
  const merged = runToEnd(cut(rows.sort(order), order, question.limit, pace));
  const hasAllAsked = question.kind === 'nearest' && merged.count === question.limit;
  return { ...merged, more: (merged.more || short.length > 0) && !hasAllAsked };
}

function newest(shares: PartialResult[]): Row[] {
  const rows = new Map<string, Row>();
  for (const share of shares) {
    for (const row of share.rows) {
      const rival = rows.get(row.key);
      if (!rival || rival.version < row.version) rows.set(row.key, row);
    }
  }
  return [...rows.values()];
}

/** The fields of the result. A nearest or skyline share with `more` set is incomplete: refuse it instead. */
export function finish(
  question: Query,
  share: PartialResult,
): { texts: string[]; count?: number; next?: string; distances?: number[] } {
  const texts = share.rows.map(({ text }) => text);
  const last = share.rows.at(-1);
  if (question.kind === 'count') return { texts, count: share.count };
  if (question.kind === 'nearest') return { texts, distances: share.rows.map(distanceOf) };
  if (question.kind === 'range' && share.more && last) return { texts, next: pageToken(last.key) };
  return { texts };
}
