/** The client process of one contender. It starts its servers, then runs a round whenever it is asked. */

import { subscribe } from 'node:diagnostics_channel';
import type { Socket } from 'node:net';
import { LoadGenerator, type LoadTarget } from '../../dist/load/load.js';
import { MeshTarget } from '../../dist/load/mesh-target.js';
import { WORKLOADS } from '../workloads.js';
import { probe, startBrokers } from './brokers.js';
import type { Round, SetUp } from './contender.js';
import { NatsTarget, startNatsCluster } from './nats-peer.js';
import { PLAIN_DIALECT, PlainTarget, RANGECAST_DIALECT, startPlainServer } from './plain-peer.js';
import { cpuSeconds, residentBytes } from './usage.js';

const MOVE_PERIOD_MS = 10;

const setUp: SetUp = JSON.parse(process.argv[2]);
const { system, servers = 1, connections = 20, subscriptions = 10_000, events = 200_000, rate } = setUp;
const workload = WORKLOADS[setUp.workload]({ subscriptions, events: setUp.pool ?? events });

const sockets: Socket[] = [];
subscribe('net.client.socket', (message) => sockets.push((message as { socket: Socket }).socket));
const bytesRead = (): number => sockets.reduce((sum, socket) => sum + socket.bytesRead, 0);

const mesh = system === 'rangecast' ? await startBrokers(servers, setUp.farEnd) : undefined;
const broker = mesh?.processes.at(-1);

async function open(): Promise<[LoadTarget, pids: number[]]> {
  if (mesh !== undefined && setUp.bare)
    return [await PlainTarget.open(mesh.urls[0], RANGECAST_DIALECT, connections), [broker?.pid as number]];
  if (mesh !== undefined) {
    const target = await MeshTarget.open({
      stream: 'events',
      publisher: mesh.urls[0],
      subscribers: setUp.farEnd ? mesh.urls.slice(-1) : mesh.urls,
      connections,
      client: { format: setUp.format },
      publish: { key: setUp.key },
    });
    return [target, mesh.processes.map(({ pid }) => pid as number)];
  }
  if (system === 'plain') {
    const server = await startPlainServer();
    return [await PlainTarget.open(server.url, PLAIN_DIALECT, connections), [server.process.pid as number]];
  }
  const cluster = await startNatsCluster(servers);
  const urls = cluster.map(({ url }) => url);
  const target = await NatsTarget.open(urls, connections, setUp.tile ?? 'none', workload.filters[0]);
  return [target, cluster.map(({ pid }) => pid as number)];
}

const [target, pids] = await open();
const movers = Math.round(workload.filters.length * (setUp.movers?.share ?? 0));
const load = new LoadGenerator(target, workload, workload.filters.length - movers);
const empty = broker && (await probe(broker, 'collect'));
await load.subscribe();
const full = broker && (await probe(broker, 'collect'));

let moves = 0;
/** Gives each mover a new box once a second, and returns a function that ends that. */
function startMoving(): () => Promise<number> {
  const pool = (target as MeshTarget).subscriptions.slice(-movers);
  const [start, first] = [performance.now(), moves];
  let last: Promise<void> | undefined;
  const timer = setInterval(() => {
    for (const due = first + ((performance.now() - start) * movers) / 1000; moves < due; moves++)
      last = pool[moves % movers].update(workload.nextFilter());
  }, MOVE_PERIOD_MS);
  return async () => {
    clearInterval(timer);
    await last;
    return moves - first;
  };
}

async function round(): Promise<Round> {
  if (broker && setUp.movers) await probe(broker, 'watch');
  const stopMoving = setUp.movers?.moving ? startMoving() : undefined;
  const [cpu, bytes, own] = [pids.map(cpuSeconds), bytesRead(), cpuSeconds(process.pid)];
  const outcome = await load.run({ events, rate, latency: rate !== undefined });
  const serverMicros = pids.map((pid, i) => (1e6 * (cpuSeconds(pid) - cpu[i])) / events);
  const clientMicros = (1e6 * (cpuSeconds(process.pid) - own)) / events;
  return {
    ...outcome,
    serverMicros,
    clientMicros,
    bytesPerEvent: (bytesRead() - bytes) / events,
    peakBytes: Math.max(...pids.map((pid) => residentBytes(pid, 'peak'))),
    movesPerSecond: ((await stopMoving?.()) ?? 0) / outcome.seconds,
    longestPauseMs: broker ? (await probe(broker, 'read')).longestPauseMs : 0,
    heldPerSubscription: ((full?.held ?? 0) - (empty?.held ?? 0)) / subscriptions,
    residentPerSubscription: ((full?.resident ?? 0) - (empty?.resident ?? 0)) / subscriptions,
  };
}

process.on('message', async () => process.send?.(await round()));
// The servers end with this process.
process.on('disconnect', () => process.exit());
process.send?.('ready');
