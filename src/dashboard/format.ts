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
