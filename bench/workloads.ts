/** Seeded workloads for the benchmarks. The same options always give the same filters and events. */

import { readFileSync } from 'node:fs';
import { parse } from 'csv-parse/sync';

export interface Workload<F, E> {
  /** In the object form. */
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

export type FleetFilter = { lon: [number, number]; lat: [number, number]; speed: [number, null] };
export type FleetEvent = { id: number; lon: number; lat: number; speed: number; t: number };
export type TradeFilter = { symbol: string; price: [number, number]; volume: [number, number] };
export type Trade = { id: number; symbol: string; price: number; volume: number; t: number };

const START_TIME = Date.UTC(2025, 0, 1);
/** How far from a postal code an event, and the centre of a box, may be, in degrees each way. */
const EVENT_SCATTER = 0.025;
const BOX_SCATTER = 0.045;
const TOP_SPEED = 120;

/** Uniform in [0, 1), with all 53 bits in use, so that coordinates print with up to 17 digits. */
export function seededRandom(seed: number): () => number {
  let state = seed | 0;
  const word = (): number => {
    state = (state + 0x9e3779b9) | 0;
    const mixed = Math.imul(state ^ (state >>> 16), 0x85ebca6b);
    const again = Math.imul(mixed ^ (mixed >>> 13), 0xc2b2ae35);
    return (again ^ (again >>> 16)) >>> 0;
  };
  return () => (word() * 2 ** 21 + (word() >>> 11)) / 2 ** 53;
}

let places: [lon: number, lat: number][] | undefined;

/** The positions of US postal codes: `zipcodes.csv` in `vega-datasets`, from GeoNames. */
function postalCodes(): [lon: number, lat: number][] {
  const file = new URL('../node_modules/vega-datasets/data/zipcodes.csv', import.meta.url);
  places ??= parse<Record<string, string>>(readFileSync(file), { columns: true }).map((row) => [
    Number(row.longitude),
    Number(row.latitude),
  ]);
  return places;
}

/** The scale that keeps deliveries per event as they are at 10,000 subscriptions. Fitted by trial. */
export function fleetScale(subscriptions: number): number {
  const ratio = 10_000 / subscriptions;
  return ratio >= 1 ? 1 : Math.sqrt(ratio) * (0.7 + 0.3 * ratio);
}

/**
 * Vehicles within 0.025° of postal codes, and boxes near postal codes with a uniform speed floor. The
 * boxes are 0.05° to 0.2° on a side, times `scale`, which by default is `fleetScale(subscriptions)`.
 */
export function fleetWorkload(
  options: WorkloadOptions & { scale?: number } = {},
): Workload<FleetFilter, FleetEvent> {
  const { subscriptions = 10_000, scale = fleetScale(subscriptions) } = options;
  const codes = postalCodes();
  const near = (random: () => number, scatter: number): number[] =>
    codes[Math.floor(random() * codes.length)].map((degrees) => degrees + scatter * (2 * random() - 1));
  return generate(
    options,
    (random) => {
      const [lon, lat] = near(random, BOX_SCATTER).map((centre): [number, number] => {
        const half = (scale * (0.05 + 0.15 * random())) / 2;
        return [centre - half, centre + half];
      });
      return { lon, lat, speed: [TOP_SPEED * random(), null] };
    },
    (random, id) => {
      const [lon, lat] = near(random, EVENT_SCATTER);
      return { id, lon, lat, speed: TOP_SPEED * random(), t: START_TIME + id };
    },
  );
}

/** Trades in one symbol for every 20 subscriptions, each of which wants a band of price and of volume. */
export function symbolWorkload(options: WorkloadOptions = {}): Workload<TradeFilter, Trade> {
  const symbols = Math.ceil((options.subscriptions ?? 10_000) / 20);
  const quote = (random: () => number): { symbol: string; price: number; volume: number } => {
    const index = Math.floor(random() * symbols);
    return {
      symbol: (index + 36 ** 3).toString(36).toUpperCase(),
      price: Math.round((10 + (index % 490)) * (90 + 20 * random())) / 100,
      volume: Math.round(10 ** (1 + 3 * random())),
    };
  };
  return generate(
    options,
    (random) => {
      const { symbol, price, volume } = quote(random);
      return { symbol, price: [0.97 * price, 1.03 * price], volume: [volume / 4, volume * 4] };
    },
    (random, id) => ({ id, ...quote(random), t: START_TIME + id }),
  );
}

/** Eight uniform attributes, `a0` to `a7`, and boxes that bound them all: about two hold each event. */
export function eightAttributeWorkload(
  options: WorkloadOptions = {},
): Workload<Record<string, [number, number]>, Record<string, number>> {
  const names = Array.from({ length: 8 }, (_, i) => `a${i}`);
  const share = Math.min(0.6, (2 / (options.subscriptions ?? 10_000)) ** (1 / names.length));
  const side = (1000 * share) / (1 - share);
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

/** Filters and events draw on separate sequences, so the number of one does not change the other. */
function generate<F, E>(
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
