/** The part of an answer that one broker, or one subtree, holds. It is plain data. */

import type { Steps } from '../core/scheduler.js';
import { mergeInSteps, type Order, sortInSteps, type WorkBudget } from './steps.js';

/** A partial result ends with the row that takes its keys and texts to this many bytes. */
const MAX_RESULT_BYTES = 8 * 1024 * 1024;

export interface ResultRow {
  key: string;
  text: string;
  version: number;
  /** For nearest, the distance. For skyline, the attributes, signed so that lower is better. */
  rank?: number[];
}

export interface PartialResult {
  /** Nearest first for nearest, else in key order. */
  rows: ResultRow[];
  /** For count, how many values match. Otherwise the number of rows. */
  count: number;
  /** Rows were left out for want of room. For range and nearest, they all sort after the last one here. */
  more: boolean;
}

/** Keys compare as text, by UTF-16 code unit. Of two versions of a key, the higher comes first. */
export const byKey: Order<ResultRow> = (a, b) =>
  a.key < b.key ? -1 : a.key > b.key ? 1 : b.version - a.version;

export const byDistance: Order<ResultRow> = (a, b) => distanceOf(a) - distanceOf(b) || byKey(a, b);

export function distanceOf(row: ResultRow): number {
  return row.rank?.[0] ?? 0;
}

/** As many of the sorted rows as a partial result has room for, each key once. */
export function* truncate(
  sorted: readonly ResultRow[],
  order: Order<ResultRow>,
  limit: number,
  budget: WorkBudget,
): Steps<PartialResult> {
  const rows: ResultRow[] = [];
  // In key order, repeats are adjacent, which spares a set.
  const keys = order === byKey ? undefined : new Set<string>();
  let bytes = 0;
  for (const row of sorted) {
    // A key that is deleted and set again during a query can be met twice.
    if (keys ? keys.has(row.key) : row.key === rows.at(-1)?.key) continue;
    if (rows.length === limit || bytes >= MAX_RESULT_BYTES) return { rows, count: rows.length, more: true };
    keys?.add(row.key);
    rows.push(row);
    bytes += Buffer.byteLength(row.key) + Buffer.byteLength(row.text);
    if (budget.spend(1 / 2 + row.text.length / 1024)) yield;
  }
  return { rows, count: rows.length, more: false };
}

/** The first rows in some order, out of any number offered, in memory proportional to the limit. */
export class TopRows {
  /** Once rows have been left out, the last one kept. Nothing after it can get in. */
  last: ResultRow | undefined;
  private kept: PartialResult = { rows: [], count: 0, more: false };
  private offered: ResultRow[] = [];

  constructor(
    private readonly order: Order<ResultRow>,
    private readonly limit: number,
  ) {}

  /** Whether enough has been offered to be worth a `merge`. */
  get due(): boolean {
    return this.offered.length > (this.last ? this.kept.rows.length / 2 : this.limit);
  }

  offer(row: ResultRow): void {
    if (!this.last || this.order(row, this.last) < 0) this.offered.push(row);
  }

  *merge(budget: WorkBudget): Steps<PartialResult> {
    const offered = yield* sortInSteps(this.offered, this.order, budget);
    const sorted = yield* mergeInSteps(this.kept.rows, offered, this.order, budget);
    const partial = yield* truncate(sorted, this.order, this.limit, budget);
    this.kept = { ...partial, more: partial.more || this.kept.more };
    this.offered = [];
    if (this.kept.more) this.last = partial.rows.at(-1);
    return this.kept;
  }
}
