import { seededRandom } from '../../src/load/workload.js';

/** About 170 bytes as JSON. */
export interface Report {
  id: string;
  lon: number;
  lat: number;
  /** When it was published, in milliseconds since 1970. */
  t: number;
  speed: number;
  heading: number;
  fuel: number;
  odometer: number;
  status: string;
  route: string;
}

const STATUSES = ['driving', 'loading', 'returning'];

/** Vans that wander about one city, and report in turn. */
export class Fleet {
  private readonly random = seededRandom(1);
  private readonly vans: Report[];
  private reported = 0;

  constructor(size: number) {
    const { random } = this;
    this.vans = Array.from({ length: size }, (_, i) => ({
      id: `van-${i}`,
      lon: 13 + random(),
      lat: 52 + random(),
      t: 0,
      speed: 0,
      heading: 0,
      fuel: Math.round(100 * random()),
      odometer: Math.round(2e8 * random()),
      status: STATUSES[i % STATUSES.length],
      route: `route-${Math.floor(500 * random())}`,
    }));
  }

  next(count: number): Report[] {
    const { random, vans } = this;
    const step = (degrees: number): number => Number((degrees + (random() - 0.5) / 1000).toFixed(6));
    return Array.from({ length: count }, () => {
      const van = vans[this.reported++ % vans.length];
      van.lon = step(van.lon);
      van.lat = step(van.lat);
      van.t = Date.now();
      van.speed = Math.round(900 * random()) / 10;
      van.heading = Math.floor(360 * random());
      van.odometer += Math.round(10 * random());
      return { ...van };
    });
  }
}
