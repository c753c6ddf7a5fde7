/** The workload of section 7.2 of Bianchi's thesis: attributes from 0 to 1,000, Zipf 25:75. */

export const SIDE = 1000;
const CONTAINERS = 0.25;

export type ThesisFilter = Record<string, [low: number, high: number]>;

export function attributeNames(dimensions: number): string[] {
  return Array.from({ length: dimensions }, (_, i) => `a${i}`);
}

/** Draws ranks from 0 to `count - 1`, rank r with a weight of 1 / (r + 1)^alpha. */
export function zipf(count: number, alpha: number, random: () => number): () => number {
  let total = 0;
  const cumulative = Array.from({ length: count }, (_, rank) => {
    total += (rank + 1) ** -alpha;
    return total;
  });
  return () => {
    const target = random() * total;
    let from = 0;
    for (let to = count - 1; from < to; ) {
      const middle = (from + to) >>> 1;
      if (cumulative[middle] < target) from = middle + 1;
      else to = middle;
    }
    return from;
  };
}

/** A quarter have a Zipf origin and a uniform size. Each of the rest lies inside an earlier one. */
export function thesisFilters(count: number, dimensions: number, random: () => number): ThesisFilter[] {
  const names = attributeNames(dimensions);
  const origin = zipf(SIDE, 1, random);
  const filters: ThesisFilter[] = [];
  const between = (low: number, high: number): number => low + random() * (high - low);
  while (filters.length < count) {
    const container =
      filters.length < CONTAINERS * count ? undefined : filters[Math.floor(random() * filters.length)];
    const range = (name: string): [number, number] => {
      const low = container ? between(...container[name]) : origin() + random();
      return [low, between(low, container ? container[name][1] : SIDE)];
    };
    filters.push(Object.fromEntries(names.map((name) => [name, range(name)])));
  }
  return filters;
}

/** Each coordinate is Zipf. With `alpha` 0 that is uniform, the thesis's default. */
export function thesisEvents(
  count: number,
  dimensions: number,
  alpha: number,
  random: () => number,
): object[] {
  const names = attributeNames(dimensions);
  const rank = zipf(SIDE, alpha, random);
  return Array.from({ length: count }, () =>
    Object.fromEntries(names.map((name) => [name, rank() + random()])),
  );
}
