/**
 * Pruning on whole brokers and clients, on the simulated network: what moving subscriptions cost in
 * messages between brokers, and the fleet workload's dead ends by the brokers' own counters.
 *
 *   npx tsx bench/control-traffic.ts [one] [all] [covered] [flowing] [fleet] [--brokers N] [--seconds N]
 */
import { parseArgs } from 'node:util';
import type { Client } from '../src/client/client.js';
import type { Filter } from '../src/filter/box.js';
import { parseFilter } from '../src/filter/parse.js';
import { seededRandom } from '../src/load/workload.js';
import { encodeMessage } from '../src/overlay/codec.js';
import { decodeReport } from '../src/routing/report.js';
import type { ReportMessage } from '../src/routing/tree-messages.js';
import { Cluster, type Settings } from '../test/sim/cluster.js';
import { audience, countCrossings, FLOODING } from './pruning/crossings.js';
import { greedyTrees } from './pruning/trees.js';
import { type FleetEvent, type FleetFilter, fleetWorkload } from './workloads.js';

const STREAM = 'fleet';
const VIEWPORTS_PER_BROKER = 10;
/** A viewport is 0.5° to 2° wide and half as high. Each move pans it by this share of its size. */
const PAN = 0.1;
/** The most that a viewport's heading turns between moves, in radians. */
const TURN = 0.5;
/** Viewports move at this many different instants in each second. */
const PHASES = 100;
/** Seconds of moving before anything is counted. */
const WARM_UP = 15;
/** Events a second in the whole mesh, where any flow. */
const EVENT_RATE = 2000;
const FLEET_SOURCES = 8;
const FLEET_EVENTS = 20_000;
/** Each source publishes this many events ten times a second. */
const FLEET_BATCH = 25;

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: { brokers: { type: 'string', default: '100' }, seconds: { type: 'string', default: '15' } },
});
const [brokers, seconds] = [values.brokers, values.seconds].map(Number);
if (![brokers, seconds].every((value) => Number.isInteger(value) && value > 0))
  throw new Error('--brokers and --seconds must be whole numbers, 1 or more.');

const round = (value: number): number => Number(value.toPrecision(3));
const sum = (numbers: number[]): number => numbers.reduce((total, number) => total + number, 0);

function report(cluster: Cluster, row: object, passed = true): void {
  console.log(JSON.stringify(row));
  for (const fault of cluster.faults) console.error(fault);
  if (!passed || cluster.faults.length > 0) process.exitCode = 1;
}

/** A settled mesh with one client on each broker. The first `sources` brokers have published. */
async function startMesh(
  sources: number,
  settings?: Settings,
): Promise<{ cluster: Cluster; clients: Client[] }> {
  const cluster = new Cluster(1, settings);
  const members = await cluster.grow(brokers);
  const clients = members.map((member) => cluster.client(member, { discover: false }).client);
  await cluster.outcome(Promise.all(clients.slice(0, sources).map((client) => client.publish(STREAM, {}))));
  return { cluster, clients };
}

/** Counts what the layers above the overlay send between brokers, as encoded. Events count only by type. */
class Meter {
  private byBroker: number[] = [];
  private byType = new Map<string, { messages: number; bytes: number }>();
  private since = 0;
  /** Reports that have changed a summary. */
  deltas = 0;

  constructor(private readonly cluster: Cluster) {
    cluster.members.forEach(({ broker: { context } }, i) => {
      const { mesh } = context;
      const send = mesh.send.bind(mesh);
      const call = mesh.call.bind(mesh);
      mesh.send = (to, message) => {
        this.count(i, message);
        send(to, message);
      };
      mesh.call = (to, request, timeoutMs, done) => {
        this.count(i, request);
        call(to, request, timeoutMs, done);
      };
    });
    this.reset();
  }

  reset(): void {
    this.byBroker = this.cluster.members.map(() => 0);
    this.byType = new Map();
    this.deltas = 0;
    this.since = this.cluster.clock.now();
  }

  /** Rates since the last reset. Those by type are for the whole mesh. */
  read() {
    const elapsed = (this.cluster.clock.now() - this.since) / 1000;
    const kbit = (bytes: number): number => round((8 * bytes) / 1000 / elapsed);
    const byType = [...this.byType].map(([type, { messages, bytes }]) => [
      type,
      { perSecond: round(messages / elapsed), kbit: kbit(bytes) },
    ]);
    return {
      meanKbit: kbit(sum(this.byBroker) / brokers),
      busiestKbit: kbit(Math.max(...this.byBroker)),
      byType: Object.fromEntries(byType),
    };
  }

  private count(broker: number, message: { t: string }): void {
    const { length } = encodeMessage(message);
    const total = this.byType.get(message.t) ?? { messages: 0, bytes: 0 };
    if (message.t === 'report' && decodeReport((message as ReportMessage).b).updates.length > 0)
      this.deltas++;
    total.messages++;
    total.bytes += length;
    this.byType.set(message.t, total);
    if (message.t !== 'batch') this.byBroker[broker] += length;
  }
}

/** Returns a function that gives a viewport's next filter each time that it is called. */
function viewport({ lon, lat }: { lon: number; lat: number }, random: () => number) {
  const width = 0.5 + 1.5 * random();
  let [x, y, heading] = [lon, lat, 2 * Math.PI * random()];
  return () => {
    heading += TURN * (2 * random() - 1);
    x += PAN * width * Math.cos(heading);
    y += (PAN * width * Math.sin(heading)) / 2;
    return { lon: [x - width / 2, x + width / 2], lat: [y - width / 4, y + width / 4] };
  };
}

/** With `covered`, each broker also has a subscriber to the whole map. With `flowing`, the sources publish. */
async function viewports(sources: number, { covered = false, flowing = false } = {}): Promise<void> {
  const { cluster, clients } = await startMesh(sources);
  const meter = new Meter(cluster);
  const random = seededRandom(1);
  const { events: places } = fleetWorkload({ subscriptions: 0, events: VIEWPORTS_PER_BROKER * brokers });
  const paths = places.map((place) => viewport(place, random));
  const world = { lon: [-360, 360], lat: [-180, 180] };
  if (covered) await cluster.outcome(Promise.all(clients.map((c) => c.subscribe(STREAM, world, () => {}))));
  const subscriptions = await cluster.outcome(
    Promise.all(paths.map((next, i) => clients[i % brokers].subscribe(STREAM, next(), () => {}))),
  );
  const phases = paths.map(() => Math.floor(random() * PHASES));

  await cluster.run(2000);
  meter.reset();
  await cluster.run(4000);
  const atRest = meter.read();

  const moves: Promise<unknown>[] = [];
  const { events } = fleetWorkload({ subscriptions: 0, events: flowing ? 50_000 : 0, seed: 2 });
  let counted = { forwarded: 0, wasted: 0 };
  const counters = () => ({ forwarded: cluster.total('forwarded'), wasted: cluster.total('wasted') });
  for (let step = -WARM_UP * PHASES; step < seconds * PHASES; step++) {
    if (step === 0) {
      meter.reset();
      counted = counters();
    }
    if (flowing) {
      const batch = Array.from(
        { length: EVENT_RATE / PHASES },
        () => events[Math.floor(random() * events.length)],
      );
      moves.push(clients[(step + WARM_UP * PHASES) % sources].publish(STREAM, batch));
    }
    phases.forEach((phase, i) => {
      if ((step - phase) % PHASES === 0) moves.push(subscriptions[i].update(paths[i]()));
    });
    await cluster.run(1000 / PHASES);
  }
  const moving = meter.read();
  const { forwarded, wasted } = counters();
  const wastedPercent = flowing
    ? round((100 * (wasted - counted.wasted)) / (forwarded - counted.forwarded))
    : undefined;
  await cluster.outcome(Promise.all(moves));
  report(
    cluster,
    { sources, viewports: paths.length, covered, atRest, moving, wastedPercent },
    !covered || meter.deltas === 0,
  );
}

/** Crossings are what the brokers count as forwarded. Those that were needed come from a global oracle. */
async function fleet(summaryBoxes: number): Promise<void> {
  const sources = Math.min(FLEET_SOURCES, brokers);
  const { cluster, clients } = await startMesh(sources, { limits: { summaryBoxes, shortcuts: 0 } });
  const random = seededRandom(1);
  const { filters, events } = fleetWorkload({ events: FLEET_EVENTS });
  const held = clients.map((): Filter[] => []);
  let delivered = 0;
  const subscribing = filters.map((filter) => {
    const broker = Math.floor(random() * brokers);
    held[broker].push(parseFilter(filter));
    return clients[broker].subscribe(STREAM, filter, () => void delivered++);
  });
  await cluster.outcome(Promise.all(subscribing));
  await cluster.run(5000);

  // Each source has a share of the events, so that no summary learns from an event and meets it again.
  const shares = Array.from({ length: sources }, (_, source) =>
    events.filter((_, i) => i % sources === source),
  );
  const published: Promise<unknown>[] = [];
  for (let at = 0; at < shares[0].length; at += FLEET_BATCH) {
    shares.forEach((share, source) => {
      published.push(clients[source].publish(STREAM, share.slice(at, at + FLEET_BATCH)));
    });
    await cluster.run(100);
  }
  await cluster.outcome(Promise.all(published));
  await cluster.run(1000);

  const points = cluster.members.map(({ broker }) => broker.context.mesh.self.point);
  const trafficOf = audience(held);
  const flooded = greedyTrees(points, sources).map((tree, i) =>
    countCrossings(tree, FLOODING, trafficOf(shares[i])),
  );
  const needed = sum(flooded.map(({ all, dead }, i) => (all - dead) * shares[i].length)) / events.length;
  const crossings = cluster.total('forwarded') / events.length;
  const inside = ({ lon, lat, speed }: FleetFilter, event: FleetEvent): boolean =>
    event.lon >= lon[0] &&
    event.lon <= lon[1] &&
    event.lat >= lat[0] &&
    event.lat <= lat[1] &&
    event.speed >= speed[0];
  const expected = sum(filters.map((filter) => events.filter((event) => inside(filter, event)).length));
  report(
    cluster,
    {
      summaryBoxes,
      crossings: round(crossings),
      needed: round(needed),
      wasted: round(cluster.total('wasted') / events.length),
      deadEndPercent: round(100 * (1 - needed / crossings)),
      timesFewer: round((brokers - 1) / crossings),
      delivered,
      expected,
      replayed: cluster.total('replayed'),
    },
    delivered === expected,
  );
}

const parts = new Map([
  ['one', () => viewports(1)],
  ['all', () => viewports(brokers)],
  ['covered', () => viewports(brokers, { covered: true })],
  ['flowing', () => viewports(brokers, { flowing: true })],
  ['fleet', () => fleet(1024).then(() => fleet(2048))],
]);
for (const name of positionals.length > 0 ? positionals : parts.keys()) {
  const part = parts.get(name);
  if (!part) throw new Error(`No part is called "${name}". There are: ${[...parts.keys()].join(', ')}.`);
  await part();
}
