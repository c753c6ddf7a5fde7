/** Finds a table's delimiter and header from its first lines. */

import { classify, isLocalDate, isNumeric } from './cells.js';
import { excerpt, InputError, type Note, type ReadOptions } from './reading.js';
import { type CsvRow, filledCells, RowSplitter } from './rows.js';

export interface CsvLayout {
  delimiter: string;
  /** Empty for a column with no name. */
  names: string[];
  /** Rows start after this line. */
  headerLine: number;
}

const DELIMITERS = [',', ';', '\t', '|'];
/** The first line that Excel reads and some exports write. */
const DELIMITER_HINT = /^"?sep=(.)"?\n/i;
/** The most lines that are looked at, from the header if its line is given. */
const SAMPLE_LINES = 200;
/** Lines of one cell are taken for a title until there are this many. */
const TITLE_LINES = 20;

/** How well the first lines parse with one delimiter. */
interface DelimiterFit {
  delimiter: string;
  /** Without the empty ones. */
  rows: CsvRow[];
  /** The most common number of cells above one, and how many rows have it. */
  width: number;
  agreeing: number;
  /** The wrong delimiter leaves quotes in the middle of cells, which counts against it. */
  score: number;
}

/** Whether `start` shows a header and a row. A live table is read from then on. */
export function showsLayout(start: string, options: ReadOptions): boolean {
  const [{ rows, agreeing }] = delimiterFits(start, options, false);
  if (options.columns) return rows.length > 0;
  if (options.headerLine) return rows.length > 1;
  if (agreeing > 1)
    return rows.filter((row) => filledCells(row) > 1).length > 1 || rows.length >= TITLE_LINES;
  return rows.length >= TITLE_LINES || rows.some((row) => row.cells.length === 1 && isValue(row.cells[0]));
}

/** Undefined if there is nothing but empty rows. */
export function findLayout(start: string, options: ReadOptions, note: Note): CsvLayout | undefined {
  const [best, second] = delimiterFits(start, options, true);
  const { delimiter, rows } = best;
  if (rows.length === 0) return undefined;
  const json = rows.find((row) => /^(\{\s*("|$)|\[\s*(\{|$))/.test(row.cells[0]));
  if (json && !options.columns && !options.headerLine && (json === rows[0] || !options.format)) {
    throw new InputError(
      rows[0].line,
      `${excerpt(rows[0].cells.join(delimiter))} starts neither a table nor JSON events; see --format`,
    );
  }
  if (second && second.agreeing > 0 && second.score === best.score && second.width === best.width) {
    const choices = `${excerpt(delimiter)} or ${excerpt(second.delimiter)}`;
    throw new InputError(rows[0].line, `cells could be separated by ${choices}; say which with --delimiter`);
  }
  if (options.columns)
    return { delimiter, names: options.columns, headerLine: options.headerLine ?? rows[0].line - 1 };

  const header = options.headerLine ? rows[0] : findHeader(best);
  const names = header.cells.map((cell) => cell.trim());
  if (!options.headerLine) checkHeader(names, header.line, rows, options);
  const repeated = names.find((name, i) => name && names.indexOf(name) < i);
  if (repeated) {
    const fix = `name them all with --header-line ${header.line} --columns A,B,…`;
    throw new InputError(header.line, `two columns are named ${excerpt(repeated)}; ${fix}`);
  }
  if (header !== rows[0]) {
    note(`line ${header.line} is read as the header, and the lines above it as a title; see --header-line`);
  }
  return { delimiter, names, headerLine: header.line };
}

/** Best first: the delimiter under which most rows agree. */
function delimiterFits(start: string, options: ReadOptions, complete: boolean): DelimiterFit[] {
  const hint = DELIMITER_HINT.exec(start);
  const given = options.delimiter ?? hint?.[1];
  const firstLine = options.headerLine ?? (hint ? 2 : 1);
  const lines = start.split('\n', firstLine + SAMPLE_LINES);
  // The last line may be cut short, unless it is all that there is to go by.
  if (!complete || lines.length > firstLine + 1) lines.pop();
  const sample = lines.slice(firstLine - 1).join('\n');

  return (given ? [given] : DELIMITERS)
    .map((delimiter) => tryDelimiter(delimiter, sample, firstLine, complete))
    .filter((fit) => given || !cutsNumbers(fit))
    .sort((a, b) => b.score - a.score || b.width - a.width);
}

function tryDelimiter(delimiter: string, sample: string, firstLine: number, complete: boolean): DelimiterFit {
  const splitter = new RowSplitter(delimiter, firstLine);
  const rows = splitter
    .push(`${sample}\n`)
    .concat(complete ? splitter.end() : [])
    .filter((row): row is CsvRow => 'cells' in row && filledCells(row) > 0);
  const widths = new Map<number, number>();
  for (const { cells } of rows) widths.set(cells.length, (widths.get(cells.length) ?? 0) + 1);
  widths.delete(1);
  const [width, agreeing] = [...widths].sort((a, b) => b[1] - a[1])[0] ?? [1, 0];
  return { delimiter, rows, width, agreeing, score: agreeing - splitter.strayQuotes };
}

/** Whether the commas are the decimal marks of a single column. */
function cutsNumbers({ delimiter, width, rows: [header, ...rest] }: DelimiterFit): boolean {
  if (delimiter !== ',' || width === 1 || header.cells.length > 1) return false;
  return rest.every((row) => isNumeric(classify(row.cells.join(','))));
}

/** The first row that is not plainly a title: at most half filled, or narrow and set off by a gap. */
function findHeader({ rows, width }: DelimiterFit): CsvRow {
  const full = Math.max(1, ...rows.filter((row) => row.cells.length === width).map(filledCells));
  const firstWide = rows.findIndex((row) => row.cells.length >= width);
  const setOff = firstWide > 0 && rows[firstWide].line > rows[firstWide - 1].line + 1;
  // A data frame leaves the first cell empty, above its index.
  const named = (row: CsvRow): number => filledCells(row) + (row.cells[0] === '' ? 1 : 0);
  return rows.slice(setOff ? firstWide : 0).find((row) => named(row) * 2 > full) ?? rows[0];
}

function checkHeader(names: string[], line: number, rows: CsvRow[], options: ReadOptions): void {
  const isYear = (name: string): boolean => /^(1[89]|2[01])\d\d$/.test(name);
  const value = names.find((name) => isValue(name) && !isYear(name));
  if (value !== undefined) {
    const fix = `name the columns with --columns A,B,… or confirm the header with --header-line ${line}`;
    throw new InputError(line, `${excerpt(value)} looks like a value, not the name of a column; ${fix}`);
  }
  if (names.length === 1 && !options.format && !rows.some((row) => isValue(row.cells[0]))) {
    throw new InputError(
      line,
      `${excerpt(names[0])} starts neither a table nor JSON events; for a single column, pass --format csv`,
    );
  }
}

function isValue(cell: string): boolean {
  return isNumeric(classify(cell)) || isLocalDate(cell) || /^(?:\d{4}-\d\d-\d\d|\d{8}T\d{4})/.test(cell);
}
