/** The owners' side of an aggregate: the cells of one broker's values, and the sum of several brokers' cells. */

import type { Steps } from '../core/scheduler.js';
import type { Filter, Scalar } from '../filter/box.js';
import { ACCOUNTED, addTotals, addValue, type CellRow, COUNT, cellNamer, emptyCell } from './cell.js';
import { axisSource, type ColumnCache, type ColumnSource } from './column-cache.js';
import { ColumnFilter } from './column-filter.js';
import { MAX_RESULT_BYTES, type PartialResult, TOO_MANY_ROWS } from './partial-result.js';
import type { AggregateQuery } from './query.js';
import type { WorkBudget } from './steps.js';

/** What a cell takes in memory beside its key and totals. */
const CELL_BYTES = 320;

/** A map from one attribute's part of a cell's place to the next attribute's map, or at the end to the cell. */
type CellLookup = Map<Scalar, CellLookup | CellRow>;

/** Cells by key, up to the limits of a query. */
class CellTable {
  readonly cells = new Map<string, CellRow>();
  /** Of their keys and totals. */
  bytes = 0;

  constructor(private readonly query: AggregateQuery) {}

  get overflowed(): boolean {
    return this.cells.size > this.query.limit || this.bytes > (this.query.bytes ?? MAX_RESULT_BYTES);
  }

  cell(key: string): CellRow {
    let cell = this.cells.get(key);
    if (cell === undefined) {
      cell = emptyCell(this.query, key);
      this.cells.set(key, cell);
      this.bytes += Buffer.byteLength(key) + 8 * cell.rank.length;
    }
    return cell;
  }
}

/** The cells of the values that this broker owns, in no order. A value that lacks an attribute of `by` is in none. */
export function* aggregate(
  cache: ColumnCache,
  query: AggregateQuery,
  filter: Filter,
  owned: (bucket: number) => boolean,
  budget: WorkBudget,
): Steps<PartialResult> {
  const { by, widths, mean, min, max } = query;
  const { items } = cache.table;
  const test = new ColumnFilter(filter, cache);
  const places = by.map((attribute, i) =>
    cache.column(widths[i] > 0 ? numberSource(attribute) : scalarSource(attribute)),
  );
  const figures = [...mean, ...min, ...max].map((attribute) => cache.column(numberSource(attribute)));
  const columns = [...new Set([...test.columns, ...places, ...figures])];
  const namers = widths.map((width) => (width > 0 ? cellNamer(width) : undefined));
  const table = new CellTable(query);
  const lookup: CellLookup = new Map();
  const place: Scalar[] = by.map(() => 0);
  const numbers = new Float64Array(figures.length);

  const locate = (slot: number): boolean => {
    for (let i = 0; i < by.length; i++) {
      const part =
        widths[i] > 0 ? Math.floor(places[i].numbers[slot] / widths[i]) + 0 : places[i].scalars[slot];
      if (part === undefined || (typeof part === 'number' && !Number.isFinite(part * (widths[i] || 1))))
        return false;
      place[i] = part;
    }
    return true;
  };
  // Making a key costs many times more than finding a cell by its place, so it is done once for each cell.
  const cellHere = (): CellRow => {
    let level = lookup;
    for (let i = 0; i < by.length - 1; i++) {
      let next = level.get(place[i]) as CellLookup | undefined;
      if (next === undefined) {
        next = new Map();
        level.set(place[i], next);
      }
      level = next;
    }
    const last = place[by.length - 1] ?? 0;
    let cell = level.get(last) as CellRow | undefined;
    if (cell === undefined) {
      cell = table.cell(JSON.stringify(place.map((part, i) => namers[i]?.(part as number) ?? part)));
      level.set(last, cell);
      budget.charge(2);
    }
    return cell;
  };
  const addBatch = (from: number, to: number): void => {
    for (let slot = from; slot < to; slot++) {
      if (!test.passes(slot)) continue;
      const item = items[slot];
      if (item?.text === undefined || !owned(item.bucket) || !locate(slot)) continue;
      for (let i = 0; i < figures.length; i++) numbers[i] = figures[i].numbers[slot];
      addValue(query, cellHere().rank, numbers);
    }
  };

  for (let from = 0, end = items.length; from < end; ) {
    const to = cache.refresh(columns, from, budget);
    addBatch(from, to);
    if (table.overflowed) return TOO_MANY_ROWS;
    budget.heldBytes = table.bytes + CELL_BYTES * table.cells.size;
    if (budget.spend((to - from) / 8)) yield;
    from = to;
  }
  return yield* candidates(query, table.cells, budget);
}

/** The cells that a round of `top` asks for: the named ones, and the others that are above this broker's floor. */
function* candidates(
  query: AggregateQuery,
  cells: Map<string, CellRow>,
  budget: WorkBudget,
): Steps<PartialResult> {
  const { fullest = Infinity, named = [] } = query;
  const rows: CellRow[] = [];
  for (const key of named) {
    // An empty cell is sent too, since that shows that nothing of it is below the floor.
    rows.push(cells.get(key) ?? emptyCell(query, key));
    cells.delete(key);
    if (budget.spend(1 / 2)) yield;
  }
  let floor = 0;
  if (cells.size > fullest) {
    const counts = new Uint32Array(cells.size);
    let at = 0;
    for (const { rank } of cells.values()) counts[at++] = rank[COUNT];
    yield;
    floor = counts.sort()[counts.length - 1 - fullest];
  }
  for (const cell of cells.values()) {
    if (cell.rank[COUNT] > floor) rows.push(cell);
    if (budget.spend(1 / 8)) yield;
  }
  if (floor > 0) for (const { rank } of rows) rank[ACCOUNTED] = floor;
  return { rows, count: rows.length, more: false, floor };
}

export function* mergeCells(
  query: AggregateQuery,
  partials: readonly PartialResult[],
  budget: WorkBudget,
): Steps<PartialResult> {
  if (partials.some(({ more }) => more)) return TOO_MANY_ROWS;
  const table = new CellTable(query);
  let floor = 0;
  for (const partial of partials) {
    floor += partial.floor ?? 0;
    for (const { key, rank } of partial.rows as CellRow[]) {
      addTotals(query, table.cell(key).rank, rank);
      if (table.overflowed) return TOO_MANY_ROWS;
      if (budget.spend(1)) yield;
    }
  }
  return { rows: [...table.cells.values()], count: table.cells.size, more: false, floor };
}

function numberSource(attribute: string): ColumnSource {
  return axisSource({ attribute, kind: 'number' });
}

function scalarSource(attribute: string): ColumnSource {
  return { name: `scalar ${attribute}`, scalars: true, read: (block) => block.scalars(attribute) };
}
