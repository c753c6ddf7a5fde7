import type { Cluster, Member } from '../cluster.js';
import { type Failure, inside, type Payload } from '../oracle/history.js';
import { filterOf } from './driver.js';
import { type Box, KEYED_STREAM } from './schedule.js';

const BOX: Box = [10, 90, 0, 80];
const WIDTH = 25;
const TOP = 3;
export const AGGREGATE = { by: { x: WIDTH, y: WIDTH }, min: ['n'], max: ['n'] };

/** The rows of `AGGREGATE` by brute force, in the order of their cells. */
export function cellsOf(values: Payload[]) {
  const cells = new Map<number, Payload[]>();
  for (const value of values) {
    const place = 1000 * Math.floor(value.x / WIDTH) + Math.floor(value.y / WIDTH);
    cells.set(place, [...(cells.get(place) ?? []), value]);
  }
  return [...cells]
    .sort(([a], [b]) => a - b)
    .map(([, held]) => ({
      cell: { x: held[0].x - (held[0].x % WIDTH), y: held[0].y - (held[0].y % WIDTH) },
      count: held.length,
      min: { n: Math.min(...held.map(({ n }) => n)) },
      max: { n: Math.max(...held.map(({ n }) => n)) },
    }));
}

/** A client that shows the present through all faults: cells, the fullest cells, and a conflated view of one field. */
export class MapViewer {
  private readonly shown = { cells: new Map(), top: new Map(), values: new Map() };
  private readonly faults: Failure[] = [];
  private readonly client;

  constructor(cluster: Cluster, member: Member) {
    const { client } = cluster.client(member, { token: '{}', onError() {}, onGap() {} });
    const options = {
      cells: { aggregate: AGGREGATE },
      top: { aggregate: { ...AGGREGATE, top: TOP }, conflate: 700 },
      values: { conflate: 300, fields: ['n'] },
    };
    this.client = client;
    for (const [name, how] of Object.entries(options)) {
      const onChange = (change, event, key) =>
        change === 'exit' ? this.shown[name].delete(key) : this.shown[name].set(key, event);
      client
        .track(KEYED_STREAM, filterOf(BOX), { ...how, onChange })
        .catch(({ message }) => this.faults.push({ kind: 'map refused', detail: message }));
    }
  }

  check(current: Payload[]): Failure[] {
    // All the brokers that it knows may have gone for good.
    if (this.client.state !== 'connected') return [];
    const within = current.filter((value) => inside(BOX, value));
    const wanted = {
      cells: cellsOf(within),
      top: cellsOf(within)
        .sort((a, b) => b.count - a.count)
        .slice(0, TOP),
      values: within.map(({ n }) => ({ n })),
    };
    const text = (rows) => String(Array.from(rows, (row) => JSON.stringify(row)).sort());
    const wrong = Object.keys(wanted).filter(
      (name) => text(this.shown[name].values()) !== text(wanted[name]),
    );
    const detail = (name) => `the ${name} are ${text(this.shown[name].values())}, not ${text(wanted[name])}`;
    return [...this.faults, ...wrong.map((name) => ({ kind: 'wrong map', detail: detail(name) }))];
  }
}
