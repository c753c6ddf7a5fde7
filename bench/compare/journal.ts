/** What the journal costs a publisher, on NATS and in a folder. */

import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { type Client, connect } from '../../dist/client/node.js';
import { TemporaryMesh } from '../../dist/load/temporary-mesh.js';
import { startNatsServer } from '../../test/support/nats-server.js';
import { median, printTable } from '../figures.js';
import type { Panel } from '../plot.js';
import { fleetWorkload } from '../workloads.js';
import { probeFlags } from './brokers.js';
import { cpuSeconds } from './usage.js';

const KEYS = 50_000;
/** Enough for several checkpoints in each keyed round. */
const EVENTS = 1_000_000;
const BURST = 1000;
const SINGLE_PUBLISHES = 300;
const ROUNDS = 5;

async function publishAll(client: Client, texts: readonly string[], key?: string): Promise<number> {
  const start = performance.now();
  for (let sent = 0; sent < EVENTS; sent += BURST) {
    const at = sent % texts.length;
    void client.publishJson(key === undefined ? 'plain' : 'keyed', texts.slice(at, at + BURST), { key });
    await client.ready();
  }
  await client.flush();
  return EVENTS / ((performance.now() - start) / 1000);
}

async function acknowledgeMs(client: Client, texts: readonly string[]): Promise<number> {
  const times: number[] = [];
  for (const text of texts.slice(0, SINGLE_PUBLISHES)) {
    const start = performance.now();
    await client.publishJson('keyed', [text], { key: 'id' });
    times.push(performance.now() - start);
  }
  return median(times);
}

export async function journal(): Promise<Panel[]> {
  const texts = fleetWorkload({ subscriptions: 0, events: KEYS }).events.map((event) =>
    JSON.stringify(event),
  );
  const nats = await startNatsServer();
  const folder = mkdtempSync(join(tmpdir(), 'rangecast-bench-'));
  const journals = { None: undefined, NATS: { url: nats.url }, Folder: { url: folder } };
  const meshes: TemporaryMesh[] = [];
  const clients: Client[] = [];
  try {
    for (const journal of Object.values(journals)) {
      meshes.push(await TemporaryMesh.start([{ journal }], probeFlags()));
      clients.push(await connect(meshes[meshes.length - 1].urls[0]));
    }
    const rounds = clients.map((): Record<'keyed' | 'micros' | 'plain' | 'ms', number>[] => []);
    // The first round warms up.
    for (let round = 0; round <= ROUNDS; round++) {
      for (const [i, client] of clients.entries()) {
        const pid = meshes[i].processes[0].pid as number;
        const before = cpuSeconds(pid);
        const keyed = await publishAll(client, texts, 'id');
        const micros = (1e6 * (cpuSeconds(pid) - before)) / EVENTS;
        const figures = {
          keyed,
          micros,
          plain: await publishAll(client, texts),
          ms: await acknowledgeMs(client, texts),
        };
        if (round > 0) rounds[i].push(figures);
      }
    }
    const of = (i: number, figure: keyof (typeof rounds)[0][0]): number =>
      median(rounds[i].map((each) => each[figure]));
    const share = (i: number, figure: 'keyed' | 'plain'): string =>
      `${Math.round((100 * of(i, figure)) / of(0, figure))}%`;
    printTable(
      `One publisher, ${KEYS.toLocaleString('en')} keys, no subscribers`,
      Object.keys(journals).map((name, i) => ({
        Journal: name,
        'Keyed events/s': of(i, 'keyed'),
        'Of none': share(i, 'keyed'),
        'Broker µs/event': of(i, 'micros'),
        'Plain events/s': of(i, 'plain'),
        'Of none ': share(i, 'plain'),
        'ms to acknowledge one keyed event': of(i, 'ms'),
      })),
    );
    return [];
  } finally {
    await Promise.allSettled(clients.map((client) => client.close()));
    await Promise.all([nats.close(), ...meshes.map((mesh) => mesh.close())]);
    rmSync(folder, { recursive: true, force: true });
  }
}
