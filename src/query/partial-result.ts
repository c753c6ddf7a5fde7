/** The part of an answer that one broker, or one subtree, holds. Shares are plain data. */

import { mergeInSteps, type Order, type Pace, type Steps, sortInSteps } from './pace.js';

/** A share ends with the row that takes its keys and texts to this many bytes. */
const SHARE_BYTES = 8 * 1024 * 1024;

export interface Row {
  key: string;
  text: string;
  version: number;
  /** For nearest, the distance. For skyline, the attributes, signed so that lower is better. */
  rank?: number[];
}

export interface PartialResult {
  /** Nearest first for nearest, else in key order. */
  rows: Row[];
  /** For count, how many values match. Otherwise the number of rows. */
  count: number;
  /** Rows were left out for want of room. For range and nearest, they all sort after the last one here. */
  more: boolean;
}

/** Keys compare as text, by UTF-16 code unit. Of two versions of a key, the higher comes first. */
export const byKey: Order<Row> = (a, b) => (a.key < b.key ? -1 : a.key > b.key ? 1 : b.version - a.version);

export const byDistance: Order<Row> = (a, b) => distanceOf(a) - distanceOf(b) || byKey(a, b);

export function distanceOf(row: Row): number {
  return row.rank?.[0] ?? 0;
}

/** As many of the sorted rows as a share has room for, each key once. */
export function* cut(
  sorted: readonly Row[],
  order: Order<Row>,
  limit: number,
  pace: Pace,
): Steps<PartialResult> {
  const rows: Row[] = [];
  // In key order, repeats are adjacent, which spares a set.
  const keys = order === byKey ? undefined : new Set<string>();
  let bytes = 0;
  for (const row of sorted) {
    // A key that is deleted and set again during a query can be met twice.
    if (keys ? keys.has(row.key) : row.key === rows.at(-1)?.key) continue;
    if (rows.length === limit || bytes >= SHARE_BYTES) return { rows, count: rows.length, more: true };
    keys?.add(row.key);
    rows.push(row);
    bytes += Buffer.byteLength(row.key) + Buffer.byteLength(row.text);
    if (pace.spend(1 / 2 + row.text.length / 1024)) yield;
  }
  return { rows, count: rows.length, more: false };
}

/** The first rows in some order, out of any number offered, in memory proportional to the limit. */
export class Shortlist {
  /** Once rows have been left out, the last one kept. Nothing after it can get in. */
  last: Row | undefined;
  private kept: PartialResult = { rows: [], count: 0, more: false };
  private offered: Row[] = [];

  constructor(
    private readonly order: Order<Row>,
    private readonly limit: number,
  ) {}

  /** Whether enough has been offered to pay for `settle`. */
  get due(): boolean {
    return this.offered.length > (this.last ? this.kept.rows.length / 2 : this.limit);
  }

  offer(row: Row): void {
    if (!this.last || this.order(row, this.last) < 0) this.offered.push(row);
  }

  *settle(pace: Pace): Steps<PartialResult> {
    const offered = yield* sortInSteps(this.offered, this.order, pace);
    const sorted = yield* mergeInSteps(this.kept.rows, offered, this.order, pace);
    const share = yield* cut(sorted, this.order, this.limit, pace);
    this.kept = { ...share, more: share.more || this.kept.more };
    this.offered = [];
    if (this.kept.more) this.last = share.rows.at(-1);
    return this.kept;
  }
}
