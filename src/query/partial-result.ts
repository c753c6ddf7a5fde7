/** The part of an answer that one broker, or one subtree, holds. It is plain data. */

import type { Steps } from '../core/scheduler.js';
import type { ResultSize } from './query.js';
import { mergeInSteps, type Order, sortInSteps, type WorkBudget } from './steps.js';

/** A partial result ends with the row that takes its keys and texts to this many bytes. */
export const MAX_RESULT_BYTES = 8 * 1024 * 1024;
/** What a row takes in memory beside its key and text. */
export const ROW_BYTES = 112;
/** The most that one UTF-16 code unit takes in UTF-8. */
const MAX_CHARACTER_BYTES = 3;

export interface ResultRow {
  key: string;
  text: string;
  version: number;
  /**
   * For nearest, the distance. For skyline, the attributes, signed so that lower is better. For a cell or a stream,
   * its totals. For a range `withTtl`, the milliseconds that the value has left.
   */
  rank?: number[];
}

export interface PartialResult {
  /** Nearest first for nearest, and in key order for range and skyline. */
  rows: ResultRow[];
  /** The number of rows, except for count (the matches), presence (all values) and revision (its hash). */
  count: number;
  /** Rows were left out for want of room. For range and nearest, they all sort after the last one here. */
  more: boolean;
  /** For `top`, the most values that a cell which is left out can have. */
  floor?: number;
}

export const NO_ROWS: PartialResult = { rows: [], count: 0, more: false };
/** The result of a search that was given up because it would not fit. */
export const TOO_MANY_ROWS: PartialResult = { rows: [], count: 0, more: true };

/** A row for each name, with its total as its `rank`. */
export function resultOfTotals(totals: ReadonlyMap<string, number>): PartialResult {
  const rows = Array.from(totals, ([key, total]) => ({ key, text: '', version: 0, rank: [total] }));
  return { rows, count: rows.length, more: false };
}

/** Keys compare as text, by UTF-16 code unit. Of two versions of a key, the higher comes first. */
export const byKey: Order<ResultRow> = (a, b) =>
  a.key < b.key ? -1 : a.key > b.key ? 1 : b.version - a.version;

export const byDistance: Order<ResultRow> = (a, b) => distanceOf(a) - distanceOf(b) || byKey(a, b);

export function distanceOf(row: ResultRow): number {
  return row.rank?.[0] ?? 0;
}

function charactersOf(rows: readonly ResultRow[]): number {
  let characters = 0;
  for (const { key, text } of rows) characters += key.length + text.length;
  return characters;
}

export function bytesOfRow({ key, text }: ResultRow): number {
  return Buffer.byteLength(key) + Buffer.byteLength(text);
}

/** About what holding these rows takes. */
export function memoryOfRows(rows: readonly ResultRow[]): number {
  return rows.length * (ROW_BYTES + 8 * (rows[0]?.rank?.length ?? 0)) + charactersOf(rows);
}

/** True if a result has room for these rows, whatever their characters are. */
export function fits(rows: readonly ResultRow[], { limit, bytes = MAX_RESULT_BYTES }: ResultSize): boolean {
  return rows.length <= limit && MAX_CHARACTER_BYTES * charactersOf(rows) < bytes;
}

/** Takes rows until a result is full. */
export class RowList {
  private readonly rows: ResultRow[] = [];
  private more = false;
  /** The bytes left after the first `measured` rows, and the characters of the rest. Few results need measuring. */
  private room: number;
  private measured = 0;
  private characters = 0;

  constructor(private readonly size: ResultSize) {
    this.room = size.bytes ?? MAX_RESULT_BYTES;
  }

  get result(): PartialResult {
    return { rows: this.rows, count: this.rows.length, more: this.more };
  }

  /** False if there was no room. */
  push(row: ResultRow): boolean {
    const { rows } = this;
    if (MAX_CHARACTER_BYTES * this.characters >= this.room) {
      while (this.measured < rows.length) this.room -= bytesOfRow(rows[this.measured++]);
      this.characters = 0;
    }
    this.more = rows.length === this.size.limit || this.room <= 0;
    if (this.more) return false;
    rows.push(row);
    this.characters += row.key.length + row.text.length;
    return true;
  }
}

/** As many of the sorted rows as a partial result has room for, each key once. */
export function* truncate(
  sorted: readonly ResultRow[],
  order: Order<ResultRow>,
  size: ResultSize,
  budget: WorkBudget,
): Steps<PartialResult> {
  const list = new RowList(size);
  // In key order, repeats are adjacent, which spares a set.
  const keys = order === byKey ? undefined : new Set<string>();
  for (let at = 0; at < sorted.length; at++) {
    const row = sorted[at];
    // A key that is deleted and set again during a query can be met twice.
    if (keys ? keys.has(row.key) : at > 0 && row.key === sorted[at - 1].key) continue;
    if (!list.push(row)) break;
    keys?.add(row.key);
    if (budget.spend(1 / 2 + row.text.length / 1024)) yield;
  }
  return list.result;
}

/** The first rows in some order, out of any number offered, in memory proportional to the limit. */
export class TopRows {
  /** Once rows have been left out, the last one kept. Nothing after it can get in. */
  last: ResultRow | undefined;
  private kept: PartialResult = { rows: [], count: 0, more: false };
  private offered: ResultRow[] = [];

  constructor(
    private readonly order: Order<ResultRow>,
    private readonly size: ResultSize,
  ) {}

  get length(): number {
    return this.kept.count + this.offered.length;
  }

  /** Whether enough has been offered to be worth a `merge`. */
  get due(): boolean {
    return this.offered.length > (this.last ? this.kept.rows.length / 2 : this.size.limit);
  }

  /** Whether more than the limit have been offered to a result that must hold them all. */
  get overflowed(): boolean {
    return this.size.allOrNothing === true && this.due;
  }

  /** The rows as they were offered, if none has to be left out. */
  get unsorted(): PartialResult | undefined {
    const { offered, kept } = this;
    if (kept.count > 0 || !fits(offered, this.size)) return undefined;
    return { rows: offered, count: offered.length, more: false };
  }

  offer(row: ResultRow): void {
    if (!this.last || this.order(row, this.last) < 0) this.offered.push(row);
  }

  *merge(budget: WorkBudget): Steps<PartialResult> {
    const offered = yield* sortInSteps(this.offered, this.order, budget);
    const sorted = yield* mergeInSteps(this.kept.rows, offered, this.order, budget);
    const partial = yield* truncate(sorted, this.order, this.size, budget);
    this.kept = { ...partial, more: partial.more || this.kept.more };
    this.offered = [];
    if (this.kept.more) this.last = partial.rows.at(-1);
    return this.kept;
  }
}
