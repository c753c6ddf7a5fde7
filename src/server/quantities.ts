/** Numbers with units, as people write them in settings. Each gives NaN for anything else. */

const DURATIONS = { ms: 1, s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000 };
const SIZES = { KiB: 2 ** 10, MiB: 2 ** 20, GiB: 2 ** 30 };

/** In milliseconds. `bare` is the unit of a number without one. */
export function parseDuration(text: string, bare: keyof typeof DURATIONS): number {
  return Math.round(parseQuantity(text, { ...DURATIONS, '': DURATIONS[bare] }));
}

export function parseSize(text: string): number {
  return parseQuantity(text, { ...SIZES, '': 1 });
}

function parseQuantity(text: string, units: Record<string, number>): number {
  const [, number, unit] = /^(\d+(?:\.\d+)?) ?([a-z]*)$/i.exec(text.trim()) ?? [];
  return Object.hasOwn(units, unit) ? Number(number) * units[unit] : Number.NaN;
}
