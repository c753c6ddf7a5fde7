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
