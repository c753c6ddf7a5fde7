/** A cell of an aggregate: its name, and the totals of its values, which brokers can add up in any grouping. */

import type { Scalar } from '../filter/box.js';
import type { ResultRow } from './partial-result.js';
import type { AggregateQuery } from './query.js';

/** Its key is its names as a JSON array, and `rank` holds its totals. */
export type CellRow = ResultRow & { rank: number[] };

/** The places of the first totals. Then come three for each `mean`, and one for each `min` and `max`. */
export const COUNT = 0;
/** The sum of the `floor`s of the owners whose values are known to be in the totals. */
export const ACCOUNTED = 1;
const FIRST_MEAN = 2;

/** Sums are scaled by this power of two, which is exact, so that a billion of the largest numbers do not overflow. */
const SUM_SCALE = 2 ** -30;
/** The highest power of ten that is exact as a float. */
const MAX_DECIMALS = 22;

/**
 * Gives the name of the cell that lies `index` widths from 0. It multiplies in decimal where that is exact, so that
 * three widths of 0.1 are 0.3. Adding 0 turns -0 into 0.
 */
export function cellNamer(width: number): (index: number) => number {
  for (let decimals = 0; decimals <= MAX_DECIMALS; decimals++) {
    const scale = Number(`1e${decimals}`);
    const units = Math.round(width * scale);
    if (units / scale === width)
      return (index) => (Number.isSafeInteger(index * units) ? (index * units) / scale : index * width) + 0;
  }
  return (index) => index * width + 0;
}

export function emptyCell({ mean, min, max }: AggregateQuery, key: string): CellRow {
  const rank = [0, 0];
  for (const _ of mean) rank.push(0, 0, 0);
  for (const _ of min) rank.push(Infinity);
  for (const _ of max) rank.push(-Infinity);
  return { key, text: '', version: 0, rank };
}

/** Adds one value. `numbers` has its attributes for `mean`, `min` and `max`, of which only the finite ones count. */
export function addValue({ mean, min }: AggregateQuery, totals: number[], numbers: Float64Array): void {
  totals[COUNT]++;
  for (let i = 0, at = FIRST_MEAN; i < numbers.length; at += i++ < mean.length ? 3 : 1) {
    const value = numbers[i];
    if (!Number.isFinite(value)) continue;
    if (i < mean.length) addToSum(totals, at, 1, value * SUM_SCALE);
    else
      totals[at] = i < mean.length + min.length ? Math.min(totals[at], value) : Math.max(totals[at], value);
  }
}

export function addTotals(
  { mean, min, max }: AggregateQuery,
  totals: number[],
  other: readonly number[],
): void {
  totals[COUNT] += other[COUNT];
  totals[ACCOUNTED] += other[ACCOUNTED];
  let at = FIRST_MEAN;
  for (const _ of mean) {
    addToSum(totals, at, other[at], other[at + 1]);
    totals[at + 2] += other[at + 2];
    at += 3;
  }
  for (const _ of min) totals[at] = Math.min(totals[at], other[at++]);
  for (const _ of max) totals[at] = Math.max(totals[at], other[at++]);
}

/** A mean's totals are a count, a sum, and what rounding has taken from the sum (Neumaier's method). */
function addToSum(totals: number[], at: number, count: number, value: number): void {
  const before = totals[at + 1];
  const sum = before + value;
  totals[at] += count;
  totals[at + 1] = sum;
  totals[at + 2] += Math.abs(before) >= Math.abs(value) ? before - sum + value : value - sum + before;
}

/** The cell as a client gets it. A figure for which the cell has no number is not finite, and so becomes `null`. */
export function cellText(
  { by, mean, min, max }: AggregateQuery,
  names: readonly Scalar[],
  totals: readonly number[],
): string {
  let at = FIRST_MEAN;
  const nextMean = (): number => {
    at += 3;
    return (totals[at - 2] + totals[at - 1]) / totals[at - 3] / SUM_SCALE;
  };
  const next = (): number => totals[at++];
  const object = (attributes: readonly string[], value: (i: number) => Scalar): string =>
    `{${attributes.map((attribute, i) => `${JSON.stringify(attribute)}:${JSON.stringify(value(i))}`)}}`;
  let text = `{"cell":${object(by, (i) => names[i])},"count":${totals[COUNT]}`;
  if (mean.length > 0) text += `,"mean":${object(mean, nextMean)}`;
  if (min.length > 0) text += `,"min":${object(min, next)}`;
  if (max.length > 0) text += `,"max":${object(max, next)}`;
  return `${text}}`;
}

/** By each name in turn: booleans, then numbers, then text. */
export function compareNames(a: readonly Scalar[], b: readonly Scalar[]): number {
  for (let i = 0; i < a.length; i++) {
    if (a[i] === b[i]) continue;
    return (typeof a[i] === typeof b[i] ? a[i] < b[i] : typeof a[i] < typeof b[i]) ? -1 : 1;
  }
  return 0;
}
