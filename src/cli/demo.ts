/** `rangecast demo`: replays earthquakes through five brokers, and checks the deliveries by brute force. */

import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { Command } from 'commander';
import { type Client, connect } from '../client/node.js';
import { openInput, readEvents } from '../input/read-events.js';
import { InputError } from '../input/reading.js';
import type { RunningBroker } from '../server/start-broker.js';
import { portNumber } from './arguments.js';
import { interrupted } from './interrupt.js';
import { plural, printResults, say } from './output.js';
import { rateLimiter } from './rate-limiter.js';

interface Quake {
  id: string;
  lon: number;
  lat: number;
  depth: number;
  mag: number;
  net: string;
}

/** Longitude and latitude. The first is where the earthquakes are published. */
const SITES = new Map<string, [number, number]>([
  ['Denver', [-105, 39.7]],
  ['Los Angeles', [-118.2, 34.1]],
  ['Anchorage', [-149.9, 61.2]],
  ['Zurich', [8.5, 47.4]],
  ['Tokyo', [139.7, 35.7]],
]);

/** `wants` says the same as `filter` with none of rangecast's code, to check what is delivered. */
const SUBSCRIBERS: readonly { site: string; filter: string; wants(quake: Quake): boolean }[] = [
  {
    site: 'Los Angeles',
    filter: 'mag >= 2 and lon between -125 and -114 and lat between 32 and 42',
    wants: ({ mag, lon, lat }) => mag >= 2 && lon >= -125 && lon <= -114 && lat >= 32 && lat <= 42,
  },
  {
    site: 'Anchorage',
    filter: "net = 'ak' and depth > 70",
    wants: ({ net, depth }) => net === 'ak' && depth > 70,
  },
  { site: 'Zurich', filter: 'mag >= 5', wants: ({ mag }) => mag >= 5 },
  {
    site: 'Tokyo',
    filter: '{"lon": {"wrap": [120, -170]}, "mag": [4, null]}',
    wants: ({ lon, mag }) => (lon >= 120 || lon <= -170) && mag >= 4,
  },
];

async function loadQuakes(): Promise<Quake[]> {
  const input = await openInput(
    fileURLToPath(new URL('../../examples/data/earthquakes.csv', import.meta.url)),
  );
  const quakes: Quake[] = [];
  for await (const entries of readEvents(input, {}, () => {})) {
    for (const entry of entries) {
      if (entry instanceof InputError) throw entry;
      quakes.push(entry.event as unknown as Quake);
    }
  }
  return quakes;
}

interface DemoFlags {
  keep?: boolean;
  port: number;
}

const STREAM = 'quakes';
const REPLAY_RATE = 100;
const DEADLINE_MS = 30_000;
const POLL_MS = 20;

const EXAMPLES = `
The report is on standard error. Redirect standard output to get its figures as JSON lines.

Examples:
  rangecast demo
  rangecast demo --keep --port 7400`;

export function demoCommand(): Command {
  return new Command('demo')
    .description('replay a week of earthquakes through five brokers on this machine')
    .option('--keep', 'stay up, keep replaying, and print the address of the dashboard')
    .option('--port <PORT>', 'of the first broker; 0 takes a free one', portNumber, 0)
    .addHelpText('after', EXAMPLES)
    .action(async (flags: DemoFlags) => {
      const mesh = new DemoMesh();
      try {
        const quakes = await loadQuakes();
        await mesh.start(flags.port);
        const publisher = await mesh.connect([...SITES.keys()][0]);
        await replayOnce(mesh, publisher, quakes);
        if (flags.keep) await keepReplaying(publisher, quakes);
        else say('To watch it live in a browser: rangecast demo --keep');
      } finally {
        await mesh.close();
      }
    });
}

class DemoMesh {
  private readonly brokers = new Map<string, RunningBroker>();
  private readonly clients: Client[] = [];

  async start(port: number): Promise<void> {
    const { startBroker } = await import('../server/start-broker.js');
    for (const [site, position] of SITES) {
      const [first] = this.brokers.values();
      const place = first ? { port: 0, join: [first.url] } : { port };
      const broker = await startBroker({ ...place, position, id: site.toLowerCase().replace(' ', '-') });
      this.brokers.set(site, broker);
      await broker.ready();
    }
    say(`Five brokers on loopback found each other from one address: ${[...SITES.keys()].join(', ')}.`);
  }

  async connect(site: string): Promise<Client> {
    const client = await connect((this.brokers.get(site) as RunningBroker).url);
    this.clients.push(client);
    return client;
  }

  total(counter: 'forwarded' | 'received'): number {
    return [...this.brokers.values()].reduce((sum, broker) => sum + broker.status().counters[counter], 0);
  }

  async close(): Promise<void> {
    await Promise.allSettled(this.clients.map((client) => client.close()));
    await Promise.all([...this.brokers.values()].map((broker) => broker.close()));
  }
}

async function replayOnce(mesh: DemoMesh, publisher: Client, quakes: Quake[]): Promise<void> {
  const subscribers = await Promise.all(
    SUBSCRIBERS.map(async ({ site, filter, wants }) => {
      const expected = quakes.filter(wants).map(({ id }) => id);
      const received: string[] = [];
      const client = await mesh.connect(site);
      // Bounded, because with --keep the subscription outlives the report.
      await client.subscribe<Quake>(
        STREAM,
        filter,
        ({ id }) => received.length < quakes.length && received.push(id),
      );
      return { site, filter, expected, received };
    }),
  );
  say(
    `Publishing ${plural(quakes.length, 'earthquake')} (USGS, 31 January to 7 February 2018) at the first.`,
  );
  await publisher.publish(STREAM, quakes);
  const isOver = (): boolean =>
    mesh.total('received') >= mesh.total('forwarded') &&
    subscribers.every(({ expected, received }) => received.length >= expected.length);
  // Brokers' counters give no signal when they change, so they are polled.
  for (const deadline = Date.now() + DEADLINE_MS; !isOver() && Date.now() < deadline; ) await sleep(POLL_MS);

  const rows = subscribers.map(({ site, filter, expected, received }) => ({
    site,
    filter,
    received: received.length,
    expected: expected.length,
    exact: received.join() === expected.join(),
  }));
  const crossings = mesh.total('forwarded');
  // Flooding at its best: along a spanning tree, once to each other broker.
  const flooding = quakes.length * (SITES.size - 1);
  const saved = flooding - crossings;

  say('');
  say(`  ${'Subscriber'.padEnd(12)} ${'Got'.padStart(4)}  ${'Check'.padEnd(5)}  Filter`);
  for (const { site, filter, received, exact } of rows) {
    say(`  ${site.padEnd(12)} ${String(received).padStart(4)}  ${exact ? 'exact' : 'WRONG'}  ${filter}`);
  }
  say('');
  say('"exact": the same events, in the same order, as a brute-force pass over the file.');
  const percent = `${Math.round((100 * saved) / flooding)}%`;
  say(
    `${plural(crossings, 'link crossing')}, where flooding takes ${flooding.toLocaleString('en-US')}: pruning saved ${percent}.`,
  );
  await printUnlessTerminal([...rows, { published: quakes.length, crossings, flooding, saved }]);
  if (!rows.every(({ exact }) => exact)) throw new Error('a subscriber did not get what brute force gives');
}

async function keepReplaying(publisher: Client, quakes: Quake[]): Promise<void> {
  let stopped = false;
  interrupted().then(() => {
    stopped = true;
  });
  const dashboard = `${publisher.url.replace(/^ws/, 'http')}/`;
  say('');
  say(`Dashboard: ${dashboard}`);
  say(`Or try:    rangecast sub ${STREAM} 'mag >= 4' --url ${publisher.url}`);
  say(`Replaying ${REPLAY_RATE} events a second. Ctrl-C stops.`);
  await printUnlessTerminal([{ dashboard, url: publisher.url }]);
  const throttle = rateLimiter(REPLAY_RATE);
  for (let i = 0; !stopped; i = (i + 1) % quakes.length) {
    await throttle();
    await publisher.publish(STREAM, quakes[i]);
  }
}

/** On a terminal, the report has already shown these figures. */
async function printUnlessTerminal(results: object[]): Promise<void> {
  if (!process.stdout.isTTY) await printResults(results);
}
