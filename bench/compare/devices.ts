/** Many connections that each send one event a frame, as devices do. */

import type { ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import WebSocket from 'ws';
import { RbushMatcher } from '../../src/load/rbush-matcher.js';
import { median, printTable } from '../figures.js';
import type { Panel } from '../plot.js';
import { type FleetEvent, fleetWorkload } from '../workloads.js';
import { startBrokers } from './brokers.js';
import { startPlainServer } from './plain-peer.js';
import { cpuSeconds } from './usage.js';

const DEVICES = 5000;
const SUBSCRIBERS = 20;
const RATE = 10_000;
const EVENTS = 20_000;
const WARM_UP_ROUNDS = 2;
const ROUNDS = 5;
const DIALS_AT_ONCE = 250;
const STALL_MS = 20_000;

const { filters, events: drawn } = fleetWorkload({ events: EVENTS });
/** A device's id is its key. */
const events = drawn.map((event, i) => ({ ...event, id: i % DEVICES }));

interface DeviceSetUp {
  name: string;
  start(): Promise<{ url: string; process: ChildProcess }>;
  subscribe(places: number[]): object;
  publish(event: FleetEvent): object;
}

const rangecast = (name: string, key?: string): DeviceSetUp => ({
  name,
  start: () => startBrokers(1).then(({ urls, processes }) => ({ url: urls[0], process: processes[0] })),
  subscribe: (places) => places.map((id) => ({ op: 'sub', id, stream: 'fleet', filter: filters[id] })),
  publish: (event) => ({ op: 'pub', stream: 'fleet', key, events: [event] }),
});

const SET_UPS: DeviceSetUp[] = [
  {
    name: 'ws + rbush',
    start: startPlainServer,
    subscribe: (places) => ({ subscribe: places.map((id) => [id, filters[id]]) }),
    publish: (event) => ({ events: [event] }),
  },
  rangecast('rangecast'),
  rangecast('rangecast, keyed', 'id'),
];

/** Deliveries of different connections have no order, so they are checked by their number and a sum. */
class DeliverySum {
  count = 0;
  sum = 0;

  add(subscription: number, { t }: FleetEvent): void {
    this.count++;
    this.sum = (this.sum + Math.imul(subscription + 1, t % 1_000_003)) | 0;
  }
}

async function dial(url: string, count: number): Promise<WebSocket[]> {
  const sockets: WebSocket[] = [];
  while (sockets.length < count) {
    const some = Array.from(
      { length: Math.min(DIALS_AT_ONCE, count - sockets.length) },
      () => new WebSocket(url),
    );
    await Promise.all(some.map((socket) => once(socket, 'open')));
    sockets.push(...some);
  }
  return sockets;
}

async function until(what: string, condition: () => boolean): Promise<void> {
  for (const deadline = performance.now() + STALL_MS; !condition(); await sleep(5))
    if (performance.now() > deadline) throw new Error(`Waited in vain for ${what}.`);
}

/** Resolves with a function that plays a round, and gives the server's microseconds for each event. */
async function open(
  setUp: DeviceSetUp,
  expected: DeliverySum,
  closers: (() => void)[],
): Promise<() => Promise<number>> {
  const server = await setUp.start();
  closers.push(() => server.process.kill('SIGKILL'));
  const [subscribers, devices] = [await dial(server.url, SUBSCRIBERS), await dial(server.url, DEVICES)];
  closers.unshift(...[...subscribers, ...devices].map((socket) => () => socket.terminate()));
  let got = new DeliverySum();
  let unanswered = filters.length;
  for (const [place, socket] of subscribers.entries()) {
    const places = [...filters.keys()].filter((i) => i % SUBSCRIBERS === place);
    socket.on('message', (frame) => {
      for (const { op, events, subs } of [JSON.parse(String(frame))].flat()) {
        if (subs === undefined) unanswered -= op === 'ok' ? 1 : places.length;
        else for (const [i, event] of events.entries()) for (const id of subs[i]) got.add(id, event);
      }
    });
    socket.send(JSON.stringify(setUp.subscribe(places)));
  }
  await until('the subscriptions', () => unanswered === 0);
  const frames = events.map((event) => JSON.stringify(setUp.publish(event)));
  return async () => {
    got = new DeliverySum();
    const [before, start] = [cpuSeconds(server.process.pid as number), performance.now()];
    for (let sent = 0; sent < EVENTS; await sleep(1))
      for (const due = Math.min(EVENTS, ((performance.now() - start) * RATE) / 1000); sent < due; sent++)
        devices[sent % DEVICES].send(frames[sent]);
    await until('the deliveries', () => got.count >= expected.count);
    if (got.count !== expected.count || got.sum !== expected.sum)
      throw new Error(`${setUp.name} delivered wrongly.`);
    return (1e6 * (cpuSeconds(server.process.pid as number) - before)) / EVENTS;
  };
}

export async function devices(): Promise<Panel[]> {
  const expected = new DeliverySum();
  const matcher = new RbushMatcher([...filters.entries()]);
  for (const event of events) matcher.match(event, (subscription) => expected.add(subscription, event));
  const closers: (() => void)[] = [];
  const micros = SET_UPS.map((): number[] => []);
  try {
    const players: (() => Promise<number>)[] = [];
    for (const setUp of SET_UPS) players.push(await open(setUp, expected, closers));
    for (let round = 0; round < WARM_UP_ROUNDS + ROUNDS; round++)
      for (const [i, play] of players.entries()) micros[i].push(await play());
  } finally {
    for (const close of closers) close();
  }
  const medians = micros.map((each) => median(each.slice(WARM_UP_ROUNDS)));
  printTable(
    `${DEVICES.toLocaleString('en')} connections send ${RATE.toLocaleString('en')} events a second, one in each frame`,
    SET_UPS.map(({ name }, i) => ({
      System: name,
      'Server µs/event': medians[i],
      'Of the plain server': medians[i] / medians[0],
    })),
  );
  return [];
}
