import type { Cluster, Member } from '../cluster.js';
import { type Failure, type History, inside, type Payload } from '../oracle/history.js';
import { filterOf } from './driver.js';
import { AGGREGATE, cellsOf } from './map-viewer.js';
import { type Box, KEYED_STREAM } from './schedule.js';

const BOX: Box = [20, 70, 10, 80];
const CENTRE = { x: 50, y: 50 };
const NEAREST = 5;

const numbers = (events: Payload[]) => String(events.map(({ n }) => n).sort((a, b) => a - b));
/** Squared, so that ties are exact. */
const distance = ({ x, y }: Payload) => (x - CENTRE.x) ** 2 + (y - CENTRE.y) ** 2;
const beats = (a: Payload, b: Payload) => a.x <= b.x && a.y >= b.y && (a.x < b.x || a.y > b.y);

/**
 * Reads every value from one broker, for the oracles to judge, and holds each kind of query at another broker
 * to brute force over them.
 */
export async function askFinalQueries(
  cluster: Cluster,
  history: History,
): Promise<{ current?: Payload[]; failures: Failure[] }> {
  const connect = (member: Member) =>
    cluster.client(member, { token: '{}', closeTimeout: 1, onError() {} }).client;
  const [first, second] = [connect(cluster.pick(cluster.live)), connect(cluster.pick(cluster.live))];
  const askedAt = history.now();
  const asked = Promise.all([
    first.query<Payload>(KEYED_STREAM),
    second.query<Payload>(KEYED_STREAM, filterOf(BOX)),
    second.query<Payload>(KEYED_STREAM, filterOf(BOX), { count: true }),
    second.query<Payload>(KEYED_STREAM, undefined, { nearest: { to: CENTRE, k: NEAREST } }),
    second.query<Payload>(KEYED_STREAM, undefined, { skyline: { x: 'min', y: 'max' } }),
    second.query<Payload>(KEYED_STREAM, undefined, { aggregate: AGGREGATE }),
  ]);
  const results = await cluster.outcome(asked, 20_000, 20).catch(() => undefined);
  for (const client of [first, second]) client.close().catch(() => {});
  if (!results || results.some(({ partial }) => partial))
    return { failures: [{ kind: 'queries stay partial', detail: results ? 'partial' : 'no answer' }] };

  const [all, range, count, nearest, skyline, cells] = results;
  const current = all.events;
  const client = {
    name: 'the last client',
    kind: 'library' as const,
    visits: [],
    stalls: [],
    closedAsSlow: [],
  };
  history.queries.push({ client, askedAt, answeredAt: history.now(), result: all });
  const within = current.filter((event) => inside(BOX, event));
  const least = (events: Payload[]) =>
    events
      .map(distance)
      .sort((a, b) => a - b)
      .slice(0, NEAREST);
  const comparisons = {
    range: [numbers(range.events), numbers(within)],
    aggregate: [JSON.stringify(cells.events), JSON.stringify(cellsOf(current))],
    count: [count.count, within.length],
    nearest: [String(nearest.events.map(distance)), String(least(current))],
    skyline: [numbers(skyline.events), numbers(current.filter((b) => !current.some((a) => beats(a, b))))],
  };
  const failures = Object.entries(comparisons)
    .filter(([, [got, wanted]]) => got !== wanted)
    .map(([name, [got, wanted]]) => ({
      kind: 'wrong query',
      detail: `the ${name} is ${got}, not ${wanted}`,
    }));
  return { current, failures };
}
