/** Text to rows of cells, each with its line. */

import { CsvError, type Options, parse } from 'csv-parse/sync';
import { countNewlines, INPUT_LIMITS, InputError } from './reading.js';

export interface CsvRow {
  line: number;
  cells: string[];
}

/**
 * Parses each run of whole lines by itself. The streaming parser of csv-parse holds a row back
 * until the next one begins, which would keep a live pipe one event behind.
 */
export class RowSplitter {
  /** How many lines had a quote out of place. */
  strayQuotes = 0;
  /** What has not become a row yet. It starts at the start of a row, on `line`. */
  private pending = '';
  /** Nothing can change until another quote comes, so parsing again would be wasted. */
  private quoteOpen = false;
  private readonly options: Options;

  constructor(
    delimiter: string,
    private line = 1,
  ) {
    this.options = { delimiter, record_delimiter: '\n', relax_column_count: true, trim: true };
  }

  push(text: string): (CsvRow | InputError)[] {
    this.pending += text;
    if (text.includes('"')) this.quoteOpen = false;
    const rows = text.includes('\n') && !this.quoteOpen ? this.split(false) : [];
    if (this.pending.length > INPUT_LIMITS.rowLength) {
      throw new InputError(
        this.line,
        `the row is over ${INPUT_LIMITS.rowLength} characters long; is a quote left open?`,
      );
    }
    return rows;
  }

  end(): (CsvRow | InputError)[] {
    if (this.pending && !this.pending.endsWith('\n')) this.pending += '\n';
    return this.split(true);
  }

  private split(atEnd: boolean): (CsvRow | InputError)[] {
    const rows: (CsvRow | InputError)[] = [];
    const take = (cells: string[]): null => {
      rows.push({ line: this.line, cells });
      this.drop(cells.reduce((lines, cell) => lines + countNewlines(cell), 1));
      return null;
    };
    while (this.pending.includes('\n')) {
      const lines = this.pending.slice(0, this.pending.lastIndexOf('\n') + 1);
      try {
        // The callback is slow, and needed only to keep the rows that come before a bad quote.
        if (lines.includes('"')) parse(lines, { ...this.options, on_record: take });
        else for (const cells of parse(lines, this.options)) take(cells);
        break;
      } catch (error) {
        if (!(error instanceof CsvError)) throw error;
        if (error.code === 'CSV_QUOTE_NOT_CLOSED' && !atEnd) {
          this.quoteOpen = !this.pending.includes('"', this.pending.lastIndexOf('\n'));
          break;
        }
        rows.push(this.withStrayQuote(this.pending.slice(0, this.pending.indexOf('\n'))));
        this.strayQuotes++;
        this.drop(1);
      }
    }
    return rows;
  }

  /** A quote inside a cell, as in `5" pipe`, is text. It never joins lines. */
  private withStrayQuote(text: string): CsvRow | InputError {
    try {
      const [cells] = parse(text, {
        ...this.options,
        relax_quotes: true,
        rtrim: false,
        trim: false,
        ltrim: true,
      });
      return { line: this.line, cells };
    } catch {
      return new InputError(this.line, 'a quote is opened and not closed');
    }
  }

  private drop(lines: number): void {
    let at = 0;
    for (let left = lines; left > 0; left--) at = this.pending.indexOf('\n', at) + 1;
    this.pending = this.pending.slice(at);
    this.line += lines;
  }
}

export function filledCells(row: CsvRow): number {
  return row.cells.reduce((count, cell) => count + (cell.trim() ? 1 : 0), 0);
}
