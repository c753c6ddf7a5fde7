/** Without hyphens a date needs its `T`, or any id of eight digits could be one. */
const DATE = /(\d{4})(?:-(\d\d)-(\d\d)|(\d\d)(\d\d)(?=T))/;
const TIME = /[T ](\d\d):?(\d\d)(?::?(\d\d)(?:[.,](\d+))?)?/;
const OFFSET = /(?:UTC|GMT)?([+-])(\d\d)(?::?(\d\d))?/;
/** After an offset, a zone's name adds nothing: Go writes ` CET` or ` +03` and its own clock, Java `[Europe/Paris]`. */
const ZONE_NAME = /\[[\w/+:-]+\]| (?:[A-Z]{3,5}|[+-]\d{2,4})(?: m=[+-][\d.]+)?/;
const INSTANT = new RegExp(
  `^${DATE.source}(?:${TIME.source}(?: ?(?:UTC|GMT|(?:Z|${OFFSET.source})(?:${ZONE_NAME.source})?))?)?$`,
  'i',
);
const MONTH_DAYS = [31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31];
const FOUR_CENTURIES = 146_097 * 86_400_000;

/**
 * Milliseconds since 1970 for an ISO 8601 date or date and time, also as databases and languages print it,
 * or NaN. No zone means UTC.
 * `Date.parse` will not do: it reads local time, drops fine fractions and accepts 30 February.
 */
export function parseInstant(text: string): number {
  const parts = INSTANT.exec(text);
  if (parts === null) return Number.NaN;
  const field = (capture: number): number => Number(parts[capture] ?? 0);
  const [year, month, day] = [field(1), field(2) || field(4), field(3) || field(5)];
  const [hour, minute, second] = [field(6), field(7), field(8)];
  const fraction = parts[9] ?? '';
  const millis = fraction === '' ? 0 : Number(`0.${fraction}e3`);
  const endOfDay = hour === 24 && minute + second + millis === 0;
  if (day < 1 || day > daysIn(year, month) || (hour > 23 && !endOfDay)) return Number.NaN;
  if (minute > 59 || second > 60 || field(11) > 23 || field(12) > 59) return Number.NaN;
  const offset = (parts[10] === '-' ? -1 : 1) * (field(11) * 60 + field(12));
  // Date.UTC reads years below 100 as 19xx. The calendar repeats every 400 years.
  return Date.UTC(year + 400, month - 1, day, hour, minute - offset, second) - FOUR_CENTURIES + millis;
}

function daysIn(year: number, month: number): number {
  const leap = year % 4 === 0 && (year % 100 !== 0 || year % 400 === 0);
  return month === 2 && leap ? 29 : (MONTH_DAYS[month - 1] ?? 0);
}
