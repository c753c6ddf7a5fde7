/** CSV and TSV to events. */

import type { EventData } from '../protocol/messages.js';
import { setMember } from '../protocol/values.js';
import { CsvColumn } from './column.js';
import { type CsvLayout, findLayout, showsLayout } from './layout.js';
import { lookAhead } from './look-ahead.js';
import {
  excerpt,
  INPUT_LIMITS,
  InputError,
  type Note,
  type ReadOptions,
  type ReadResult,
} from './reading.js';
import { type CsvRow, RowSplitter } from './rows.js';

/** How much text may go by, in characters, before the header must have shown. */
const LAYOUT_LENGTH = 4 * 1024 * 1024;
const TOTALS = /^(?:Totals?|TOTALS?|Grand [Tt]otal|Sum):?$/;

type CsvRows = (CsvRow | InputError)[];

/**
 * `again` reads the same text from its start, where that can be done. Without it, types come from
 * the first rows at hand, and a later cell that contradicts them is a bad row.
 */
export async function* readTable(
  text: AsyncIterable<string>,
  again: (() => AsyncIterable<string>) | undefined,
  options: ReadOptions,
  note: Note,
): AsyncGenerator<ReadResult[]> {
  const { head, all } = await lookAhead(text, (chunks) => {
    const start = chunks.join('');
    return start.length > LAYOUT_LENGTH || showsLayout(start, options);
  });
  const layout = findLayout(head.join(''), options, note);
  if (!layout) return;
  const table = new CsvTable(layout, options, note);
  const rows = await lookAhead(dataRows(all, layout), () => true);
  await table.sample(again ? dataRows(again(), layout) : rows.head);

  for await (const batch of rows.all) {
    yield batch.flatMap((row) => ('cells' in row ? (table.toEntry(row) ?? []) : row));
  }
}

/** Batches of the rows below the header, without empty rows and repeats of the header. */
async function* dataRows(text: AsyncIterable<string>, layout: CsvLayout): AsyncGenerator<CsvRows> {
  const { delimiter, names, headerLine } = layout;
  const splitter = new RowSplitter(delimiter);
  const isData = (row: CsvRow | InputError): boolean => {
    if (row.line <= headerLine) return false;
    if (!('cells' in row)) return true;
    const { cells } = row;
    return (
      cells.some((cell) => cell.trim()) &&
      !(cells.length > 1 && cells.every((cell, i) => cell.trim() === names[i]))
    );
  };
  for await (const chunk of text) {
    const rows = splitter.push(chunk).filter(isData);
    if (rows.length > 0) yield rows;
  }
  const rows = splitter.end().filter(isData);
  if (rows.length > 0) yield rows;
}

class CsvTable {
  private readonly columns: CsvColumn[];
  /** A row must reach the last column that has a name. */
  private readonly minCells: number;
  /** Where several rows begin with "Total", it is a category like any other. */
  private totalRows = 0;

  constructor(
    private readonly layout: CsvLayout,
    private readonly options: ReadOptions,
    note: Note,
  ) {
    const names = layout.names.map((name, i) => name || `column_${i + 1}`);
    const unknown = [...(options.text ?? []), ...(options.number ?? [])].find(
      (name) => !names.includes(name),
    );
    if (unknown !== undefined) {
      const known = names.map(excerpt).join(', ');
      throw new InputError(
        layout.headerLine || 1,
        `no column is named ${excerpt(unknown)}; there are ${known}`,
      );
    }
    const maxWholes = INPUT_LIMITS.surveyNumbers / names.length;
    this.columns = names.map(
      (name) => new CsvColumn(name, { ...options, delimiter: layout.delimiter }, note, maxWholes),
    );
    this.minCells = layout.names.findLastIndex(Boolean) + 1;
  }

  async sample(batches: AsyncIterable<CsvRows> | Iterable<CsvRows>): Promise<void> {
    let count = 0;
    for await (const batch of batches) {
      for (const row of batch) {
        if (!('cells' in row) || this.widthError(row)) continue;
        if (TOTALS.test(row.cells[0])) this.totalRows++;
        this.columns.forEach((column, i) => {
          const cell = row.cells[i]?.trim();
          if (cell) column.sample(cell, row.line);
        });
      }
      count += batch.length;
      if (count >= INPUT_LIMITS.surveyRows) break;
    }
    const marks = new Set(this.columns.flatMap((column) => column.chooseType() ?? []));
    if (marks.size === 1) for (const column of this.columns) [column.tableMark] = marks;
    for (const column of this.columns) column.followReferences(this.columns);
    if (!this.options.skipBadRows) for (const column of this.columns) column.checkSamples();
  }

  /** Undefined for a row in which no cell has a value. */
  toEntry(row: CsvRow): ReadResult | undefined {
    const fault = this.widthError(row) ?? this.totals(row);
    if (fault) return fault;
    const event: EventData = {};
    let empty = true;
    try {
      this.columns.forEach((column, i) => {
        const cell = row.cells[i]?.trim();
        const value = cell ? column.read(cell, row.line) : undefined;
        if (value === undefined) return;
        empty = false;
        setMember(event, column.name, value);
      });
    } catch (error) {
      if (error instanceof InputError) return error;
      throw error;
    }
    return empty ? undefined : { line: row.line, event };
  }

  private totals({ cells, line }: CsvRow): InputError | undefined {
    const [first] = this.columns;
    if (this.totalRows > 1 || first.declared || !TOTALS.test(cells[0])) return undefined;
    const choices = `--skip-bad-rows leaves it out, and ${first.flag('text')} keeps it`;
    return new InputError(line, `this looks like a row of totals; ${choices}`);
  }

  private widthError({ cells, line }: CsvRow): InputError | undefined {
    if (cells.length >= this.minCells && cells.findLastIndex(Boolean) < this.columns.length) return undefined;
    const { delimiter, headerLine } = this.layout;
    const namedBy = this.options.columns ? '--columns' : `the header on line ${headerLine}`;
    const found = `${cells.length} ${cells.length === 1 ? 'cell' : 'cells'}`;
    return new InputError(
      line,
      `${excerpt(cells.join(delimiter))} has ${found}, but ${namedBy} has ${this.minCells}`,
    );
  }
}
