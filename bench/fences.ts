/**
 * Keyed fleet events into stored fences, beside the same events into a mesh with none.
 *
 *     npm run build && npx tsx bench/fences.ts [--shapes boxes,counties] [--fences 10000,100000] [--brokers 1,8]
 *                                              [--runs 5] [--cross]
 *
 * Every combination is a case. With `--cross`, the fences detect that too.
 */

import { parseArgs } from 'node:util';
import type { TemporaryMesh } from '../dist/load/temporary-mesh.js';
import { seededRandom } from '../src/load/workload.js';
import type { FenceChange } from '../src/protocol/messages.js';
import { probe, startBrokersAt } from './compare/brokers.js';
import { mainThreadSeconds } from './compare/usage.js';
import { FenceClients } from './fences/clients.js';
import { VisitOracle } from './fences/oracle.js';
import { type Fence, SHAPES } from './fences/workload.js';
import { median, printTable } from './figures.js';
import { type Lap, LiveMap } from './live-map/workload.js';

const SIZE = { vehicles: 50_000, viewports: 0, batch: 500 };
const WARM_UP_LAPS = 4;
const LAPS_IN_A_RUN = 2;
const SEED = 1;

interface Setup {
  readonly mesh: TemporaryMesh;
  readonly clients: FenceClients;
  readonly oracle: VisitOracle;
}

/** Events for each second of CPU on the main thread of the busiest broker. */
async function capacityOver({ mesh, clients, oracle }: Setup, laps: readonly Lap[]): Promise<number> {
  const pids = mesh.processes.map(({ pid }) => pid as number);
  const seconds = pids.map(() => 0);
  for (const lap of laps) {
    oracle.expect(lap.events);
    const before = pids.map(mainThreadSeconds);
    await clients.publish(lap);
    await clients.settle();
    for (const [i, pid] of pids.entries()) seconds[i] += mainThreadSeconds(pid) - before[i];
  }
  return (laps.length * SIZE.vehicles) / Math.max(...seconds);
}

/** The most that one broker holds after a collection. */
async function heldMiB({ mesh }: Setup): Promise<number> {
  const readings = await Promise.all(mesh.processes.map((broker) => probe(broker, 'collect')));
  return Math.max(...readings.map(({ held }) => held)) / 2 ** 20;
}

/** Two meshes, with the fences and without, take turns at the same laps, so that noise affects both alike. */
async function measure(
  fences: readonly Fence[],
  brokers: number,
  runs: number,
  detect: readonly FenceChange[],
): Promise<Record<string, number>> {
  const random = seededRandom(SEED);
  const positions = Array.from({ length: brokers }, (): [number, number] => [
    360 * random() - 180,
    180 * random() - 90,
  ]);
  const map = new LiveMap(SIZE, SEED);
  const nextLaps = (length: number): Lap[] => Array.from({ length }, () => map.nextLap(0));
  const closers: (() => unknown)[] = [];
  const start = async (oracle: VisitOracle): Promise<Setup> => {
    const mesh = await startBrokersAt(positions);
    closers.push(() => mesh.close());
    const clients = await FenceClients.open(mesh.urls, oracle);
    closers.push(() => clients.close());
    return { mesh, clients, oracle };
  };
  try {
    const bare = await start(new VisitOracle([]));
    const fenced = await start(new VisitOracle(fences));
    const { clients, oracle } = fenced;

    // The vehicles are there first, so storing a fence includes finding those that are inside it.
    const [first, ...warmUp] = nextLaps(1 + WARM_UP_LAPS);
    for (const setup of [bare, fenced]) await setup.clients.publish(first);
    oracle.expect(first.events);
    const storingSince = performance.now();
    await clients.store(fences, detect);
    await clients.settle();
    const storeSeconds = (performance.now() - storingSince) / 1000;
    const insideAtFirst = oracle.visits;
    console.error(`Stored ${fences.length} fences on a mesh of ${brokers} in ${storeSeconds.toFixed(1)} s`);

    for (const setup of [bare, fenced]) await capacityOver(setup, warmUp);
    const visitsBefore = oracle.visits + oracle.crosses;
    const without: number[] = [];
    const withFences: number[] = [];
    for (let run = 0; run < runs; run++) {
      const laps = nextLaps(LAPS_IN_A_RUN);
      without.push(await capacityOver(bare, laps));
      withFences.push(await capacityOver(fenced, laps));
    }
    const shares = withFences.map((capacity, run) => (100 * capacity) / without[run]);
    return {
      'No fences': median(without),
      Capacity: median(withFences),
      'Share, %': median(shares),
      Lowest: Math.min(...shares),
      Highest: Math.max(...shares),
      'Fences/vehicle': insideAtFirst / SIZE.vehicles,
      'Visits/event':
        (oracle.visits + oracle.crosses - visitsBefore) / (runs * LAPS_IN_A_RUN * SIZE.vehicles),
      Checked: oracle.checked,
      'Store, s': storeSeconds,
      'More MiB': (await heldMiB(fenced)) - (await heldMiB(bare)),
    };
  } finally {
    for (const close of closers.reverse()) await close();
  }
}

function countOf(text: string): number {
  if (!/^[1-9]\d*$/.test(text)) throw new Error(`Expected a whole number above 0, not "${text}".`);
  return Number(text);
}

const { values: options } = parseArgs({
  options: {
    shapes: { type: 'string', default: Object.keys(SHAPES).join() },
    fences: { type: 'string', default: '10000,100000' },
    brokers: { type: 'string', default: '1,8' },
    runs: { type: 'string', default: '5' },
    cross: { type: 'boolean', default: false },
  },
});
const shapes = options.shapes.split(',');
const unknown = shapes.find((shape) => !Object.hasOwn(SHAPES, shape));
if (unknown !== undefined)
  throw new Error(`There is no shape ${unknown}. There are: ${Object.keys(SHAPES).join(', ')}.`);
const [counts, meshSizes] = [options.fences, options.brokers].map((list) => list.split(',').map(countOf));
const runs = countOf(options.runs);
const detect: FenceChange[] = options.cross ? ['enter', 'exit', 'cross'] : ['enter', 'exit'];

const rows = [];
for (const shape of shapes) {
  for (const count of counts) {
    const fences = SHAPES[shape](count, SEED);
    for (const brokers of meshSizes) {
      const row = {
        Shape: shape,
        Fences: count,
        Brokers: brokers,
        ...(await measure(fences, brokers, runs, detect)),
      };
      console.error(JSON.stringify(row));
      rows.push(row);
    }
  }
}
printTable(`Stored fences that detect ${detect.join(', ')}, as medians of ${runs} runs`, rows);
