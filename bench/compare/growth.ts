/** How rangecast copes with more subscriptions, moving ones, keys and idle connections. */

import { connect } from '../../dist/client/node.js';
import { printTable } from '../figures.js';
import type { Panel } from '../plot.js';
import { fleetWorkload } from '../workloads.js';
import { probe, startBrokers } from './brokers.js';
import { compete, type SetUp } from './contender.js';
import { rate, serverCpu } from './peers.js';

const ROUNDS = 5;
const IDLE_CONNECTIONS = 10_000;
const CONNECT_STEP = 200;
const FLEET = { name: 'rangecast', system: 'rangecast', workload: 'fleet' } as const;

export async function scale(): Promise<Panel[]> {
  const counts = [10_000, 100_000, 1_000_000];
  const results = await compete(
    counts.map((subscriptions) => ({ ...FLEET, subscriptions })),
    ROUNDS,
  );
  printTable(
    'More subscriptions, in smaller boxes',
    results.map((result, i) => ({
      Subscriptions: counts[i],
      'Deliveries/event': result.of((round) => round.deliveries / round.events),
      'Events/s': result.of(rate),
      'Slower by': `${(results[0].of(rate) / result.of(rate)).toFixed(2)}×`,
      'Server µs/event': result.of(serverCpu),
      'Client µs/event': result.of((round) => round.clientMicros),
      'Bytes held/subscription': result.of((round) => round.heldPerSubscription),
      'Bytes resident/subscription': result.of((round) => round.residentPerSubscription),
    })),
  );
  return [
    {
      kind: 'bar',
      title: 'Fleet, by subscriptions',
      categories: counts.map((count) => count.toLocaleString('en')),
      valueLabel: 'events per second',
      series: [{ name: 'events per second', values: results.map((result) => result.of(rate)) }],
    },
  ];
}

export async function moving(): Promise<Panel[]> {
  const rows = [];
  for (const subscriptions of [10_000, 100_000]) {
    const still: SetUp = {
      ...FLEET,
      subscriptions,
      events: 600_000,
      pool: 200_000,
      movers: { share: 0.1, moving: false },
    };
    const moving: SetUp = { ...still, movers: { share: 0.1, moving: true } };
    // At full speed a tick takes in megabytes of events, which would hide a pause for maintenance.
    const [fixed, fast, paced] = await compete(
      [still, moving, { ...moving, rate: 10_000, events: 20_000 }],
      ROUNDS,
    );
    rows.push({
      Subscriptions: subscriptions,
      'Moves/s': fast.of((round) => round.movesPerSecond),
      'Static, events/s': fixed.of(rate),
      'Moving, events/s': fast.of(rate),
      'Of static': `${Math.round((100 * fast.of(rate)) / fixed.of(rate))}%`,
      'Longest pause at 10,000 events/s, ms': Math.max(...paced.rounds.map((round) => round.longestPauseMs)),
    });
  }
  printTable('A tenth of the subscriptions move each second', rows);
  return [];
}

export async function keyed(): Promise<Panel[]> {
  const setUps: SetUp[] = [
    { ...FLEET, name: 'Unkeyed', events: 1_000_000 },
    { ...FLEET, name: '100,000 keys', events: 1_000_000, pool: 100_000, key: 'id' },
    { ...FLEET, name: '1,000,000 keys', events: 1_000_000, key: 'id' },
  ];
  const results = await compete(setUps, 3);
  printTable(
    'Keyed updates on the fleet workload',
    results.map((result) => ({
      Events: result.name,
      'Events/s': result.of(rate),
      'Of unkeyed': `${Math.round((100 * result.of(rate)) / results[0].of(rate))}%`,
      'Server µs/event': result.of(serverCpu),
      'Client µs/event': result.of((round) => round.clientMicros),
    })),
  );
  return [];
}

export async function idle(): Promise<Panel[]> {
  const mesh = await startBrokers(1);
  const before = await probe(mesh.processes[0], 'collect');
  const { filters } = fleetWorkload({ subscriptions: IDLE_CONNECTIONS, events: 0 });
  const clients = [];
  for (let first = 0; first < filters.length; first += CONNECT_STEP) {
    const step = filters.slice(first, first + CONNECT_STEP).map(async (filter) => {
      const client = await connect(mesh.urls[0]);
      await client.subscribe('events', filter, () => {});
      return client;
    });
    clients.push(...(await Promise.all(step)));
  }
  const after = await probe(mesh.processes[0], 'collect');
  printTable('Idle connections, with a subscription each', [
    {
      Connections: clients.length,
      'KiB held each': (after.held - before.held) / clients.length / 1024,
      'KiB resident each': (after.resident - before.resident) / clients.length / 1024,
    },
  ]);
  await Promise.all(clients.map((client) => client.close()));
  await mesh.close();
  return [];
}
