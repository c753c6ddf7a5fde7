/**
 * A soak test: three brokers in this process take a steady stream and a churn of clients, and memory
 * after a full garbage collection is printed as time passes. It should be flat after the warm-up. The
 * brokers run at their memory budget: long-lived keys fill it, and some readers stall.
 *
 *     npx tsx bench/soak.ts [--minutes 10] [--rate 2000] [--churn 10]
 */

import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { WebSocket } from 'ws';
import { connect, mintToken, type RunningBroker, startBroker } from '../src/index.js';

const { values: flags } = parseArgs({
  options: {
    minutes: { type: 'string', default: '10' },
    rate: { type: 'string', default: '2000' },
    churn: { type: 'string', default: '10' },
  },
});
/** Events a second, and new clients a second. */
const [minutes, rate, churn] = [flags.minutes, flags.rate, flags.churn].map(Number);
if (![minutes, rate, churn].every((value) => value > 0)) throw new Error('Each flag takes a number above 0.');

const REPORTS = 20;
const TICK_MS = 50;
const KEYS = 2000;
const MiB = 2 ** 20;
/** Short memories, so that everything which is meant to fill up has done so early in the run. */
const timers = { replayWindow: 5000, sourceMemory: 15_000, tombstone: 15_000 };
const limits = { memoryBytes: 48 * MiB };
const secrets = {
  jwtSecret: 'the secret that signs tokens in the soak',
  meshSecret: 'the mesh secret of the soak',
};

setFlagsFromString('--expose-gc');
const collectGarbage: () => void = runInNewContext('gc');

const brokers: RunningBroker[] = [];
for (let i = 0; i < 3; i++) {
  const join = brokers.slice(0, 1).map(({ url }) => url);
  brokers.push(await startBroker({ ...secrets, timers, limits, join, port: 0, position: [10 * i, 0] }));
  await brokers[i].ready();
}
const grants = { publish: ['*'], subscribe: ['*'], monitor: true, ttl: minutes * 60 + 600 };
const token = await mintToken({ secret: secrets.jwtSecret, ...grants });

const started = performance.now();
const elapsed = () => (performance.now() - started) / 1000;
const running = () => elapsed() < minutes * 60;
const below = (bound: number) => Math.floor(Math.random() * bound);
const anyBroker = () => brokers[below(brokers.length)].url;
const place = () => ({ x: Math.random() * 100, y: Math.random() * 100 });
const square = ({ x, y } = place()) => ({ x: [x - 10, x + 10], y: [y - 10, y + 10] });
const tally = { sent: 0, owed: 0, got: 0, disorder: 0, visits: 0, failures: 0, refused: 0 };

function fail(error: Error) {
  if (/store_full|memory_full/.test(`${Object(error).code} ${error.message}`)) tally.refused++;
  else if (tally.failures++ < 10) console.error(error);
}

/** Each is one client's short life. */
const VISITS = [
  async function pan() {
    const client = await connect(anyBroker(), { token, format: below(2) ? 'cbor' : 'json', onError: fail });
    const subscription = await client.subscribe('steady', square(), () => {});
    await sleep(below(2000));
    await subscription.update(square());
    await client.close();
  },
  async function track() {
    const client = await connect(anyBroker(), { token, onError: fail });
    await client.track('keyed', square());
    await client.query('keyed', square(), { count: true });
    await sleep(below(2000));
    await client.close();
  },
  async function vanish() {
    const ws = new WebSocket(`${anyBroker()}/?token=${token}`);
    await once(ws, 'open');
    ws.send(JSON.stringify({ op: 'sub', id: 1, stream: `passing-${below(1e9)}`, filter: square() }));
    ws.send(JSON.stringify({ op: 'sub', id: 2, stream: 'steady', filter: square() }));
    await sleep(below(500));
    ws.terminate();
  },
  async function hoard() {
    const client = await connect(anyBroker(), { token, onError() {} });
    const events = Array.from({ length: 100 }, () => ({ id: below(1e9), pad: 'x'.repeat(2000) }));
    await client.publish('hoard', events, { key: 'id', ttl: 120 }).finally(() => client.close());
  },
  async function stall() {
    const ws = new WebSocket(`${anyBroker()}/?token=${token}`).on('error', () => {});
    await once(ws, 'open');
    ws.send(JSON.stringify({ op: 'sub', id: 1, stream: 'hoard' }));
    for (let id = 2; id < 4; id++) ws.send(JSON.stringify({ op: 'query', id, stream: 'hoard', limit: 1500 }));
    ws.pause();
    await sleep(below(10_000));
    ws.terminate();
  },
  async function post() {
    const base = anyBroker().replace('ws', 'http');
    const headers = { authorization: `Bearer ${token}` };
    const body = JSON.stringify({ id: `passing-${below(1e9)}`, ...place() });
    for (const response of [
      await fetch(`${base}/streams/keyed?key=id&ttl=2`, { method: 'POST', headers, body }),
      await fetch(`${base}/${below(2) ? 'metrics' : 'survey'}`, { headers }),
    ]) {
      const text = await response.text();
      if (!response.ok) throw new Error(text);
    }
  },
];

async function visit() {
  const open = new Set<Promise<void>>();
  for (; running(); await sleep(1000 / churn)) {
    const life: Promise<void> = VISITS[tally.visits++ % VISITS.length]()
      .catch(fail)
      .finally(() => open.delete(life));
    open.add(life);
  }
  await Promise.all(open);
}

/** One subscriber at the far end stays throughout, and checks what it gets. */
async function publish() {
  const [source, witness] = await Promise.all(
    [0, 2].map((i) => connect(brokers[i].url, { token, onError: fail })),
  );
  let last = -1;
  await witness.subscribe<{ n: number }>('steady', 'x < 50', ({ n }) => {
    tally.got++;
    if (n <= last) tally.disorder++;
    last = n;
  });
  for (; running(); await sleep(TICK_MS)) {
    const events = Array.from({ length: elapsed() * rate - tally.sent }, () => ({
      n: tally.sent++,
      id: below(KEYS),
      ...place(),
    }));
    tally.owed += events.filter(({ x }) => x < 50).length;
    await source.publish('steady', events);
    await source.publish('keyed', events.slice(0, events.length / 4), { key: 'id' }).catch(fail);
  }
  for (let wait = 0; tally.got < tally.owed && wait < 200; wait++) await sleep(TICK_MS);
  await Promise.all([source.close().catch(fail), witness.close()]);
}

async function report() {
  const row = (cells: (string | number)[]) =>
    console.log(cells.map((cell) => String(cell).padStart(12)).join(''));
  const sum = (gauge: 'connections' | 'keys' | 'logBytes') =>
    brokers.reduce((total, broker) => total + broker.status().gauges[gauge], 0);
  const live: number[] = [];
  row([
    'seconds',
    'heap MiB',
    'buffers MiB',
    'RSS MiB',
    'logs MiB',
    'connections',
    'keys',
    'events',
    'visits',
  ]);
  for (let i = 1; i <= REPORTS; i++) {
    await sleep(Math.max(0, ((i * minutes * 60) / REPORTS - elapsed()) * 1000));
    // The second pass waits for the first to have released its buffers.
    collectGarbage();
    collectGarbage();
    const { heapUsed, external, rss } = process.memoryUsage();
    live.push((heapUsed + external) / MiB);
    const sizes = [heapUsed, external, rss, sum('logBytes')].map((bytes) => (bytes / MiB).toFixed(1));
    row([Math.round(elapsed()), ...sizes, sum('connections'), sum('keys'), tally.sent, tally.visits]);
  }
  const quarter = (n: number) => {
    const readings = live.slice(((n - 1) * REPORTS) / 4, (n * REPORTS) / 4);
    return (readings.reduce((a, b) => a + b) / readings.length).toFixed(1);
  };
  console.log(
    `Mean of heap and buffers in each quarter of the run: ${[1, 2, 3, 4].map(quarter).join(', ')} MiB.`,
  );
}

await Promise.all([publish(), visit(), report()]);
const slow = brokers.reduce((total, broker) => total + broker.status().counters.slowClosed, 0);
console.log(`${tally.refused} requests were refused for want of room, and ${slow} readers were closed.`);
await Promise.all(brokers.map((broker) => broker.close()));
const { got, owed, disorder, failures } = tally;
console.log(
  `The steady subscriber got ${got} of ${owed} events, ${disorder} out of order. Failed calls: ${failures}.`,
);
if (got !== owed || disorder > 0 || failures > 0) process.exitCode = 1;
