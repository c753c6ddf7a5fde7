/** Seeded filters and events for load tests. The same options always give the same ones. */

import { mix } from '../core/hash.js';

/** For each attribute, a text that it must equal, or a range whose upper end may be open. */
export type LoadFilter = Record<string, string | [number, number | null]>;
/** `id` is the event's place in its workload. */
export type LoadEvent = { id: number } & Record<string, number | string>;

export interface Workload<F = LoadFilter, E = LoadEvent> {
  /** They all name the same attributes, in the same order. */
  filters: F[];
  events: E[];
  /** One more filter of the same kind, for subscriptions that move. */
  nextFilter(): F;
}

export interface WorkloadOptions {
  subscriptions?: number;
  events?: number;
  seed?: number;
}

/** Uniform in [0, 1), with all 53 bits in use, so that coordinates print with up to 17 digits. */
export function seededRandom(seed: number): () => number {
  let state = seed | 0;
  const word = (): number => {
    state = (state + 0x9e3779b9) | 0;
    return mix(state) >>> 0;
  };
  return () => (word() * 2 ** 21 + (word() >>> 11)) / 2 ** 53;
}

/** Filters and events draw on separate sequences, so the number of one does not change the other. */
export function generate<F, E>(
  { subscriptions = 10_000, events = 200_000, seed = 1 }: WorkloadOptions,
  filter: (random: () => number) => F,
  event: (random: () => number, id: number) => E,
): Workload<F, E> {
  const forFilters = seededRandom(2 * seed);
  const forEvents = seededRandom(2 * seed + 1);
  const nextFilter = (): F => filter(forFilters);
  return {
    filters: Array.from({ length: subscriptions }, nextFilter),
    events: Array.from({ length: events }, (_, id) => event(forEvents, id)),
    nextFilter,
  };
}

/** Attributes `a0`, `a1`, … uniform from 0 to 1000, and boxes that bound them all: about two hold each event. */
export function uniformWorkload(attributes: number, options: WorkloadOptions = {}): Workload {
  const names = Array.from({ length: attributes }, (_, i) => `a${i}`);
  const fraction = Math.min(0.95, (2 / (options.subscriptions ?? 10_000)) ** (1 / attributes));
  const side = (1000 * fraction) / (1 - fraction);
  const range = (random: () => number): [number, number] => {
    const width = side * (0.5 + random());
    const low = (1000 + width) * random() - width;
    return [low, low + width];
  };
  return generate(
    options,
    (random) => Object.fromEntries(names.map((name) => [name, range(random)])),
    (random, id) =>
      Object.fromEntries([['id', id], ...names.map((name) => [name, Math.round(1e6 * random()) / 1e3])]),
  );
}
