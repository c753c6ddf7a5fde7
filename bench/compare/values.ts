/** Current values: memory and query latency. */

import { type Client, connect, type FilterInput, type QueryOptions } from '../../dist/client/node.js';
import { median, printTable } from '../figures.js';
import type { Panel } from '../plot.js';
import { type FleetEvent, fleetWorkload } from '../workloads.js';
import { probe, startBrokers, statusOf } from './brokers.js';

const KEYS = [100_000, 1_000_000];
const QUERIES = 200;
const PUBLISH_STEP = 5000;

const around = ({ lon, lat }: FleetEvent, half: number): FilterInput => ({
  lon: [lon - half, lon + half],
  lat: [lat - half, lat + half],
});

const QUERY_KINDS: Record<string, (at: FleetEvent) => [FilterInput, QueryOptions]> = {
  'Range, 0.2° box': (at) => [around(at, 0.1), {}],
  'Count, 2° box': (at) => [around(at, 1), { count: true }],
  'Nearest 5, sphere': ({ lon, lat }) => [{}, { nearest: { to: { lon, lat }, k: 5, metric: 'sphere' } }],
  'Skyline, 2° box': (at) => [around(at, 1), { skyline: { speed: 'max', t: 'min' } }],
};

async function timeQueries(
  client: Client,
  keys: number,
  places: FleetEvent[],
): Promise<Record<string, string | number>[]> {
  const rows = [];
  for (const [name, query] of Object.entries(QUERY_KINDS)) {
    const times: number[] = [];
    for (const place of places) {
      const start = performance.now();
      const { partial, events, count } = await client.query('fleet', ...query(place));
      times.push(performance.now() - start);
      if (partial || !(count ?? events.length))
        throw new Error(`${name} has not found the key at its centre.`);
    }
    const [first, ...rest] = times;
    const p99 = rest.toSorted((a, b) => a - b)[Math.floor(0.99 * rest.length)];
    rows.push({ Keys: keys, Query: name, 'First, ms': first, 'p50 ms': median(rest), 'p99 ms': p99 });
  }
  return rows;
}

async function oneBroker(keys: number) {
  const { events } = fleetWorkload({ subscriptions: 1, events: keys });
  const mesh = await startBrokers(1);
  const client = await connect(mesh.urls[0]);
  const empty = await probe(mesh.processes[0], 'collect');
  const perKey = async (): Promise<number> => {
    const { held } = await probe(mesh.processes[0], 'collect');
    const { gauges } = await statusOf(mesh.urls[0]);
    return (held - empty.held - gauges.logBytes) / keys;
  };
  for (let first = 0; first < keys; first += PUBLISH_STEP)
    await client.publish('fleet', events.slice(first, first + PUBLISH_STEP), { key: 'id' });
  const bare = await perKey();
  const queries = await timeQueries(client, keys, events.slice(0, QUERIES + 1));
  const memory = { Keys: keys, 'Bytes/key': bare, 'With the query indexes': await perKey() };
  await client.close();
  await mesh.close();
  return { memory, queries };
}

export async function values(): Promise<Panel[]> {
  const results = [];
  for (const keys of KEYS) results.push(await oneBroker(keys));
  printTable(
    'Memory held for current values, the replay log aside',
    results.map(({ memory }) => memory),
  );
  printTable(
    'Queries on one broker, round trip',
    results.flatMap(({ queries }) => queries),
  );
  return [];
}
