const COMPACT = new Intl.NumberFormat('en', { notation: 'compact', maximumSignificantDigits: 3 });

/** Three digits at most: 0.5, 42, 1.25K. */
export function compactNumber(value: number): string {
  return COMPACT.format(value < 10 ? Math.round(value * 10) / 10 : Math.round(value));
}

export function plural(count: number, noun: string): string {
  return `${count.toLocaleString('en')} ${noun}${count === 1 ? '' : 's'}`;
}

export function shortened(text: string, length: number): string {
  return text.length > length ? `${text.slice(0, length - 1)}…` : text;
}

const BYTE_UNITS = ['B', 'KiB', 'MiB', 'GiB', 'TiB'];

export function compactBytes(bytes: number): string {
  const unit = Math.min(BYTE_UNITS.length - 1, Math.floor(Math.log2(Math.max(1, 1.025 * bytes)) / 10));
  return `${compactNumber(bytes / 1024 ** unit)} ${BYTE_UNITS[unit]}`;
}

const TIME_UNITS: [name: string, ms: number][] = [
  ['d', 86_400_000],
  ['h', 3_600_000],
  ['min', 60_000],
  ['s', 1000],
];

export function compactDuration(ms: number): string {
  const [name, size] = TIME_UNITS.find((unit) => ms >= unit[1]) ?? ['ms', 1];
  return `${compactNumber(Math.max(0, ms) / size)} ${name}`;
}

/** Which rows of a list a page has, as in "11–20 of 1,000". */
export function pageRange(skipped: number, shown: number, total: number): string {
  const [first, last, all] = [skipped + 1, skipped + shown, total].map((n) => n.toLocaleString('en'));
  return `${first}–${last} of ${all}`;
}
