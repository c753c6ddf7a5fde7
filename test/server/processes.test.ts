/** The guarantees with real processes, sockets and signals, on default settings. */

import { readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { afterEach, describe, expect, it, vi } from 'vitest';
import { type Client, connect } from '../../src/client/node.js';
import { seeded } from '../sim/random.js';
import { BrokerProcess, stopProcesses } from '../support/processes.js';

const clients: Client[] = [];
afterEach(async () => {
  await Promise.allSettled(clients.splice(0).map((client) => client.close()));
  await stopProcesses();
});

const until = (probe: () => unknown) => vi.waitUntil(probe, { timeout: 45_000, interval: 20 });

async function open(broker: BrokerProcess, options = {}) {
  const client = await connect(broker.url, options);
  clients.push(client);
  return client;
}

/** Collinear brokers with no shortcuts form a chain. */
const place = (i: number) => [`--position=${i * 60 - 120},0`, '--limit', 'shortcuts=0'];

async function startChain(length: number) {
  const first = await BrokerProcess.start(place(0));
  const others = Array.from({ length: length - 1 }, (_, i) =>
    BrokerProcess.start([...place(i + 1), '--join', first.url]),
  );
  const brokers = [first, ...(await Promise.all(others))];
  await isChain(brokers);
  return brokers;
}

function isChain(brokers: BrokerProcess[]) {
  return until(async () => {
    const degrees = await Promise.all(
      brokers.map(async (broker) => (await broker.status()).neighbors.length),
    );
    return degrees.every((degree, i) => degree === (i === 0 || i === brokers.length - 1 ? 1 : 2));
  });
}

describe('five brokers', () => {
  it('give each of 300 random filters over real earthquakes what brute force gives, in publisher order', async () => {
    const file = new URL('../../node_modules/vega-datasets/data/earthquakes.json', import.meta.url);
    const quakes = JSON.parse(readFileSync(file, 'utf8')).features.map((feature, n) => ({ ...feature, n }));
    const brokers = await startChain(5);
    const random = seeded(5);
    const any = () => quakes[Math.floor(random() * quakes.length)];
    const conditions = [
      ({ properties: { mag } }) => [{ 'properties.mag': { gt: mag } }, (q) => q.properties.mag > mag],
      ({ properties: { net } }) => [{ 'properties.net': net }, (q) => q.properties.net === net],
      ({ properties: { type } }) => [{ 'properties.type': { ne: type } }, (q) => q.properties.type !== type],
      ({ properties: { felt } }) => [
        { 'properties.felt': [felt, null] },
        (q) => q.properties.felt !== null && q.properties.felt >= (felt ?? -1),
      ],
      ({
        geometry: {
          coordinates: [, lat],
        },
      }) => [
        { 'geometry.coordinates.1': [lat - 5, lat] },
        ({
          geometry: {
            coordinates: [, y],
          },
        }) => y >= lat - 5 && y <= lat,
      ],
      ({
        geometry: {
          coordinates: [lon],
        },
      }) => [
        { 'geometry.coordinates.0': { wrap: [179.9, lon] } },
        ({
          geometry: {
            coordinates: [x],
          },
        }) => x >= 179.9 || x <= lon,
      ],
    ];
    const readers = await Promise.all(
      brokers.map((broker, i) => open(broker, { format: i % 2 ? 'cbor' : 'json' })),
    );
    const subscriptions = await Promise.all(
      Array.from({ length: 300 }, async (_, i) => {
        const chosen = conditions.filter(() => random() < 0.35).map((condition) => condition(any()));
        const got: number[] = [];
        await readers[i % 5].subscribe<{ n: number }>(
          'quakes',
          Object.assign({}, ...chosen.map(([part]) => part)),
          ({ n }) => got.push(n),
        );
        return {
          got,
          wanted: quakes.filter((quake) => chosen.every(([, test]) => test(quake))).map(({ n }) => n),
        };
      }),
    );
    const writers = [await open(brokers[0]), await open(brokers[3], { format: 'cbor' })];
    for (const quake of quakes) {
      writers[quake.n % 2].publish('quakes', quake);
      if (quake.n % 100 === 0) await sleep(1);
    }
    await Promise.all(writers.map((writer) => writer.flush()));
    await until(() => subscriptions.every(({ got, wanted }) => got.length >= wanted.length));
    const byPublisher = (numbers: number[]) =>
      [0, 1].map((parity) => numbers.filter((n) => n % 2 === parity));
    for (const { got, wanted } of subscriptions) expect(byPublisher(got)).toEqual(byPublisher(wanted));
    expect(
      subscriptions.filter(({ wanted }) => wanted.length > 0 && wanted.length < 500).length,
    ).toBeGreaterThan(100);

    const arrived: number[] = [];
    for (let n = 0; n < 100; n++) {
      await readers[4].subscribe<{ probe: number }>('probes', { probe: n }, ({ probe }) =>
        arrived.push(probe),
      );
      writers[0].publish('probes', { probe: n });
    }
    await until(() => arrived.length >= 100);
    expect(arrived).toEqual(Array.from({ length: 100 }, (_, n) => n));
  }, 120_000);
});

describe('under steady traffic, every event arrives once and in order through', () => {
  const faults: Record<string, (brokers: BrokerProcess[]) => Promise<unknown>> = {
    'SIGKILL of a relay': ([, relay]) => relay.stop('SIGKILL'),
    'SIGSTOP of a relay for 7 s': async (brokers) => {
      brokers[1].signal('SIGSTOP');
      await sleep(7000);
      brokers[1].signal('SIGCONT');
      await isChain(brokers);
    },
    "SIGKILL of the subscriber's broker": ([, , last]) => last.stop('SIGKILL'),
    'a rolling restart of all brokers': async (brokers) => {
      for (const [i, broker] of brokers.entries()) {
        await broker.restart('SIGTERM', [...place(i), '--join', brokers[(i + 1) % 3].url]);
      }
    },
  };

  it.each(Object.keys(faults))(
    '%s',
    async (name) => {
      const brokers = await startChain(3);
      const [writer, reader] = [await open(brokers[0]), await open(brokers[2])];
      const got: number[] = [];
      const gaps: unknown[] = [];
      await reader.subscribe<{ n: number }>('s', { even: true }, ({ n }) => got.push(n), {
        onGap: (gap) => gaps.push(gap),
      });
      let n = 0;
      const traffic = setInterval(() => {
        for (const end = n + 10; n < end; n++) writer.publish('s', { n, even: n % 2 === 0 });
      }, 5);
      try {
        await until(() => got.length > 200);
        await faults[name](brokers);
        const sent = n;
        await until(() => got.length > sent / 2 + 200 || gaps.length > 0);
      } finally {
        clearInterval(traffic);
      }
      await writer.flush();
      await until(() => got.at(-1) === n - 2);
      expect(gaps).toEqual([]);
      expect(got).toEqual(Array.from({ length: n / 2 }, (_, i) => i * 2));
    },
    120_000,
  );
});

describe('current values', () => {
  it('lose no acknowledged value when any one broker is killed', async () => {
    const brokers = await startChain(3);
    const client = await open(brokers[0]);
    const latest = new Map<number, number>();
    for (const [round, broker] of brokers.entries()) {
      const events = Array.from({ length: 1000 }, (_, i) => ({ id: round * 500 + i, round }));
      await client.publish('fleet', events, { key: 'id' });
      await broker.stop('SIGKILL');
      for (const { id } of events) latest.set(id, round);
      const result = await until(() => client.query('fleet').then((answer) => !answer.partial && answer));
      expect(new Map(result.events.map((event) => [event.id, event.round]))).toEqual(latest);
      await broker.restart('SIGKILL', [
        `--position=${round * 60 - 120},0`,
        '--join',
        brokers[(round + 1) % 3].url,
      ]);
      await isChain(brokers);
    }
  }, 120_000);
});
