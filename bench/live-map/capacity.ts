/** How the capacity of a mesh grows with its brokers, on the live map. */

import type { TemporaryMesh } from '../../dist/load/temporary-mesh.js';
import { seededRandom } from '../../src/load/workload.js';
import { probe, startBrokersAt } from '../compare/brokers.js';
import { mainThreadSeconds } from '../compare/usage.js';
import { median, printTable } from '../figures.js';
import type { Panel } from '../plot.js';
import { MapClients } from './clients.js';
import { type Lap, LiveMap } from './workload.js';

const SIZE = { vehicles: 50_000, viewports: 600, batch: 500 };
const CONNECTIONS = 24;
const BROKERS = [1, 2, 4, 8];
const RUNS = 5;
const SEED = 1;

/** In this order, on the same processes. `laps` are those of one run. */
const FORMS = [
  { name: 'Plain', keyed: false, pans: 0, warmUpLaps: 6, laps: 3 },
  { name: 'Keyed', keyed: true, pans: 0, warmUpLaps: 4, laps: 2 },
  { name: 'Keyed, with pans', keyed: true, pans: 10, warmUpLaps: 2, laps: 1 },
];

interface Measurement {
  /** Events for each second of CPU on the main thread of the busiest broker. */
  capacity: number;
  /** These three are for each event. */
  allMicros: number;
  linkBytes: number;
  deliveries: number;
}

const sum = (values: readonly number[]): number => values.reduce((total, value) => total + value, 0);

async function play(mesh: TemporaryMesh, clients: MapClients, laps: readonly Lap[]): Promise<Measurement> {
  const pids = mesh.processes.map(({ pid }) => pid as number);
  const linkBytes = async (): Promise<number> =>
    sum(await Promise.all(mesh.processes.map(async (broker) => (await probe(broker, 'read')).dialledBytes)));
  const [bytesBefore, deliveriesBefore] = [await linkBytes(), clients.oracle.deliveries];
  const seconds = pids.map(() => 0);
  for (const lap of laps) {
    const playLap = clients.prepare(lap);
    const before = pids.map(mainThreadSeconds);
    await playLap();
    for (const [i, pid] of pids.entries()) seconds[i] += mainThreadSeconds(pid) - before[i];
  }
  const events = laps.length * SIZE.vehicles;
  return {
    capacity: events / Math.max(...seconds),
    allMicros: (1e6 * sum(seconds)) / events,
    linkBytes: ((await linkBytes()) - bytesBefore) / events,
    deliveries: (clients.oracle.deliveries - deliveriesBefore) / events,
  };
}

/** By form, run and mesh. The meshes take turns at the same laps, so that noise affects all alike. */
async function measure(): Promise<Measurement[][][]> {
  const random = seededRandom(SEED);
  const place = (): [number, number] => [360 * random() - 180, 180 * random() - 90];
  const positions = Array.from({ length: Math.max(...BROKERS) }, place);
  const map = new LiveMap(SIZE, SEED);
  const meshes: TemporaryMesh[] = [];
  const clients: MapClients[] = [];
  const results: Measurement[][][] = [];
  try {
    for (const brokers of BROKERS) meshes.push(await startBrokersAt(positions.slice(0, brokers)));
    for (const [form, { name, keyed, pans, warmUpLaps, laps }] of FORMS.entries()) {
      console.error(name);
      // The pans go on with the stream and the views of the form before.
      if (keyed !== FORMS[form - 1]?.keyed) {
        for (const each of clients.splice(0)) each.close();
        const options = { stream: name, keyed, viewports: map.viewports, connections: CONNECTIONS };
        for (const { urls } of meshes) clients.push(await MapClients.open({ ...options, urls }));
      }
      const run = async (length: number): Promise<Measurement[]> => {
        const next = Array.from({ length }, () => map.nextLap(pans));
        const measurements: Measurement[] = [];
        for (const [i, mesh] of meshes.entries()) measurements.push(await play(mesh, clients[i], next));
        return measurements;
      };
      await run(warmUpLaps);
      results.push([]);
      for (let i = 0; i < RUNS; i++) results[form].push(await run(laps));
    }
    return results;
  } finally {
    for (const each of clients) each.close();
    await Promise.all(meshes.map((mesh) => mesh.close()));
  }
}

export async function liveMap(): Promise<Panel[]> {
  const results = await measure();
  const runsOf = (form: number, size: number, figure: keyof Measurement): number[] =>
    results[form].map((meshes) => meshes[size][figure]);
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
        'CPU over plain': of(form, size, 'allMicros') / of(0, size, 'allMicros'),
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
    panel('Capacity, by the busiest broker', 'events per CPU second', (form, size) =>
      of(form, size, 'capacity'),
    ),
    panel('Capacity over that of one broker', 'times', growth),
    panel('CPU of all brokers', 'µs for each event', (form, size) => of(form, size, 'allMicros')),
    panel('Traffic between brokers', 'bytes for each event', (form, size) => of(form, size, 'linkBytes')),
  ];
}
