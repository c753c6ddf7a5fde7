import { readAttribute } from '../../src/filter/attribute.js';
import { matches } from '../../src/filter/evaluate.js';
import { parseFilter } from '../../src/filter/parse.js';

export interface AggregateOptions {
  by?: Record<string, number>;
  mean?: string[];
  min?: string[];
  max?: string[];
  top?: number;
}

const FIGURES = {
  mean: (numbers: number[]) => numbers.reduce((a, b) => a + b) / numbers.length,
  min: (numbers: number[]) => Math.min(...numbers),
  max: (numbers: number[]) => Math.max(...numbers),
};

/** An aggregate's rows by definition. Means are exact only where sums are, as for whole numbers. */
export function cellsOf(values: Iterable<object>, options: AggregateOptions, filterInput?: unknown) {
  const filter = parseFilter(filterInput);
  const by = Object.entries(options.by ?? {});
  const groups = new Map<string, object[]>();
  for (const value of values) {
    const names = by.map(([attribute, width]) => {
      const at = readAttribute(value, attribute);
      if (width === 0) return typeof at === 'object' ? undefined : at;
      return typeof at === 'number' ? Number((Math.floor(at / width) * width).toFixed(9)) : undefined;
    });
    if (names.includes(undefined) || !matches(filter, value)) continue;
    const key = JSON.stringify(names);
    if (!groups.has(key)) groups.set(key, []);
    groups.get(key).push(value);
  }
  const compare = (a, b) => (typeof a).localeCompare(typeof b) || (a < b ? -1 : a > b ? 1 : 0);
  return [...groups]
    .map(([key, members]) => ({ names: JSON.parse(key), members }))
    .sort((a, b) => a.names.map((name, i) => compare(name, b.names[i])).find(Boolean))
    .sort((a, b) => (options.top ? b.members.length - a.members.length : 0))
    .slice(0, options.top)
    .map(({ names, members }) => {
      const cell = Object.fromEntries(by.map(([attribute], i) => [attribute, names[i]]));
      const row = { cell, count: members.length };
      for (const [figure, of] of Object.entries(FIGURES)) {
        for (const attribute of options[figure] ?? []) {
          const numbers = members.map((value) => readAttribute(value, attribute)).filter(Number.isFinite);
          row[figure] = { ...row[figure], [attribute]: numbers.length > 0 ? of(numbers as number[]) : null };
        }
      }
      return row;
    });
}
