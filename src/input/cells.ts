/** What the text of one cell can mean. */

import { parseInstant } from '../filter/time.js';
import type { DateOrder, DecimalMark } from './reading.js';

/**
 * - `number` reads the same with either decimal mark; `point` and `comma` only with that one.
 * - `either` is a different number with each, as 1.234 is.
 * - `code` has digits that a number would lose: a leading zero, or a telephone number's plus.
 * - `label` is an id of letters and digits, such as A02 or 12b. An amount such as 12km is `text`.
 * - `missing` is what programs write where they have no number.
 */
export type CellKind = 'number' | DecimalMark | 'either' | 'code' | 'label' | 'boolean' | 'missing' | 'text';

const NUMBER = {
  point:
    /^[+-]?(?:(?:\d+|[1-9]\d{0,2}(?:[, '’]\d{3})+|[1-9]\d?(?:,\d\d)+,\d{3})(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?$/i,
  comma: /^[+-]?(?:\d+|[1-9]\d{0,2}(?:[. '’]\d{3})+)(?:,\d+)?(?:e[+-]?\d+)?$/i,
};
const GROUPING = { point: /[, '’]/g, comma: /[. '’]/g };
const CODE = /^(?:0\d+|\+\d{7,})$/;
const LABEL = /^(?!\d+\p{Ll}{2,}$)(?=.*\d)(?=.*\p{L})[\p{L}\d]+(?:[-_/][\p{L}\d]+)*$/u;
const BOOLEAN = /^(?:true|false)$/i;
const MISSING =
  /^(?:n\/?a|nan|[+-]?inf(?:inity)?|null|none|nil|\\N|[-–—.?]|#(?:n\/a|(?:div\/0|value|ref|num|null)!|name\?))$/i;
const DATE = /^(\d{1,4})([-/.])(\d{1,2})\2(\d{1,4})(?:,? +(\d{1,2}):(\d\d)(:\d\d(?:\.\d+)?)? *([ap]m)?)?$/i;
const ISO_DATE = /^\d{4}-\d\d-\d\d/;
const WORDY_DATE = /^(?:[a-z]{3,9},? )?(?:\d{1,2}[ -][a-z]{3,9}[ -]|[a-z]{3,9} \d{1,2},? )\d{4}\b/i;
const DATE_AND_TIME = /^\d{1,4}([-/.])\d\d?\1\d{1,4},?[T ]+\d\d?:\d\d/i;
const AMOUNT = /^(?:-?\p{Sc} ?-?\d[\d.,]*|-?\d[\d., ]* ?[%\p{Sc}])$/u;

/** Full-width digits, no-break spaces and the typographic minus, as their plain forms. */
function plain(cell: string): string {
  if (!/[^ -~]/.test(cell)) return cell;
  return cell
    .replace(/[\uff0b-\uff19\u00a0\u2009\u202f]/g, (sign) => sign.normalize('NFKC'))
    .replace('−', '-');
}

export function classify(cell: string): CellKind {
  const text = plain(cell);
  if (CODE.test(text)) return 'code';
  const point = NUMBER.point.test(text);
  const comma = NUMBER.comma.test(text);
  if (point && comma) return /[.,]/.test(text) ? 'either' : 'number';
  if (point || comma) return point ? 'point' : 'comma';
  if (BOOLEAN.test(text)) return 'boolean';
  if (MISSING.test(text)) return 'missing';
  return LABEL.test(text) ? 'label' : 'text';
}

export function isNumeric(kind: CellKind): boolean {
  return kind !== 'text' && kind !== 'label' && kind !== 'boolean' && kind !== 'missing';
}

/** The value of a numeric cell. An integer beyond 2^53 is a `bigint`. */
export function toNumber(cell: string, mark: DecimalMark): number | bigint {
  const text = plain(cell).replace(GROUPING[mark], '').replace(',', '.');
  const value = Number(text);
  const digits = Number.isSafeInteger(value) ? undefined : /^([+-]?\d+)(?:\.0*)?$/.exec(text)?.[1];
  return digits === undefined ? value : BigInt(digits);
}

/** Whether a cell's number prints as the cell does, so that the two are one key. */
export function isCanonical(cell: string): boolean {
  return /^(?:0|-?[1-9]\d*)$/.test(cell) || (/\d/.test(cell) && String(Number(cell)) === cell);
}

/** A date in digits that is not in the ISO 8601 form, which is the one that filters compare. */
export function isLocalDate(cell: string): boolean {
  const parts = DATE.exec(cell);
  return parts !== null && !ISO_DATE.test(cell) && (parts[1].length === 4 || parts[4].length === 4);
}

/** Text that a person would take for a date or an amount, and so expect range filters to work on. */
export function looksOrdered(cell: string): boolean {
  if (DATE_AND_TIME.test(cell)) return Number.isNaN(parseInstant(cell));
  return WORDY_DATE.test(cell) || AMOUNT.test(cell);
}

/** A local date in the ISO 8601 form, or undefined if there is no such day or time in that order. */
export function toIsoDate(cell: string, order: DateOrder): string | undefined {
  const [, a, , b, c, hour, minute, second = ':00', half] = DATE.exec(cell) ?? [];
  const [year, month, day] =
    a.length === 4 || order === 'ymd' ? [a, b, c] : order === 'dmy' ? [c, b, a] : [c, a, b];
  const date = `${year}-${month.padStart(2, '0')}-${day.padStart(2, '0')}`;
  const hours = half ? (Number(hour) % 12) + (/p/i.test(half) ? 12 : 0) : Number(hour);
  const time = hour ? `T${String(hours).padStart(2, '0')}:${minute}${second}` : '';
  const instant = new Date(`${date}${time || 'T00:00'}Z`);
  return instant.toJSON()?.startsWith(date) ? date + time : undefined;
}
