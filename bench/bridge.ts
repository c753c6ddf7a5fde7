/**
 * The bridge beside a bare NATS subscriber. Prints one JSON line.
 *
 *   npx tsx bench/bridge.ts [--events N] [--rounds N]
 *
 * One publisher sends fleet events, one to a message, as fast as its reader keeps up. The reader is a subscriber that
 * parses each message, or a bridge whose events a broker has acknowledged. NATS, the publisher, the reader and the
 * broker are separate processes. `ratio` compares rates by the clock, and `cpuRatio` rates for each second of the
 * reader's own CPU time. Figures are medians of interleaved rounds, after one round of warming up.
 */

import { createInterface } from 'node:readline';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { parseArgs } from 'node:util';
import { connect as connectNats, type NatsConnection } from 'nats';
import { startBridge } from '../src/nats/bridge/bridge.js';
import { startNatsServer } from '../test/support/nats-server.js';
import { BrokerProcess, NodeProcess, stopProcesses } from '../test/support/processes.js';
import { median } from './figures.js';
import { fleetWorkload } from './workloads.js';

const DISTINCT_EVENTS = 20_000;
/** How far the publisher may be ahead of the reader. Core NATS would otherwise drop a slower reader. */
const AHEAD = 60_000;
const BURST = 1000;
const REPORT_MS = 10;

interface Progress {
  count: number;
  cpuSeconds: number;
}

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    events: { type: 'string', default: '500000' },
    rounds: { type: 'string', default: '5' },
    reader: { type: 'string' },
  },
});
const eventCount = Math.ceil(Number(values.events) / BURST) * BURST;

/** The child process: reads the subject of its own name, and reports how far it has got. */
async function read(kind: string, natsUrl: string, brokerUrl: string): Promise<void> {
  let counters = { in: 0 };
  if (kind === 'bridge') {
    ({ counters } = await startBridge({
      nats: natsUrl,
      url: brokerUrl,
      in: [{ subject: kind, stream: 'fleet' }],
    }));
  } else {
    const nats = await connectNats({ servers: natsUrl });
    const decoder = new TextDecoder();
    nats.subscribe(kind, {
      callback: (_, message) => {
        if (JSON.parse(decoder.decode(message.data)).speed >= 0) counters.in++;
      },
    });
    await nats.flush();
  }
  let reported = -1;
  setInterval(() => {
    if (counters.in === reported) return;
    reported = counters.in;
    const { user, system } = process.cpuUsage();
    console.log(JSON.stringify({ count: reported, cpuSeconds: (user + system) / 1e6 }));
  }, REPORT_MS);
}

async function startReader(kind: string, natsUrl: string, brokerUrl: string): Promise<Progress> {
  const reader = new NodeProcess([fileURLToPath(import.meta.url), '--reader', kind, natsUrl, brokerUrl]);
  const progress = { count: 0, cpuSeconds: 0 };
  createInterface(reader.child.stdout).on('line', (line) => Object.assign(progress, JSON.parse(line)));
  await reader.waitFor('stdout', /count/);
  return progress;
}

async function feed(
  nats: NatsConnection,
  subject: string,
  payloads: Buffer[],
  reader: Progress,
): Promise<number[]> {
  const before = { ...reader };
  const start = performance.now();
  const reach = async (count: number): Promise<void> => {
    while (reader.count - before.count < count) {
      if (performance.now() - start > 120_000) throw new Error(`The reader of ${subject} has lost messages`);
      await sleep(2);
    }
  };
  for (let sent = 0; sent < eventCount; sent += BURST) {
    for (let i = sent; i < sent + BURST; i++) nats.publish(subject, payloads[i % payloads.length]);
    await sleep(0);
    await reach(sent - AHEAD);
  }
  await reach(eventCount);
  return [
    eventCount / ((performance.now() - start) / 1000),
    eventCount / (reader.cpuSeconds - before.cpuSeconds),
  ];
}

/** For each contender, the median of each of its figures. */
async function compare(contenders: (() => Promise<number[]>)[]): Promise<number[][]> {
  const rounds: number[][][] = contenders.map(() => []);
  for (let round = 0; round <= Number(values.rounds); round++) {
    for (const [i, run] of contenders.entries()) rounds[i].push(await run());
  }
  return rounds.map(([warmUp, ...rest]) => warmUp.map((_, i) => median(rest.map((figures) => figures[i]))));
}

function report(figures: Record<string, string | number>): void {
  const short = (_: string, value: unknown): unknown =>
    typeof value === 'number' ? Number(value.toPrecision(3)) : value;
  console.log(JSON.stringify(figures, short));
}

async function benchBridge(natsUrl: string, events: string[]): Promise<void> {
  const broker = await BrokerProcess.start();
  const nats = await connectNats({ servers: natsUrl });
  const payloads = events.map((event) => Buffer.from(event));
  const kinds = ['bare', 'bridge'];
  const readers = await Promise.all(kinds.map((kind) => startReader(kind, natsUrl, broker.url)));
  const [bare, bridge] = await compare(kinds.map((kind, i) => () => feed(nats, kind, payloads, readers[i])));
  report({
    barePerSecond: bare[0],
    bridgePerSecond: bridge[0],
    ratio: bridge[0] / bare[0],
    barePerCpuSecond: bare[1],
    bridgePerCpuSecond: bridge[1],
    cpuRatio: bridge[1] / bare[1],
  });
  await nats.close();
}

if (values.reader !== undefined) {
  await read(values.reader, positionals[0], positionals[1]);
} else {
  const events = fleetWorkload({ events: DISTINCT_EVENTS }).events.map((event) => JSON.stringify(event));
  const server = await startNatsServer();
  try {
    await benchBridge(server.url, events);
  } finally {
    await stopProcesses();
    await server.close();
  }
}
