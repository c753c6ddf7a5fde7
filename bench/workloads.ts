/** Seeded workloads for the benchmarks. The same options always give the same filters and events. */

import { readFileSync } from 'node:fs';
import { parse } from 'csv-parse/sync';
import {
  generate,
  type LoadFilter,
  uniformWorkload,
  type Workload,
  type WorkloadOptions,
} from '../src/load/workload.js';

export type FleetFilter = { lon: [number, number]; lat: [number, number]; speed: [number, null] };
export type FleetEvent = { id: number; lon: number; lat: number; speed: number; t: number };
export type TradeFilter = { symbol: string; price: [number, number]; volume: [number, number] };
export type Trade = { id: number; symbol: string; price: number; volume: number; t: number };

const START_TIME = Date.UTC(2025, 0, 1);
/** How far from a postal code an event, and the centre of a box, may be, in degrees each way. */
const EVENT_SCATTER = 0.025;
const BOX_SCATTER = 0.045;
const TOP_SPEED = 120;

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

/** Each subscription lists `length` of a million vehicles, drawn at random. */
export function listWorkload(
  length: number,
  options: WorkloadOptions & { vehicles?: number } = {},
): Workload<{ van: { in: string[] } }, { id: number; van: string }> {
  const vehicle = (random: () => number): string => `van-${Math.floor(random() * (options.vehicles ?? 1e6))}`;
  return generate(
    options,
    (random) => ({ van: { in: Array.from({ length }, () => vehicle(random)) } }),
    (random, id) => ({ id, van: vehicle(random) }),
  );
}

/** Events with 39 readings from 0 to 1000. Each subscription bounds any 3 of them, each to `share` of that range. */
export function sensorWorkload(options: WorkloadOptions & { share?: number } = {}): Workload {
  const names = Array.from({ length: 39 }, (_, i) => `a${i}`);
  const width = 1000 * (options.share ?? 0.02);
  return generate(
    options,
    (random) => {
      const filter: LoadFilter = {};
      while (Object.keys(filter).length < 3) {
        const low = (1000 - width) * random();
        filter[names[Math.floor(random() * names.length)]] = [low, low + width];
      }
      return filter;
    },
    (random, id) =>
      Object.fromEntries([['id', id], ...names.map((name) => [name, Math.round(1e5 * random()) / 100])]),
  );
}

export const WORKLOADS: Record<string, (options: WorkloadOptions) => Workload> = {
  fleet: fleetWorkload,
  symbol: symbolWorkload,
  eight: (options) => uniformWorkload(8, options),
  unfiltered: (options) => ({ ...fleetWorkload(options), filters: [{}] }),
};
