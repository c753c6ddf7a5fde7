/** What it costs to cross three servers. */

import { printTable } from '../figures.js';
import type { Panel } from '../plot.js';
import { compete, type Round } from './contender.js';
import { rate } from './peers.js';

const ROUNDS = 5;
const THREE = { workload: 'fleet', servers: 3 };

export async function relay(): Promise<Panel[]> {
  const [result] = await compete(
    [{ ...THREE, name: 'rangecast', system: 'rangecast', farEnd: true }],
    ROUNDS,
  );
  const cpu = [0, 1, 2].map((i) => result.of((round) => round.serverMicros[i]));
  printTable(
    `Three brokers in a row, at ${Math.round(result.of(rate)).toLocaleString('en')} events a second`,
    ['Source', 'Relay', "Subscribers' broker"].map((name, i) => ({
      Broker: name,
      'µs/event': cpu[i],
      'Of the source': `${Math.round((100 * cpu[i]) / cpu[0])}%`,
    })),
  );
  return [];
}

export async function latency(): Promise<Panel[]> {
  const paced = { ...THREE, rate: 5000, events: 20_000 };
  const results = await compete(
    [
      { ...paced, name: 'rangecast', system: 'rangecast' },
      { ...paced, name: 'NATS, tiles of 0.1', system: 'nats', tile: 0.1 },
    ],
    ROUNDS,
  );
  const percentiles = ['p50', 'p99', 'p999'] as const;
  const at = (key: (typeof percentiles)[number]) => (round: Round) => round.latencyMs?.[key] ?? Number.NaN;
  const series = results.map((result) => ({
    name: result.name,
    values: percentiles.map((key) => result.of(at(key))),
  }));
  printTable(
    'Latency across three servers at 5,000 events a second',
    series.map(({ name, values: [p50, p99, p999] }) => ({
      System: name,
      'p50 ms': p50,
      'p99 ms': p99,
      'p99.9 ms': p999,
    })),
  );
  const title = 'Three servers, 5,000 events a second';
  return [{ kind: 'bar', title, categories: ['p50', 'p99', 'p99.9'], valueLabel: 'latency, ms', series }];
}
