/** One column of a table. All its values get one type, so that a filter treats them alike. */

import {
  type CellKind,
  classify,
  isCanonical,
  isLocalDate,
  isNumeric,
  looksOrdered,
  toIsoDate,
  toNumber,
} from './cells.js';
import { type DecimalMark, excerpt, InputError, type Note, type ReadOptions } from './reading.js';
import { refersTo } from './references.js';

type ColumnType = 'number' | 'boolean' | 'text';

/** Days since 1900, as a spreadsheet saves a date that has lost its format: 1982 to 2064. */
const SERIAL_DAY = /^[3-5]\d{4}(?:[.,]\d+)?$/;

/** As ids are written, such as 101 or 1E10. */
const WHOLE = /^\d+(?:e\d+)?$/i;

interface KindCount {
  count: number;
  /** The first cell of the kind. */
  cell: string;
  line: number;
}

export class CsvColumn {
  /** The table's decimal mark, if all the columns that show one agree. */
  tableMark: DecimalMark | undefined;
  private type: ColumnType | undefined;
  private mark: DecimalMark | undefined;
  /** The user chose the type. */
  readonly declared: boolean;
  private readonly mayHoldDays: boolean;
  /** Its cells are keys, so a cell is a number only if that is spelt the same. */
  private readonly isKey: boolean;
  /** The first key that a number would not spell as it is written. */
  private respelt: string | undefined;
  /** The distinct whole numbers among the sampled cells, up to `maxWholes`. */
  readonly wholes = new Set<number | string>();
  /** Some sampled number has a sign, a mark or a group, as ids do not. */
  private hasQuantities = false;
  private readonly seen = new Map<CellKind, KindCount>();
  private readonly noted = new Set<string>();

  constructor(
    readonly name: string,
    private readonly options: ReadOptions,
    private readonly note: Note,
    private readonly maxWholes: number,
  ) {
    if (options.text?.includes(name)) this.type = 'text';
    if (options.number?.includes(name)) this.type = 'number';
    this.declared = this.type !== undefined;
    this.mayHoldDays = !this.declared && /date|day/i.test(name);
    this.isKey = !this.declared && name === options.key;
    this.mark = options.decimal;
  }

  /** Counts a cell toward the choice of type. */
  sample(cell: string, line: number): void {
    const kind = classify(cell);
    const tally = this.seen.get(kind);
    if (tally) tally.count++;
    else this.seen.set(kind, { count: 1, cell, line });
    if (this.isKey && kind !== 'missing' && !isCanonical(cell)) this.respelt ??= cell;
    if (!isNumeric(kind)) return;
    if (!WHOLE.test(cell)) this.hasQuantities = true;
    else if (this.wholes.size < this.maxWholes)
      this.wholes.add(/^[1-9]\d{0,14}$/.test(cell) ? Number(cell) : cell);
  }

  /** Chooses the type, if any cell has shown one. Returns the decimal mark that the column proves. */
  chooseType(): DecimalMark | undefined {
    const numbers = this.count('number', 'point', 'comma', 'either');
    const booleans = this.count('boolean');
    const texts = this.count('text', 'label');
    if (this.respelt !== undefined || (this.count('label') > 0 && !this.hasQuantities)) this.type ??= 'text';
    if (this.count('code') > 0 || texts + booleans > numbers) {
      this.type ??= numbers + texts + this.count('code') === 0 ? 'boolean' : 'text';
    } else if (numbers > 0) this.type ??= 'number';
    if (this.type !== 'number' || this.count('point', 'comma') === 0) return undefined;
    this.mark ??= this.count('comma') > this.count('point') ? 'comma' : 'point';
    return this.mark;
  }

  /** Once all have a type: becomes text if it holds the ids of a column that is. */
  followReferences(columns: readonly CsvColumn[]): void {
    const first = this.seen.get('number');
    if (this.type !== 'number' || this.declared || this.hasQuantities || !first) return;
    const verdicts = columns
      .filter(({ type, wholes }) => type === 'text' && wholes.size > 0)
      .map((ids) => ({ name: excerpt(ids.name), verdict: refersTo(this, ids) }));
    const sure = verdicts.find(({ verdict }) => verdict === 'yes');
    const unsure = verdicts.find(({ verdict }) => verdict === 'perhaps');
    if (sure) {
      this.type = 'text';
      const remark = `stays text, like the ids in column ${sure.name}; ${this.flag('number')} reads numbers`;
      this.noteOnce('text', first.line, first.cell, remark);
    } else if (unsure) {
      const remark = `is a number; if it refers to the text in column ${unsure.name}, pass ${this.flag('text')}`;
      this.noteOnce('reference', first.line, first.cell, remark);
    }
  }

  /** Reads one sampled cell of each kind, so that an ambiguous column stops the file before its first event. */
  checkSamples(): void {
    for (const { cell, line } of this.seen.values()) this.read(cell, line);
  }

  /** The value of a cell that is not empty, or undefined where it stands for no value. */
  read(cell: string, line: number): unknown {
    if (this.type === undefined) {
      this.sample(cell, line);
      this.chooseType();
    }
    if (this.type === 'text') return this.readText(cell, line);
    const kind = classify(cell);
    if (kind === 'missing') {
      this.noteOnce('missing', line, cell, `is read as no value; ${this.flag('text')} keeps it`);
      return undefined;
    }
    if (this.isKey && !isCanonical(cell)) {
      this.noteOnce('key', line, cell, `stays text among numbers; ${this.flag('text')} makes all keys text`);
      return cell;
    }
    if (this.type === 'boolean' && kind === 'boolean') return cell.toLowerCase() === 'true';
    if (this.type === 'number' && isNumeric(kind)) return this.readNumber(cell, kind, line);
    const expected = this.type === 'number' ? 'a number' : 'true or false';
    throw this.refusal(line, cell, `is not ${expected}; ${this.flag('text')} reads the whole column as text`);
  }

  private readNumber(cell: string, kind: CellKind, line: number): number | bigint {
    if (kind === 'code' && !this.declared) {
      throw this.refusal(
        line,
        cell,
        `looks like a code among numbers; pass ${this.flag('text')} or ${this.flag('number')}`,
      );
    }
    if (kind === 'point' || kind === 'comma') {
      this.mark ??= kind;
      if (kind !== this.mark) {
        throw this.refusal(
          line,
          cell,
          `is not a number with a decimal ${this.mark}; see --decimal and --text`,
        );
      }
      if (kind === 'comma' && !this.options.decimal)
        this.noteOnce('comma', line, cell, 'is read with a decimal comma');
    } else if (kind === 'either') {
      this.mark ??= this.assumeMark(cell, line);
    }
    if (this.mayHoldDays && SERIAL_DAY.test(cell)) {
      this.noteOnce(
        'day',
        line,
        cell,
        "stays a number; if it is a spreadsheet's date, save it as 2024-01-31",
      );
    }
    const value = toNumber(cell, this.mark ?? 'point');
    if (value === Infinity || value === -Infinity)
      throw this.refusal(line, cell, 'is too large for a number');
    return value;
  }

  /** For a column whose own cells do not show its decimal mark. */
  private assumeMark(cell: string, line: number): DecimalMark {
    // Semicolons are the sign of a locale in which 1.234 may well be a thousand and more.
    const usual = cell.includes('.') && this.options.delimiter !== ';' ? 'point' : undefined;
    const mark = this.tableMark ?? usual;
    if (!mark) {
      const choices = `${toNumber(cell, 'point')} (--decimal point) or ${toNumber(cell, 'comma')} (--decimal comma)`;
      throw this.refusal(line, cell, `can be ${choices}`);
    }
    if (mark !== usual) {
      const reading = `is read as ${toNumber(cell, mark)}, because other columns have a decimal ${mark}; see --decimal`;
      this.noteOnce('mark', line, cell, reading);
    }
    return mark;
  }

  private readText(cell: string, line: number): string {
    if (this.declared) return cell;
    if (cell === this.respelt && isNumeric(classify(cell))) {
      const remark = `stays text, as keys are read as written; ${this.flag('number')} reads numbers`;
      this.noteOnce('text', line, cell, remark);
    }
    if (isLocalDate(cell)) {
      if (this.options.dates) {
        const date = toIsoDate(cell, this.options.dates);
        if (date === undefined)
          throw this.refusal(line, cell, `is not a date in the order ${this.options.dates}`);
        return date;
      }
      this.noteOnce(
        'text',
        line,
        cell,
        'stays text, which time filters do not match; --dates dmy, mdy or ymd converts it',
      );
    } else if (!this.noted.has('text')) {
      const cause = this.seen.get('code') ?? this.seen.get('label') ?? this.seen.get('text');
      if (looksOrdered(cell))
        this.noteOnce('text', line, cell, 'stays text, which range filters do not match');
      else if (cause && isNumeric(classify(cell))) {
        const reason = cause.cell === cell ? 'to keep its digits' : `as ${excerpt(cause.cell)} is no number`;
        this.noteOnce('text', line, cell, `stays text, ${reason}; ${this.flag('number')} reads numbers`);
      }
    }
    return cell;
  }

  private count(...kinds: CellKind[]): number {
    return kinds.reduce((sum, kind) => sum + (this.seen.get(kind)?.count ?? 0), 0);
  }

  /** The flag that declares this column's type, as the user would type it. */
  flag(type: ColumnType): string {
    return `--${type} ${/^[\w.]+$/.test(this.name) ? this.name : JSON.stringify(this.name)}`;
  }

  private refusal(line: number, cell: string, reason: string): InputError {
    return new InputError(line, `${excerpt(cell)} in column ${excerpt(this.name)} ${reason}`);
  }

  private noteOnce(topic: string, line: number, cell: string, remark: string): void {
    if (this.noted.has(topic)) return;
    this.noted.add(topic);
    this.note(`line ${line}: ${excerpt(cell)} in column ${excerpt(this.name)} ${remark}`);
  }
}
