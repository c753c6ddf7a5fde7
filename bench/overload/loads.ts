/** Legal loads that could fill a broker's memory or hold up its other clients. Each checks what it is served. */

import assert from 'node:assert';
import { setTimeout as sleep } from 'node:timers/promises';
import { archipelago, coast, polygonOf } from '../../test/filter/outlines.js';
import type { Answer, PlainSocket } from './plain-socket.js';

export interface Stage {
  /** Opens connections to the first broker, or to another. */
  connect(count: number, broker?: number): Promise<PlainSocket[]>;
  /** What comes before this call is set-up, and is not measured. */
  begin(): Promise<void>;
}

export interface Load {
  /** `N` stands for the size. */
  title: string;
  /** The smaller size. The other is ten times that. */
  size: number;
  brokers?: number;
  heapMiB?: number;
  limits?: object;
  /** Returns what became of the work. */
  run(stage: Stage, size: number): Promise<string>;
}

const BATCH = 500;
const WAIT_MS = 120_000;

const range = (count: number, first = 0): number[] => Array.from({ length: count }, (_, i) => first + i);
const vehicle = (n: number): object => ({
  id: `vehicle-${n}`,
  lon: ((n * 7919) % 24_001) / 1000 - 2,
  lat: ((n * 104_729) % 24_007) / 1000 + 38,
  speed: n % 120,
  t: 1_700_000_000_000 + n,
});
const padded = (bytes: number) => (n: number) => ({ id: `key-${n}`, pad: 'x'.repeat(bytes) });

async function until(condition: () => boolean): Promise<void> {
  for (const end = Date.now() + WAIT_MS; !condition(); await sleep(10))
    assert(Date.now() < end, `timed out: ${condition}`);
}

/** Publishes with four batches in flight, and stops at the first refusal. */
async function publish(
  socket: PlainSocket,
  count: number,
  event: (n: number) => object,
  fields = {},
  batch = BATCH,
): Promise<{ taken: number; refusal?: string }> {
  const outcome: { taken: number; refusal?: string } = { taken: 0 };
  let next = 0;
  const lane = async (): Promise<void> => {
    while (next < count && outcome.refusal === undefined) {
      const events = range(Math.min(batch, count - next), next).map(event);
      next += events.length;
      const { code } = await socket.ask({ op: 'pub', events, ...fields });
      if (code === undefined) outcome.taken += events.length;
      else outcome.refusal = code;
    }
  };
  await Promise.all(range(4).map(lane));
  return outcome;
}

async function publishAll(...request: Parameters<typeof publish>): Promise<void> {
  assert.equal((await publish(...request)).refusal, undefined);
}

async function fill(stage: Stage, keys: number): Promise<PlainSocket> {
  const [writer] = await stage.connect(1);
  await publishAll(writer, keys, vehicle, { key: 'id' });
  return writer;
}

async function readPages(socket: PlainSocket, fields = {}): Promise<number> {
  let [count, after] = [0, undefined];
  do {
    const page = await socket.must({ op: 'query', after, ...fields });
    assert(!page.partial);
    count += page.events.length;
    after = page.next;
  } while (after !== undefined);
  return count;
}

function tally(answers: Answer[]): string {
  const codes = answers.map(({ code }) => code ?? 'served');
  return [...new Set(codes)]
    .map((code) => `${codes.filter((each) => each === code).length} ${code}`)
    .join(', ');
}

async function track(stage: Stage, clients: number): Promise<string> {
  const writer = await fill(stage, 100_000);
  const viewers = await stage.connect(clients);
  await stage.begin();
  const answers = await Promise.all(viewers.map((viewer) => viewer.ask({ op: 'sub', track: true })));
  await publishAll(writer, 10_000, (n) => ({ ...vehicle(n), speed: -1 }), { key: 'id' });
  const served = viewers.filter((_, i) => answers[i].op === 'ok');
  await until(() => served.every(({ events, gaps }) => events === 110_000 || gaps > 0));
  assert(served.every(({ gaps }) => gaps === 0));
  return tally(answers);
}

async function outlines(stage: Stage, subscriptions: number, corners: number): Promise<string> {
  const [[reader], [writer]] = [await stage.connect(1), await stage.connect(1, 1)];
  const filter = { $within: { polygon: polygonOf(coast(corners)) } };
  await stage.begin();
  await Promise.all(range(subscriptions).map(() => reader.must({ op: 'sub', filter })));
  await publishAll(writer, 10_000, vehicle, { key: 'id' }, 10_000);
  const { count } = await reader.must({ op: 'query', filter, count: true });
  await until(() => reader.events === count);
  return `${count} events served`;
}

async function fanOut(
  stage: Stage,
  subscribers: number,
  events: number,
  event: (n: number) => object,
): Promise<string> {
  const [writer, ...readers] = await stage.connect(1 + subscribers);
  await Promise.all(readers.map((reader) => reader.must({ op: 'sub' })));
  await stage.begin();
  await publishAll(writer, events, event, {}, events);
  await until(() =>
    readers.every((reader) => reader.events === events || reader.ws.readyState !== reader.ws.OPEN),
  );
  return tally(readers.map((reader) => ({ code: reader.events === events ? undefined : 'slow_consumer' })));
}

export const LOADS: Record<string, Load> = {
  stalled: {
    title: 'N subscribers stop reading, and 100 MB are published',
    size: 10,
    async run(stage, size) {
      const [writer, reader, ...stalled] = await stage.connect(2 + size);
      await Promise.all([reader, ...stalled].map((each) => each.must({ op: 'sub' })));
      for (const { ws } of stalled) ws.pause();
      await stage.begin();
      await publishAll(writer, 100_000, padded(1000));
      await until(() => reader.events === 100_000);
      return 'One that reads gets all';
    },
  },
  picky: {
    title: 'The same, and each wants another twentieth of 1 GB',
    size: 10,
    async run(stage, size) {
      const [writer, reader, ...stalled] = await stage.connect(2 + size);
      await Promise.all(
        [reader, ...stalled].map((each, i) => each.must({ op: 'sub', filter: { part: i % 20 } })),
      );
      for (const { ws } of stalled) ws.pause();
      await stage.begin();
      await publishAll(writer, 1_000_000, (n) => ({ part: n % 20, pad: 'x'.repeat(1000) }));
      await until(() => reader.events === 50_000);
      return 'One that reads gets all';
    },
  },
  keys: {
    title: 'N new keys of 1 KB',
    size: 100_000,
    async run(stage, size) {
      const [writer] = await stage.connect(1);
      await stage.begin();
      const { taken, refusal } = await publish(writer, size, padded(1000), { key: 'id' });
      assert.equal((await writer.must({ op: 'query', count: true })).count, taken);
      return refusal === undefined ? 'Served' : `${refusal} after ${taken}`;
    },
  },
  expiring: {
    title: 'N keys with a `ttl` of 1 s, 50,000 a second',
    size: 300_000,
    async run(stage, size) {
      const [writer] = await stage.connect(1);
      await stage.begin();
      for (let first = 0; first < size; first += 5000)
        await Promise.all([
          publishAll(writer, 5000, (n) => vehicle(first + n), { key: 'id', ttl: 1 }),
          sleep(100),
        ]);
      return 'Served';
    },
  },
  queries: {
    title: 'N clients each query all of 100,000 values',
    size: 5,
    async run(stage, size) {
      await fill(stage, 100_000);
      const readers = await stage.connect(size);
      await stage.begin();
      for (const count of await Promise.all(readers.map((reader) => readPages(reader))))
        assert.equal(count, 100_000);
      return 'Served';
    },
  },
  views: { title: 'N clients each track all of them', size: 3, run: track },
  'too-many-views': { title: 'The same, with more than fit', size: 10, run: track },
  'fan-out': {
    title: 'One publish of 1,000 events to N connections',
    size: 1000,
    run: (stage, size) => fanOut(stage, size, 1000, vehicle),
  },
  'large-events': {
    title: 'One event of N bytes to 2,000 connections',
    size: 100_000,
    run: (stage, size) => fanOut(stage, 2000, 1, padded(size)),
  },
  outlines: {
    title: 'N subscriptions to an outline of 36,000 corners; 10,000 events',
    size: 20,
    brokers: 2,
    run: (stage, size) => outlines(stage, size, 36_000),
  },
  corners: {
    title: '20 subscriptions to an outline of N corners; 10,000 events',
    size: 3600,
    brokers: 2,
    run: (stage, size) => outlines(stage, 20, size),
  },
  paging: {
    title: 'Paging through N values, 10,000 at a time, with a 1 GiB heap',
    size: 100_000,
    heapMiB: 1024,
    async run(stage, size) {
      const reader = await fill(stage, size);
      await stage.begin();
      assert.equal(await readPages(reader, { limit: 10_000 }), size);
      return 'Served';
    },
  },
  islands: {
    title: 'A query with 169 islands and a list of N ids',
    size: 1000,
    brokers: 2,
    async run(stage, size) {
      const [writer] = await stage.connect(1);
      await publishAll(writer, 100_000, (n) => ({ id: `ship-${n}`, lon: n % 13, lat: (n % 169) % 12 }), {
        key: 'id',
      });
      await stage.begin();
      const filter = {
        $within: { polygon: archipelago(20) },
        id: { in: range(size).map((n) => `ship-${n}`) },
      };
      assert.equal(await readPages(writer, { filter }), size);
      return 'Served';
    },
  },
  streams: {
    title: 'N streams take 20 publishes of 5 KB each, with a full log',
    size: 1000,
    limits: { logBytes: 4 * 2 ** 20 },
    async run(stage, size) {
      const [writer] = await stage.connect(1);
      const events = range(5).map(padded(1000));
      const lap = async (): Promise<void> => {
        for (let first = 0; first < size; first += 100)
          await Promise.all(
            range(100, first).map((n) => writer.must({ op: 'pub', stream: `s${n}`, events })),
          );
      };
      await lap();
      await stage.begin();
      for (const _ of range(20)) await lap();
      return 'Served';
    },
  },
  subscriptions: {
    title: 'One connection makes N subscriptions, and closes',
    size: 60_000,
    async run(stage, size) {
      const [reader, other] = await stage.connect(2);
      await stage.begin();
      const box = (n: number): object => ({ lon: [n / 1e4, n / 1e4 + 0.1], lat: [n % 80, (n % 80) + 0.1] });
      const answers = await Promise.all(range(size).map((n) => reader.ask({ op: 'sub', filter: box(n) })));
      reader.ws.close();
      await sleep(1000 + size / 200);
      await other.must({ op: 'sub' });
      return tally(answers);
    },
  },
  uploads: {
    title: 'N clients each send a frame of 15 MB at once',
    size: 8,
    async run(stage, size) {
      const writers = await stage.connect(size);
      const events = range(1500).map(padded(10_000));
      await stage.begin();
      return tally(await Promise.all(writers.map((writer) => writer.ask({ op: 'pub', events }))));
    },
  },
};
