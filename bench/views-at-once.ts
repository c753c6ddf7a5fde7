/**
 * Many views made at once, as when a map's users all come back after an outage, while the keys go on moving.
 * `npm run build && npx tsx bench/views-at-once.ts`
 */

import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { WebSocket } from 'ws';
import { connect } from '../dist/client/node.js';
import { seededRandom } from '../src/load/workload.js';
import { startBrokers } from './compare/brokers.js';
import { cpuSeconds } from './compare/usage.js';
import { printTable } from './figures.js';
import { type FleetEvent, fleetWorkload } from './workloads.js';

const BROKERS = 3;
const KEYS = 100_000;
const CONNECTIONS = 2000;
const VIEWS = 10_000;
const UPDATES_PER_SECOND = 2000;
const UPDATE_PERIOD = 50;
/** The longest step of a vehicle, in degrees each way. */
const STEP = 0.005;
const PUBLISH_STEP = 5000;
const CONNECT_STEP = 100;
const RUNS = 3;
const STALL_MS = 60_000;

const random = seededRandom(1);
const vehicles = fleetWorkload({ subscriptions: 0, events: KEYS }).events;
const anyVehicle = (): FleetEvent => vehicles[Math.floor(random() * KEYS)];

/** From 0.3° to 1° wide and half as high, around a vehicle. */
function viewport(): object {
  const { lon, lat } = anyVehicle();
  const width = 0.3 + 0.7 * random();
  return { lon: [lon - width / 2, lon + width / 2], lat: [lat - width / 4, lat + width / 4] };
}

function move(): FleetEvent {
  const vehicle = anyVehicle();
  vehicle.lon += STEP * (2 * random() - 1);
  vehicle.lat += STEP * (2 * random() - 1);
  return { ...vehicle };
}

async function dial(urls: readonly string[]): Promise<WebSocket[]> {
  const sockets: WebSocket[] = [];
  while (sockets.length < CONNECTIONS) {
    const more = Array.from({ length: CONNECT_STEP }, (_, i) => new WebSocket(urls[i % urls.length]));
    await Promise.all(more.map((ws) => once(ws, 'open')));
    sockets.push(...more);
  }
  return sockets;
}

/** Frames are read only once all views are answered, so that the clients take little from the brokers. */
async function makeViews(urls: readonly string[], pids: readonly number[]): Promise<Record<string, number>> {
  const sockets = await dial(urls);
  const requests = Array.from({ length: VIEWS }, (_, id) =>
    JSON.stringify({ op: 'sub', id, stream: 'fleet', track: true, filter: viewport() }),
  );
  const frames: Buffer[] = [];
  let answered = 0;
  for (const ws of sockets)
    ws.on('message', (frame: Buffer) => {
      frames.push(frame);
      for (const op of ['"op":"ok"', '"op":"error"'])
        for (let at = frame.indexOf(op); at >= 0; at = frame.indexOf(op, at + 1)) answered++;
    });
  const [start, before] = [performance.now(), pids.map(cpuSeconds)];
  for (const [id, request] of requests.entries()) sockets[id % CONNECTIONS].send(request);
  while (answered < VIEWS && performance.now() - start < STALL_MS) await sleep(5);
  const seconds = (performance.now() - start) / 1000;
  const used = pids.map((pid, i) => cpuSeconds(pid) - before[i]);
  // A gap may follow its view's answer.
  await sleep(1000);
  for (const ws of sockets) ws.terminate();
  const messages = frames.flatMap((frame) => JSON.parse(String(frame)));
  const of = (op: string) => messages.filter((message) => message.op === op);
  const entries = of('events').flatMap(({ changes, subs }) =>
    subs.filter((_: number[], i: number) => changes[i] === 'enter').flat(),
  );
  return {
    Seconds: seconds,
    'CPU seconds, all brokers': used.reduce((sum, each) => sum + each),
    'Busiest broker': Math.max(...used),
    'Not ok': VIEWS - of('ok').length,
    Gaps: of('gap').length,
    'Keys in a view': entries.length / VIEWS,
  };
}

const mesh = await startBrokers(BROKERS);
const publisher = await connect(mesh.urls[0]);
for (let first = 0; first < KEYS; first += PUBLISH_STEP)
  await publisher.publish('fleet', vehicles.slice(first, first + PUBLISH_STEP), { key: 'id' });
let published: Promise<unknown> | undefined;
const updates = setInterval(() => {
  const events = Array.from({ length: (UPDATES_PER_SECOND * UPDATE_PERIOD) / 1000 }, move);
  published = publisher.publish('fleet', events, { key: 'id' });
}, UPDATE_PERIOD);
const pids = mesh.processes.map(({ pid }) => pid as number);
const rows = [];
for (let run = 1; run <= RUNS; run++) {
  await sleep(2000);
  rows.push({ Run: run, ...(await makeViews(mesh.urls, pids)) });
}
clearInterval(updates);
await published;
await publisher.close();
await mesh.close();
printTable(`${VIEWS} views at once, on ${CONNECTIONS} connections to ${BROKERS} brokers`, rows);
