/** The part of an answer that one broker, or one subtree, holds. Shares are plain data. */

import type { Order, Pace, Steps } from './pace.js';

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
