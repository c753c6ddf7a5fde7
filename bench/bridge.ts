/**
 * The bridge beside a bare NATS subscriber, and the cost of the journal. Prints one JSON line per case.
 *
 *   npx tsx bench/bridge.ts [bridge|journal]... [--events N] [--rounds N]
 *
 * bridge   One publisher sends fleet events, one to a message, as fast as its reader keeps up. The reader is
 *          a subscriber that parses each message, or a bridge whose events a broker has acknowledged.
 *          NATS, the publisher, the reader and the broker are separate processes. `ratio` compares rates
 *          by the clock, and `cpuRatio` rates for each second of the reader's own CPU time.
 * journal  One client publishes to a broker with and without `--journal`: the rate in bulk, the rate with
 *          keys, and the time to acknowledge one event. The events are encoded beforehand, so that the
 *          client is not the bottleneck.
 *
 * Figures are medians of interleaved rounds, after one round of warming up.
 */

import { createInterface } from 'node:readline';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { parseArgs } from 'node:util';
import { connect as connectNats, type NatsConnection } from 'nats';
import { type Client, connect } from '../src/client/node.js';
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
const SINGLE_PUBLISHES = 500;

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
    case: 'bridge',
    barePerSecond: bare[0],
    bridgePerSecond: bridge[0],
    ratio: bridge[0] / bare[0],
    barePerCpuSecond: bare[1],
    bridgePerCpuSecond: bridge[1],
    cpuRatio: bridge[1] / bare[1],
  });
  await nats.close();
}

async function publishRate(client: Client, events: string[], count: number, key?: string): Promise<number> {
  const start = performance.now();
  let sent = 0;
  for (; sent < count; sent += BURST) {
    const at = sent % events.length;
    void client.publishJson(key === undefined ? 'fleet' : 'vehicles', events.slice(at, at + BURST), { key });
    await client.ready();
  }
  await client.flush();
  return sent / ((performance.now() - start) / 1000);
}

async function acknowledgeMs(client: Client, events: string[]): Promise<number> {
  const times: number[] = [];
  for (const event of events.slice(0, SINGLE_PUBLISHES)) {
    const start = performance.now();
    await client.publishJson('fleet', [event]);
    times.push(performance.now() - start);
  }
  return median(times);
}

async function benchJournal(natsUrl: string, events: string[]): Promise<void> {
  const brokers = await Promise.all([BrokerProcess.start(), BrokerProcess.start(['--journal', natsUrl])]);
  const clients = await Promise.all(brokers.map((broker) => connect(broker.url)));
  const [memory, journal] = await compare(
    clients.map((client) => async () => [
      await publishRate(client, events, eventCount),
      await publishRate(client, events, eventCount / 10, 'id'),
      await acknowledgeMs(client, events),
    ]),
  );
  for (const [i, figure] of [
    'events per second',
    'keyed events per second',
    'ms to acknowledge one',
  ].entries()) {
    report({
      case: 'journal',
      figure,
      memory: memory[i],
      journal: journal[i],
      ratio: journal[i] / memory[i],
    });
  }
  await Promise.all(clients.map((client) => client.close()));
}

if (values.reader !== undefined) {
  await read(values.reader, positionals[0], positionals[1]);
} else {
  const cases = new Map([
    ['bridge', benchBridge],
    ['journal', benchJournal],
  ]);
  const events = fleetWorkload({ events: DISTINCT_EVENTS }).events.map((event) => JSON.stringify(event));
  for (const name of positionals.length > 0 ? positionals : cases.keys()) {
    const run = cases.get(name);
    if (run === undefined) throw new Error(`There is no case "${name}": choose bridge or journal`);
    const server = await startNatsServer();
    try {
      await run(server.url, events);
    } finally {
      await stopProcesses();
      await server.close();
    }
  }
}
