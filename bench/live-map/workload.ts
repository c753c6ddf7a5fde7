/** The live map: vehicles that move in small steps, and viewports that pan. One seed always gives the same. */

import { seededRandom } from '../../src/load/workload.js';
import { type FleetEvent, fleetWorkload } from '../workloads.js';

export type Viewport = { lon: [number, number]; lat: [number, number] };

export interface MapSize {
  vehicles: number;
  viewports: number;
  /** Events in one `pub`. */
  batch: number;
}

/** Every vehicle reports once in a lap. */
export interface Lap {
  /** By vehicle. `t` rises through a lap, and from one to the next. */
  events: FleetEvent[];
  batches: { events: FleetEvent[]; pans: [viewport: number, to: Viewport][] }[];
  /** For each viewport, where it is at the start of the lap, and after each of its pans. */
  places: Viewport[][];
}

/** The longest step of a vehicle, in degrees each way. */
const STEP = 0.005;
/** Of a viewport's width and height. */
const PAN = 0.3;

export class LiveMap {
  readonly viewports: Viewport[];
  private vehicles: FleetEvent[];
  private readonly random: () => number;
  private pans = 0;

  constructor(
    private readonly size: MapSize,
    seed: number,
  ) {
    const random = seededRandom(-seed);
    this.random = random;
    this.vehicles = fleetWorkload({ subscriptions: 0, events: size.vehicles, seed }).events;
    this.viewports = Array.from({ length: size.viewports }, () => {
      const { lon, lat } = this.vehicles[Math.floor(random() * size.vehicles)];
      const width = 0.3 + 0.7 * random();
      return { lon: [lon - width / 2, lon + width / 2], lat: [lat - width / 4, lat + width / 4] };
    });
  }

  nextLap(pansForEachBatch: number): Lap {
    const { vehicles, batch } = this.size;
    const step = (degrees: number): number => degrees + STEP * (2 * this.random() - 1);
    const events = this.vehicles.map(({ id, lon, lat, speed, t }) => ({
      id,
      lon: step(lon),
      lat: step(lat),
      speed: Math.round(speed),
      t: t + vehicles,
    }));
    this.vehicles = events;
    const places = this.viewports.map((viewport) => [viewport]);
    const batches = Array.from({ length: Math.ceil(vehicles / batch) }, (_, i) => ({
      events: events.slice(i * batch, (i + 1) * batch),
      pans: Array.from({ length: pansForEachBatch }, () => this.pan()),
    }));
    for (const [viewport, to] of batches.flatMap(({ pans }) => pans)) places[viewport].push(to);
    return { events, batches, places };
  }

  /** Viewports take turns, so that no pan is overtaken by the next and skipped. */
  private pan(): [number, Viewport] {
    const index = this.pans++ % this.viewports.length;
    const { lon, lat } = this.viewports[index];
    const angle = 2 * Math.PI * this.random();
    const shift = ([low, high]: [number, number], share: number): [number, number] => {
      const by = PAN * share * (high - low);
      return [low + by, high + by];
    };
    this.viewports[index] = { lon: shift(lon, Math.cos(angle)), lat: shift(lat, Math.sin(angle)) };
    return [index, this.viewports[index]];
  }
}
