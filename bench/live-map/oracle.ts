import type { FleetEvent } from '../workloads.js';
import type { Lap, Viewport } from './workload.js';

export type ViewChange = 'enter' | 'move' | 'exit';

const holds = ({ lon, lat }: Viewport, event: FleetEvent): boolean =>
  event.lon >= lon[0] && event.lon <= lon[1] && event.lat >= lat[0] && event.lat <= lat[1];

const same = (a: FleetEvent, b: FleetEvent | undefined): boolean =>
  a.t === b?.t && a.lon === b.lon && a.lat === b.lat && a.speed === b.speed;

/** For each viewport, the vehicles inside it at the end of a lap. */
function bruteForce({ events, places }: Lap): FleetEvent[][] {
  return places.map((each) => {
    const last = each[each.length - 1];
    return events.filter((event) => holds(last, event));
  });
}

/** Several meshes play each lap. */
const answers = new WeakMap<Lap, FleetEvent[][]>();

/**
 * Checks each delivery as it comes, and knows by brute force what every viewport must show at the end of a lap.
 * A vehicle reports once in a lap, so that shows any lost event too.
 */
export class MapOracle {
  deliveries = 0;
  /** For each viewport, the `t` of each vehicle that it shows. Without tracking, that it got in this lap. */
  private readonly shown: Map<number, number>[];
  private wanted: FleetEvent[][] = [];
  private lap: Lap = { events: [], batches: [], places: [] };
  private previous: FleetEvent[] = [];
  /** By vehicle, for this lap. */
  private publisherOf: number[] = [];
  /** For each viewport, the last `t` from each publisher. */
  private readonly latest: number[][];

  constructor(
    viewports: number,
    private readonly tracking: boolean,
  ) {
    this.shown = Array.from({ length: viewports }, () => new Map());
    this.latest = Array.from({ length: viewports }, () => []);
  }

  begin(lap: Lap, publisherOfBatch: (batch: number) => number): void {
    this.previous = this.lap.events;
    this.lap = lap;
    this.publisherOf = lap.batches.flatMap(({ events }, i) => events.map(() => publisherOfBatch(i)));
    this.wanted = answers.get(lap) ?? bruteForce(lap);
    answers.set(lap, this.wanted);
    if (!this.tracking) for (const shown of this.shown) shown.clear();
  }

  /** @throws Error if the viewport must not get this. */
  record(viewport: number, event: FleetEvent, change?: ViewChange): void {
    const fault = this.faultOf(viewport, event, change);
    if (fault) throw new Error(`Viewport ${viewport} got ${fault}: ${change ?? ''} ${JSON.stringify(event)}`);
    this.deliveries++;
    if (change === 'exit') this.shown[viewport].delete(event.id);
    else this.shown[viewport].set(event.id, event.t);
    this.latest[viewport][this.publisherOf[event.id]] = event.t;
  }

  /** How many viewports do not yet show exactly what they must at the end of the lap. */
  get unsettled(): number {
    return this.wanted.filter((wanted, i) => {
      const shown = this.shown[i];
      return shown.size !== wanted.length || wanted.some(({ id, t }) => shown.get(id) !== t);
    }).length;
  }

  private faultOf(viewport: number, event: FleetEvent, change?: ViewChange): string | undefined {
    const { id, t } = event;
    const places = this.lap.places[viewport];
    const shownAt = this.shown[viewport].get(id);
    // A pan may come before the vehicle's report of this lap, and then shows its last one.
    const panned = places.length > 1;
    if (!same(event, this.lap.events[id]) && !(panned && same(event, this.previous[id])))
      return 'an event that is not current';
    if (this.tracking !== (change !== undefined)) return 'the wrong kind of delivery';
    if ((change === 'move' || change === 'exit') !== (shownAt !== undefined))
      return 'a repeat, or a change out of turn';
    if (change === 'exit') {
      // A pan's snapshot may be the first to show that a vehicle has driven out. The exit then has its last value.
      const newest = panned ? this.lap.events[id] : event;
      return places.every((place) => holds(place, event) && holds(place, newest))
        ? 'an exit from inside it'
        : undefined;
    }
    if (!places.some((place) => holds(place, event))) return 'an event from outside it';
    const last = this.tracking ? shownAt : this.latest[viewport][this.publisherOf[id]];
    return last !== undefined && t <= last ? 'a repeat, or an event out of order' : undefined;
  }
}
