/** How the capacity of a mesh grows with its brokers, on the live map. */

import { seededRandom } from '../../src/load/workload.js';
import { probe, startBrokersAt } from '../compare/brokers.js';
import { mainThreadSeconds } from '../compare/usage.js';
import { median, printTable } from '../figures.js';
import type { Panel } from '../plot.js';
import { MapClients } from './clients.js';
import { LiveMap } from './workload.js';

const SIZE = { vehicles: 50_000, viewports: 600, batch: 500 };
const CONNECTIONS = 24;
const BROKERS = [1, 2, 4, 8];
/** Each has its own positions, vehicles and viewports, and fresh processes. */
const RUNS = 3;

/** In this order on one mesh. The last goes on with the stream and the views of the one before. */
const FORMS = [
  { name: 'Plain', keyed: false, pans: 0, warmUpLaps: 4, laps: 6 },
  { name: 'Keyed', keyed: true, pans: 0, warmUpLaps: 3, laps: 3 },
  { name: 'Keyed, with pans', keyed: true, pans: 10, warmUpLaps: 1, laps: 2 },
];

interface Measurement {
  /** Events for each second of CPU on the main thread of the busiest broker. */
  capacity: number;
  /** These three are for each event. */
  allMicros: number;
  linkBytes: number;
  deliveries: number;
}

type Mesh = Awaited<ReturnType<typeof startBrokersAt>>;

const sum = (values: readonly number[]): number => values.reduce((total, value) => total + value, 0);

/** `nextLap` prepares a lap and returns what plays it. Only the playing counts. */
async function measure(
  mesh: Mesh,
  clients: MapClients,
  laps: number,
  nextLap: () => () => Promise<void>,
): Promise<Measurement> {
  const pids = mesh.processes.map(({ pid }) => pid as number);
  const linkBytes = async (): Promise<number> =>
    sum(await Promise.all(mesh.processes.map(async (broker) => (await probe(broker, 'read')).dialledBytes)));
  const [bytesBefore, deliveriesBefore] = [await linkBytes(), clients.oracle.deliveries];
  const seconds = pids.map(() => 0);
  for (let lap = 0; lap < laps; lap++) {
    const play = nextLap();
    const before = pids.map(mainThreadSeconds);
    await play();
    for (const [i, pid] of pids.entries()) seconds[i] += mainThreadSeconds(pid) - before[i];
  }
  const events = laps * SIZE.vehicles;
  return {
    capacity: events / Math.max(...seconds),
    allMicros: (1e6 * sum(seconds)) / events,
    linkBytes: ((await linkBytes()) - bytesBefore) / events,
    deliveries: (clients.oracle.deliveries - deliveriesBefore) / events,
  };
}

/** One measurement for each form. */
async function run(brokers: number, seed: number): Promise<Measurement[]> {
  const random = seededRandom(1000 * seed);
  const mesh = await startBrokersAt(
    Array.from({ length: brokers }, () => [360 * random() - 180, 180 * random() - 90]),
  );
  const map = new LiveMap(SIZE, seed);
  const measurements: Measurement[] = [];
  let open: MapClients | undefined;
  try {
    for (const [i, { name, keyed, pans, warmUpLaps, laps }] of FORMS.entries()) {
      if (open === undefined || keyed !== FORMS[i - 1].keyed) {
        open?.close();
        const { viewports } = map;
        open = await MapClients.open({
          urls: mesh.urls,
          stream: name,
          keyed,
          viewports,
          connections: CONNECTIONS,
        });
      }
      const clients = open;
      const nextLap = (): (() => Promise<void>) => clients.prepare(map.nextLap(pans));
      for (let lap = 0; lap < warmUpLaps; lap++) await nextLap()();
      measurements.push(await measure(mesh, clients, laps, nextLap));
    }
    return measurements;
  } finally {
    open?.close();
    await mesh.close();
  }
}

export async function liveMap(): Promise<Panel[]> {
  /** By the size of the mesh, the run and the form. The sizes take turns, so that noise affects all alike. */
  const results: Measurement[][][] = BROKERS.map(() => []);
  for (let seed = 1; seed <= RUNS; seed++) {
    for (const [size, brokers] of BROKERS.entries()) {
      console.error(`Run ${seed} of ${RUNS}, in a mesh of ${brokers}`);
      results[size].push(await run(brokers, seed));
    }
  }
  const runsOf = (form: number, size: number, figure: keyof Measurement): number[] =>
    results[size].map((forms) => forms[form][figure]);
  const of = (form: number, size: number, figure: keyof Measurement): number =>
    median(runsOf(form, size, figure));
  const growth = (form: number, size: number): number => of(form, size, 'capacity') / of(form, 0, 'capacity');
  printTable(
    `The live map, as medians of ${RUNS} runs. Every delivery is checked`,
    FORMS.flatMap(({ name }, form) =>
      BROKERS.map((brokers, size) => ({
        Form: size === 0 ? name : '',
        Brokers: brokers,
        Capacity: of(form, size, 'capacity'),
        Lowest: Math.min(...runsOf(form, size, 'capacity')),
        Highest: Math.max(...runsOf(form, size, 'capacity')),
        'Times one broker': growth(form, size),
        'µs/event, all brokers': of(form, size, 'allMicros'),
        'Link bytes/event': of(form, size, 'linkBytes'),
        'Deliveries/event': of(form, size, 'deliveries'),
      })),
    ),
  );
  const panel = (
    title: string,
    valueLabel: string,
    value: (form: number, size: number) => number,
  ): Panel => ({
    kind: 'line',
    title,
    categories: BROKERS,
    categoryLabel: 'brokers',
    valueLabel,
    series: FORMS.map(({ name }, form) => ({ name, values: BROKERS.map((_, size) => value(form, size)) })),
  });
  return [
    panel('Capacity', 'events per CPU second, busiest broker', (form, size) => of(form, size, 'capacity')),
    panel('Capacity over that of one broker', 'times', growth),
    panel('CPU of all brokers', 'µs for each event', (form, size) => of(form, size, 'allMicros')),
    panel('Traffic between brokers', 'bytes for each event', (form, size) => of(form, size, 'linkBytes')),
  ];
}
