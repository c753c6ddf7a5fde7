/** What `compress` costs a broker in CPU and in memory, with clients that keep up. */

import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { WebSocket } from 'ws';
import { type Client, connect } from '../../dist/client/node.js';
import { TemporaryMesh } from '../../dist/load/temporary-mesh.js';
import { probe, probeFlags } from '../compare/brokers.js';
import { cpuSeconds } from '../compare/usage.js';
import { printTable } from '../figures.js';
import { Fleet } from './fleet.js';

const CPU_CONNECTIONS = 50;
/** Events in a message, and how many such messages each connection is sent. */
const BATCHES = [
  [1, 300],
  [10, 200],
  [100, 50],
];
const MEMORY_CONNECTIONS = 1000;
const PARALLEL_CONNECTS = 100;
/** More than zlib's largest window, so that an active connection has touched all of its memory. */
const WINDOW_FILL = 40_000;
const STALL_MS = 60_000;
const SUB = JSON.stringify({ op: 'sub', id: 1, stream: 'vans' });
const EVENT_MARK = '"odometer"';

/** One broker, and subscribers that all get every event. They offer compression, as browsers do. */
class FanOut {
  private readonly fleet = new Fleet(1000);
  private readonly sockets: WebSocket[] = [];
  private missing = 0;
  private delivered = (): void => {};

  private constructor(
    readonly mesh: TemporaryMesh,
    private readonly publisher: Client,
  ) {}

  static async start(compress: boolean): Promise<FanOut> {
    const mesh = await TemporaryMesh.start([{ compress }], probeFlags());
    return new FanOut(mesh, await connect(mesh.urls[0]));
  }

  async subscribe(count: number): Promise<void> {
    for (let left = count; left > 0; left -= PARALLEL_CONNECTS)
      await Promise.all(Array.from({ length: Math.min(left, PARALLEL_CONNECTS) }, () => this.connect()));
  }

  /** Each subscriber sends its `sub` again, padded to this size. */
  async upload(bytes: number): Promise<void> {
    for (const ws of this.sockets) {
      ws.send(SUB.padEnd(bytes));
      await once(ws, 'message');
    }
  }

  /** Each batch is published when the last has arrived everywhere, so that it is a message of its own. */
  async deliver(size: number, batches: number): Promise<void> {
    for (let i = 0; i < batches; i++) {
      this.missing = size * this.sockets.length;
      const arrived = new Promise<void>((resolve) => {
        this.delivered = resolve;
      });
      const timer = setTimeout(() => {
        throw new Error(`${this.missing} events have not arrived.`);
      }, STALL_MS);
      await this.publisher.publish('vans', this.fleet.next(size));
      await arrived;
      clearTimeout(timer);
    }
  }

  async close(): Promise<void> {
    await this.publisher.close();
    for (const ws of this.sockets) ws.terminate();
    await this.mesh.close();
  }

  private async connect(): Promise<void> {
    const ws = new WebSocket(this.mesh.urls[0]);
    await once(ws, 'open');
    ws.send(SUB);
    await once(ws, 'message');
    ws.on('message', (frame: Buffer) => {
      for (let at = frame.indexOf(EVENT_MARK); at >= 0; at = frame.indexOf(EVENT_MARK, at + 1))
        if (--this.missing === 0) this.delivered();
    });
    this.sockets.push(ws);
  }
}

/** Microseconds on all of the broker's threads for each delivered event, for each size of message. */
async function cpuCosts(compress: boolean): Promise<number[]> {
  const fanOut = await FanOut.start(compress);
  const pid = fanOut.mesh.processes[0].pid as number;
  await fanOut.subscribe(CPU_CONNECTIONS);
  await fanOut.deliver(10, 200);
  const costs = [];
  for (const [size, batches] of BATCHES) {
    const before = cpuSeconds(pid);
    await fanOut.deliver(size, batches);
    costs.push((1e6 * (cpuSeconds(pid) - before)) / (size * batches * CPU_CONNECTIONS));
  }
  await fanOut.close();
  return costs;
}

/** Resident KiB for each connection: subscribed with nothing delivered, and after traffic both ways. */
async function memoryCosts(compress: boolean): Promise<number[]> {
  const fanOut = await FanOut.start(compress);
  const resident = async (): Promise<number> => {
    await probe(fanOut.mesh.processes[0], 'collect');
    // Other threads give the freed pages back.
    await sleep(300);
    return (await probe(fanOut.mesh.processes[0], 'collect')).resident / 1024;
  };
  const traffic = async (): Promise<void> => {
    await fanOut.upload(WINDOW_FILL);
    await fanOut.deliver(25, 10);
  };
  // The heap grows to its working size with these, which is no cost of a connection.
  await fanOut.subscribe(MEMORY_CONNECTIONS / 4);
  await traffic();
  const before = await resident();
  await fanOut.subscribe(MEMORY_CONNECTIONS);
  const idle = await resident();
  await traffic();
  const active = await resident();
  await fanOut.close();
  return [idle, active].map((kib) => (kib - before) / MEMORY_CONNECTIONS);
}

export async function compressionCost(): Promise<void> {
  const costs = async (compress: boolean): Promise<number[]> => [
    ...(await cpuCosts(compress)),
    ...(await memoryCosts(compress)),
  ];
  const [plain, compressed] = [await costs(false), await costs(true)];
  const titles = [
    ...BATCHES.map(([size]) => `CPU µs a delivered event, ${size} to a message`),
    'Resident KiB an idle connection',
    'Resident KiB an active connection',
  ];
  printTable(
    'What compression costs the broker',
    titles.map((Cost, i) => ({ Cost, Without: plain[i], With: compressed[i] })),
  );
}
