/** rangecast against its peers, on one server. */

import { printTable } from '../figures.js';
import type { Panel } from '../plot.js';
import { compete, type Result, type Round, type SetUp } from './contender.js';
import type { Tile } from './nats-peer.js';

const ROUNDS = 5;
const TRIAL = { events: 50_000, rounds: 3 };
const MiB = 2 ** 20;

export const rate = (round: Round): number => round.eventsPerSecond;
export const serverCpu = (round: Round): number => round.serverMicros[0];

async function bestTiles(workload: string, tiles: Tile[]): Promise<SetUp> {
  const setUp = (tile: Tile): SetUp => ({ name: `NATS, tiles of ${tile}`, system: 'nats', workload, tile });
  const trials = await compete(
    tiles.map((tile) => ({ ...setUp(tile), events: TRIAL.events })),
    TRIAL.rounds,
    0,
  );
  printTable(
    `Choosing NATS's tiles (${workload})`,
    trials.map((trial) => ({ Tile: String(trial.tile), 'Events/s': trial.of(rate) })),
  );
  return setUp(trials.reduce((best, trial) => (trial.of(rate) > best.of(rate) ? trial : best)).tile as Tile);
}

async function compare(
  title: string,
  workload: string,
  peers: Partial<SetUp>[],
  common = {},
): Promise<Result[]> {
  const setUps = [
    { name: 'rangecast', system: 'rangecast' },
    { name: 'ws + rbush', system: 'plain' },
    ...peers,
  ];
  const results = await compete(
    setUps.map((setUp) => ({ workload, ...common, ...setUp }) as SetUp),
    ROUNDS,
  );
  const perEvent = results[0].of((round) => round.deliveries / round.events).toFixed(2);
  printTable(
    `${title}: ${perEvent} deliveries for each event`,
    results.map((result) => ({
      System: result.name,
      'Events/s': result.of(rate),
      'rangecast is': `${(results[0].of(rate) / result.of(rate)).toFixed(1)}×`,
      'Cold, events/s': rate(result.cold),
      'Server µs/event': result.of(serverCpu),
      'Client µs/event': result.of((round) => round.clientMicros),
      'Bytes to clients/event': result.of((round) => round.bytesPerEvent),
      'Server peak MiB': Math.max(...result.rounds.map((round) => round.peakBytes)) / MiB,
    })),
  );
  return results;
}

function bars(title: string, results: Result[], valueLabel = 'events per second', figure = rate): Panel {
  const series = [{ name: valueLabel, values: results.map((result) => result.of(figure)) }];
  return { kind: 'bar', title, valueLabel, categories: results.map(({ name }) => name), series };
}

export async function fleet(): Promise<Panel[]> {
  const results = await compare('Fleet', 'fleet', [
    await bestTiles('fleet', [0.025, 0.05, 0.1, 0.2, 0.4]),
    // Each event reaches all 20 connections, so a tenth of the events takes as long.
    { name: 'NATS, all to all', system: 'nats', tile: 'none', events: 20_000 },
    { name: 'rangecast, keyed', system: 'rangecast', key: 'id' },
    { name: 'rangecast, plain JSON', system: 'rangecast', bare: true },
    { name: 'rangecast, CBOR', system: 'rangecast', format: 'cbor' },
  ]);
  return [bars('Fleet', results), bars('Fleet: server CPU', results, 'µs per event', serverCpu)];
}

export async function symbols(): Promise<Panel[]> {
  const peer: Partial<SetUp> = { name: 'NATS, by symbol', system: 'nats', tile: 'text', events: 50_000 };
  return [bars('Symbols', await compare('Symbols with price and volume bands', 'symbol', [peer]))];
}

export async function eight(): Promise<Panel[]> {
  // Wide boxes put every connection on every tile, so these two are slow, and get fewer events.
  const peers: Partial<SetUp>[] = [{ name: 'NATS, all to all', system: 'nats', tile: 'none' }];
  return [bars('Eight attributes', await compare('Eight attributes', 'eight', peers, { events: 20_000 }))];
}

export async function unfiltered(): Promise<Panel[]> {
  const peer: Partial<SetUp> = { name: 'NATS', system: 'nats', tile: 'none' };
  const title = 'No filter, one subscriber';
  return [bars(title, await compare(title, 'unfiltered', [peer], { connections: 1 }))];
}
