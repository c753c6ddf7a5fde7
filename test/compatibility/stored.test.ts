/** What the released commit stored opens whole: its journal, and cursors in each form. */

import { copyFileSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { connect as connectNats, type NatsConnection } from 'nats';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { type Client, connect, type RunningBroker, startBridge, startBroker } from '../../src/index.js';
import { type NatsServer, startNatsServer } from '../support/nats-server.js';
import { startCli, stopProcesses } from '../support/processes.js';
import { describeWith } from '../support/programs.js';
import { fixturePath, parseJson, readFixture } from './fixtures.js';
import { loadStreams, readMessages } from './jetstream-dump.js';
import { until, WireClient } from './wire-client.js';

const dump = readFixture('jetstream.json');
const published = readFixture('published.json');
const cursors = readFixture('cursors.json');

/** Order is promised for each publisher's plain events, and for each key. The sort is stable. */
function inPromisedOrder(entries) {
  const scope = ({ event }) => `${event.id ?? event.by}`;
  return entries.toSorted((a, b) => scope(a).localeCompare(scope(b)));
}

function expectPlainEventsFrom(next, events) {
  const ordered = (entries) => inPromisedOrder(entries).map(({ event }) => event);
  expect(ordered(events.map((event) => ({ event })))).toEqual(ordered(published.plain.slice(next)));
}

describeWith('nats-server')('the journal of 06d38f0', () => {
  let server: NatsServer;
  let nats: NatsConnection;
  let broker: RunningBroker;
  let client: Client;

  beforeAll(async () => {
    server = await startNatsServer();
    nats = await connectNats({ servers: server.url });
    await loadStreams(nats, dump);
    await start();
  });

  async function start() {
    broker = await startBroker({ port: 0, journal: { url: server.url }, timers: { checkpoint: 500 } });
    await broker.ready();
    client = await connect(broker.url);
  }

  afterAll(async () => {
    await Promise.all([stopProcesses(), client?.close(), nats?.close()]);
    await broker?.close();
    await server?.close();
  });

  async function expectReplay(stream, start, next) {
    const expected = published[stream].slice(next);
    const entries = [];
    const gaps = [];
    const subscription = await client.subscribe(stream, {}, (event, { id }) => entries.push({ id, event }), {
      ...start,
      onGap: (gap) => gaps.push(gap),
    });
    await expect.poll(() => inPromisedOrder(entries), { timeout: 20_000 }).toEqual(inPromisedOrder(expected));
    await subscription.close();
    expect(entries).toHaveLength(expected.length);
    expect(gaps).toEqual([]);
  }

  test.each(['plain', 'keyed'])('replays every %s event in order, under its id', (stream) =>
    expectReplay(stream, { since: published.since }, 0),
  );

  test('holds every current value, and none that was deleted or has expired', async () => {
    // An expired value stays until the broker's next periodic sweep.
    await until(
      'the expiry',
      async () => (await client.query('keyed', { id: 'expired' })).events.length === 0,
    );
    const { events, partial } = await client.query('keyed');
    expect(partial).toBe(false);
    expect(Object.fromEntries(events.map((event) => [event.id, event]))).toEqual(published.values);
    const view = await client.track('keyed');
    expect(Object.fromEntries(view)).toEqual(published.values);
    await view.close();
  });

  test('moves the values into files, deletes their messages, and has them all after a restart', async () => {
    const { streams } = await nats.jetstreamManager();
    const kinds = async () => {
      const { subjects } = (await streams.info('rangecast-values', { subjects_filter: '>' })).state;
      return [...new Set(Object.keys(subjects).map((subject) => subject.split('.')[3]))].sort();
    };
    await expect.poll(kinds, { timeout: 20_000 }).toEqual(['files', 'format', 'identity']);
    await client.close();
    await broker.close();
    await start();
    const { events, partial } = await client.query('keyed');
    expect([Object.fromEntries(events.map((event) => [event.id, event])), partial]).toEqual([
      published.values,
      false,
    ]);
  });

  test.each(cursors.library)("the library's cursor resumes $stream at $next", ({ stream, cursor, next }) =>
    expectReplay(stream, { cursor }, next),
  );

  test.each(cursors.wire)('a cursor from the wire resumes at $next', async ({ cursor, next }) => {
    const wire = await WireClient.open(broker.url);
    onTestFinished(() => wire.socket.close());
    await wire.ask({ op: 'hello', id: 'hello' });
    await wire.ask({ op: 'sub', id: 'all', stream: 'plain', cursor });
    const events = () => wire.messages.flatMap((message) => (message.op === 'events' ? message.events : []));
    await until('the replay', () => events().length >= published.plain.length - next);
    expectPlainEventsFrom(next, events());
    expect(wire.last(({ op }) => op === 'gap')).toBeUndefined();
  });

  test('rangecast sub resumes from its cursor file', async () => {
    const directory = mkdtempSync(join(tmpdir(), 'rangecast-cursor-'));
    onTestFinished(() => rmSync(directory, { recursive: true }));
    const file = join(directory, 'sub.cursor');
    copyFileSync(fixturePath('sub.cursor'), file);
    const { next } = cursors.file;
    const count = `${published.plain.length - next}`;
    const sub = startCli(['sub', 'plain', '--url', broker.url, '--cursor-file', file, '--count', count]);
    const { status, stdout } = await sub.exited;
    expect(status).toBe(0);
    expectPlainEventsFrom(next, stdout.trim().split('\n').map(parseJson));
  });

  test('the bridge resumes from its saved cursor and its durable consumer', async () => {
    const { routes, next, waiting } = cursors.bridge;
    const cameIn = [];
    await client.subscribe('bridged', {}, (event) => cameIn.push(event));
    const bridge = await startBridge({ nats: server.url, url: broker.url, ...routes });
    onTestFinished(() => bridge.close());
    const owed = published.plain.length - next;
    await until('the bridge', () => bridge.counters.out >= owed && cameIn.length >= waiting.length);
    await bridge.close();

    const wentOut = await readMessages(nats, 'OUT');
    expectPlainEventsFrom(
      next,
      wentOut.map((message) => parseJson(message.string())),
    );
    expect(cameIn).toEqual(waiting);
    expect(bridge.counters).toMatchObject({ gaps: 0, rejected: 0 });
    const consumers = await (await nats.jetstreamManager()).consumers.list('IN').next();
    const [recorded] = dump.find(({ config }) => config.name === 'IN').consumers;
    expect(consumers.map(({ name }) => name)).toEqual([recorded.config.durable_name]);
  });
});
