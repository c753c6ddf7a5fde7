import { systemClock } from '../../src/core/clock.js';
import { runToEnd } from '../../src/core/scheduler.js';
import { readAttribute } from '../../src/filter/attribute.js';
import { matches } from '../../src/filter/evaluate.js';
import { parseFilter } from '../../src/filter/parse.js';
import { distanceMetres } from '../../src/filter/sphere.js';
import type { QueryOptions } from '../../src/protocol/messages.js';
import { answer, toResult } from '../../src/query/answer.js';
import type { PartialResult } from '../../src/query/partial-result.js';
import { parseQuery } from '../../src/query/query.js';
import type { Item } from '../../src/query/slot-table.js';
import { ValueIndex } from '../../src/query/value-index.js';

export type Value = Record<string, unknown>;

export function seeded(seed: number) {
  let state = Math.imul(seed, 0x9e3779b1);
  const next = () => {
    state = (Math.imul(state, 1664525) + 1013904223) | 0;
    return (state >>> 0) / 2 ** 32;
  };
  const below = (count: number) => Math.floor(next() * count);
  const between = (low: number, high: number) => low + next() * (high - low);
  return { next, below, between, pick: <T>(values: T[]) => values[below(values.length)] };
}
export type Dice = ReturnType<typeof seeded>;

export const queryOf = (options: QueryOptions, maxResults = 100_000) =>
  parseQuery({ ...options }, maxResults);
export const bucketOf = (key: string) => Number(key.replace(/\D/g, '')) % 16;

/** One broker's values for a stream. */
export class Store {
  now = 0;
  readonly items = new Map<string, Item>();
  readonly values = new Map<string, Value>();
  readonly index = new ValueIndex(() => this.items.values(), { ...systemClock, now: () => this.now });

  set(key: string, value: Value) {
    const item = this.items.get(key) ?? { key, text: '', version: 0, bucket: bucketOf(key), slot: -1 };
    item.text = JSON.stringify({ key, ...value });
    item.version++;
    this.items.set(key, item);
    this.values.set(key, value);
    this.index.touch(item);
  }

  delete(key: string) {
    const item = this.items.get(key);
    if (!item) return;
    item.text = undefined;
    this.items.delete(key);
    this.values.delete(key);
    this.index.touch(item);
  }

  start(options: QueryOptions, filter?: unknown) {
    return answer(this.index, queryOf(options), parseFilter(filter), () => true);
  }

  ask(options: QueryOptions, filter?: unknown) {
    return outcome(options, runToEnd(this.start(options, filter)));
  }
}

export function outcome(options: QueryOptions, partial: PartialResult) {
  const { texts, next, ...rest } = toResult(queryOf(options), partial);
  return { keys: texts.map((text): string => JSON.parse(text).key), more: partial.more, ...rest };
}

/** The answer by definition: no index, no steps, no pruning. */
export function bruteForce(values: Map<string, Value>, options: QueryOptions, filterInput?: unknown) {
  const filter = parseFilter(filterInput);
  const keys = [...values].flatMap(([key, value]) => (matches(filter, value) ? [key] : [])).sort();
  const { count, nearest, skyline, limit = Infinity } = options;
  if (count) return { keys: [], more: false, count: keys.length };
  if (!nearest && !skyline) return { keys: keys.slice(0, limit), more: keys.length > limit };

  const names = Object.keys(nearest?.to ?? skyline ?? {});
  const points = keys
    .map((key) => ({ key, at: names.map((name) => readAttribute(values.get(key), name) as number) }))
    .filter(({ at }) => at.every((value) => typeof value === 'number'));
  if (nearest) {
    const to = Object.values(nearest.to);
    const sphere = nearest.metric === 'sphere';
    const ranked = points
      .filter(({ at }) => !sphere || (Math.abs(at[0]) <= 180 && Math.abs(at[1]) <= 90))
      .map(({ key, at }) => ({
        key,
        distance: sphere
          ? distanceMetres(to[0], to[1], at[0], at[1])
          : Math.sqrt(at.reduce((sum, value, axis) => sum + (value - to[axis]) ** 2, 0)),
      }))
      .sort((a, b) => a.distance - b.distance)
      .slice(0, nearest.k);
    return {
      keys: ranked.map(({ key }) => key),
      more: false,
      distances: ranked.map(({ distance }) => distance),
    };
  }
  const goals = Object.values(skyline ?? {});
  const noWorse = (a: number[], b: number[]) =>
    goals.every((goal, i) => (goal === 'min' ? a[i] <= b[i] : a[i] >= b[i]));
  const front = points.filter((b) => !points.some((a) => noWorse(a.at, b.at) && !noWorse(b.at, a.at)));
  return { keys: front.map(({ key }) => key), more: false };
}

/** Rich in ties, poles, the 180th meridian, and attributes that are missing or of another type. */
export function randomValue(dice: Dice): Value {
  const value: Value = {
    lon: dice.pick([dice.between(-180, 180), dice.between(175, 181), dice.between(-180, -175), 180, -180]),
    lat: dice.pick([
      dice.between(-90, 90),
      dice.between(-90, 90),
      dice.between(85, 90.5),
      dice.pick([90, -90]),
    ]),
    x: dice.below(30),
    y: dice.below(30),
    deep: { z: dice.between(-5, 5) },
    kind: dice.pick(['bus', 'tram', 'ferry', '7', 7, true]),
    tag: `t${dice.below(300)}`,
    at: new Date(dice.below(1000) * 86_400_000).toISOString(),
  };
  if (dice.next() < 0.2) value[dice.pick(Object.keys(value))] = dice.pick([undefined, null, 'text', [1]]);
  return value;
}

export function randomFilter(dice: Dice): unknown {
  const span = (low: number, high: number) =>
    [dice.between(low, high), dice.between(low, high)].map(Math.round).sort((a, b) => a - b);
  const conditions = [
    () => ({ lon: span(-180, 180), lat: span(-90, 90) }),
    () => ({ lon: { wrap: [dice.between(170, 180), dice.between(-180, -170)] }, lat: span(-90, 90) }),
    () => ({ x: span(0, 30), y: span(0, 30) }),
    () => ({ x: { gt: dice.below(30) } }),
    () => ({ y: dice.below(30) }),
    () => ({ 'deep.z': [null, dice.between(-5, 5)] }),
    () => ({ kind: dice.pick(['bus', '7', 7, true]) }),
    () => ({ kind: { in: ['tram', 7, true] } }),
    () => ({ kind: { ne: 'bus' } }),
    () => ({ tag: { in: Array.from({ length: dice.pick([1, 20]) }, () => `t${dice.below(300)}`) } }),
    () => ({ at: { gte: new Date(dice.below(1000) * 86_400_000).toISOString() } }),
  ];
  const box = (size: number) =>
    Object.assign({}, ...Array.from({ length: size }, () => dice.pick(conditions)()));
  return dice.next() < 0.2 ? [box(1), box(2)] : box(dice.pick([0, 1, 1, 2, 3]));
}

export function randomOptions(dice: Dice): QueryOptions {
  const names = dice.pick([
    ['x'],
    ['x', 'y'],
    ['y', 'x'],
    ['lat', 'lon'],
    ['x', 'y', 'deep.z'],
    ['x', 'y', 'lat', 'lon'],
  ]);
  const each = <T>(value: () => T) => Object.fromEntries(names.map((name) => [name, value()]));
  const k = dice.pick([1, 5, 60, 5000]);
  const lon = dice.pick([dice.between(-180, 180), 180, -179.5]);
  const lat = dice.pick([dice.between(-90, 90), dice.between(-90, 90), 90, -90, 89]);
  return dice.pick<QueryOptions>([
    {},
    { limit: k },
    { count: true },
    { nearest: { to: each(() => dice.below(40) - 5), k } },
    { nearest: { to: { lon, lat }, k, metric: 'sphere' } },
    { skyline: each(() => dice.pick<'min' | 'max'>(['min', 'max'])) },
  ]);
}

export function filled(dice: Dice, count: number, value = randomValue) {
  const store = new Store();
  for (let at = 0; at < count; at++) store.set(`k${at}`, value(dice));
  return store;
}
