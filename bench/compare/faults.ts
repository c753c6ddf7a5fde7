/** How long a mesh on default settings takes to repair its links, and what subscribers notice meanwhile. */

import { setTimeout as sleep } from 'node:timers/promises';
import { LoadGenerator } from '../../dist/load/load.js';
import { MeshTarget } from '../../dist/load/mesh-target.js';
import { TemporaryMesh } from '../../dist/load/temporary-mesh.js';
import { accuracy } from '../../test/sim/delaunay-oracle.js';
import { median, printTable } from '../figures.js';
import type { Panel } from '../plot.js';
import { fleetWorkload } from '../workloads.js';
import { statusOf } from './brokers.js';

const TRIALS = 5;
const RATE = 2000;
const POLL_MS = 10;
const LIMIT_MS = 30_000;
/** The publisher's broker, the subscribers', two more, and between them all the relay that fails. */
const POSITIONS: [number, number][] = [
  [-60, 0],
  [60, 0],
  [0, 50],
  [0, -55],
  [0, 0],
];

/** Resolves when the brokers' own neighbour lists are the Delaunay graph of their positions. */
async function rightlyLinked(urls: readonly string[]): Promise<void> {
  const viewOf = async (url: string) => {
    const { id, position, neighbors } = await statusOf(url);
    return { self: { id, point: position }, neighbors };
  };
  for (const end = performance.now() + LIMIT_MS; accuracy(await Promise.all(urls.map(viewOf))) < 1; ) {
    if (performance.now() > end) throw new Error('The mesh has not mended.');
    await sleep(POLL_MS);
  }
}

async function trial(signal: NodeJS.Signals, seconds: number): Promise<{ mended: number; latest: number }> {
  const mesh = await TemporaryMesh.start(
    POSITIONS.map((position) => ({ position, limits: { shortcuts: 0 } })),
    [],
  );
  const [publisher, subscriber] = mesh.urls;
  const target = await MeshTarget.open({
    stream: 'events',
    publisher,
    subscribers: [subscriber],
    connections: 4,
  });
  try {
    await rightlyLinked(mesh.urls);
    const load = new LoadGenerator(target, fleetWorkload({ events: 40_000 }));
    await load.subscribe();
    const traffic = load.run({ events: RATE * seconds, rate: RATE, latency: true });
    // At a random point between two heartbeats.
    await sleep(1000 * (1 + Math.random()));
    const start = performance.now();
    mesh.processes[POSITIONS.length - 1].kill(signal);
    await rightlyLinked(mesh.urls.slice(0, -1));
    const mended = performance.now() - start;
    return { mended, latest: (await traffic).latencyMs?.max ?? Number.NaN };
  } finally {
    await target.close();
    await mesh.close();
  }
}

export async function faults(): Promise<Panel[]> {
  const rows = [];
  for (const [signal, seconds] of [['SIGKILL', 3] as const, ['SIGSTOP', 8] as const]) {
    const trials = [];
    for (let i = 0; i < TRIALS; i++) trials.push(await trial(signal, seconds));
    rows.push({
      'The relay gets': signal,
      'Links mended, median ms': median(trials.map(({ mended }) => mended)),
      'Worst ms': Math.max(...trials.map(({ mended }) => mended)),
      'Latest delivery, ms': Math.max(...trials.map(({ latest }) => latest)),
    });
  }
  printTable(`A relay fails under ${RATE} events a second, ${TRIALS} times. Every delivery is checked`, rows);
  return [];
}
