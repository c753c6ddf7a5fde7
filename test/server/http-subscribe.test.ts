import { once } from 'node:events';
import { createServer } from 'node:http';
import { describe, expect, it } from 'vitest';
import { randomId } from '../../src/core/clock.js';
import { cursorOfId } from '../../src/server/event-id.js';
import { subscribe } from '../../src/server/http-subscribe.js';
import { EventReader } from './event-stream.js';
import { defer, http, jwtSecret, serve, token, until } from './harness.js';

const post = (broker, path: string, events: object) => http(broker, path, { body: JSON.stringify(events) });
const numbered = (from: number, to: number) => Array.from({ length: to - from }, (_, i) => ({ n: from + i }));
const query = (parameters: Record<string, string>) => `?${new URLSearchParams(parameters)}`;

describe('GET /streams/NAME', () => {
  it('sends each matching event in one data line, as it was published, and beats while it is quiet', async () => {
    const broker = await serve({ timers: { clientBeat: 100, repair: 20 } });
    const reader = await EventReader.open(broker, `/streams/s${query({ filter: 'n > 0' })}`);
    expect(reader.response.headers['content-type']).toMatch(/^text\/event-stream/);
    const body = '[{"n":0},{\r\n  "n": 9007199254740993,\n  "t": "a\\n\\ndata: é\u2028"\n},{"n":1.50}]';
    await http(broker, '/streams/s', { body });
    await reader.take(2);
    expect(reader.all.map(({ text }) => text)).toEqual([
      '{"n": 9007199254740993,"t": "a\\n\\ndata: é\u2028"}',
      '{"n":1.50}',
    ]);
    await until(() => reader.comments >= 2);
    reader.response.destroy();
    await until(() => broker.status().gauges.connections + broker.status().gauges.subscriptions === 0);
  });

  it('resumes on another broker from the id of any event, or from before the first, with exactly the rest', async () => {
    const a = await serve();
    const b = await serve({ join: [a.url] });
    const first = await EventReader.open(a, '/streams/s');
    const start = await until(() => first.lastId);
    await post(a, '/streams/s', numbered(0, 3));
    await post(b, '/streams/s', numbered(3, 6));
    await post(a, '/streams/s?key=n', numbered(6, 10));
    await first.take(10);
    const ids = [start, ...first.all.map(({ id }) => id)];
    const readers = await Promise.all(
      ids.map((id, i) =>
        // The header overrules a cursor in the URL.
        i % 2
          ? EventReader.open(b, `/streams/s?cursor=${start}`, id)
          : EventReader.open(b, `/streams/s?cursor=${id}`),
      ),
    );
    await post(b, '/streams/s', { n: 10 });
    const all = await first.take(11);
    const sorted = (events) => events.map(({ n }) => n).sort();
    for (const [i, reader] of readers.entries()) {
      expect(sorted(await reader.take(11 - i))).toEqual(sorted(all.slice(i)));
      expect(reader.of('gap')).toEqual([]);
    }
  });

  it('tells of a gap, and refuses an id that is damaged or of another stream', async () => {
    const [broker, stranger] = [await serve(), await serve()];
    const first = await EventReader.open(stranger, '/streams/s');
    await post(stranger, '/streams/s', {});
    await first.take(1);
    const resumed = await EventReader.open(broker, '/streams/s', first.lastId);
    expect(await resumed.take(1, 'gap')).toContainEqual({ reason: expect.any(String) });
    for (const [path, id] of [
      ['/streams/s', '17'],
      ['/streams/s', `${first.lastId}.x`],
      ['/streams/s', first.lastId.slice(0, 30)],
      ['/streams/t', first.lastId],
    ])
      expect(await http(broker, path, { headers: { 'last-event-id': id } })).toMatchObject({
        status: 400,
        json: { code: 'bad_cursor' },
      });
  });

  it('replays a span of time, says that it has ended, and stops a reconnection', async () => {
    const broker = await serve();
    const since = String(Date.now());
    await post(broker, '/streams/s', { n: 1, other: 2 });
    const path = `/streams/s${query({ since, until: new Date(Date.now() + 1).toISOString(), fields: 'n' })}`;
    const reader = await EventReader.open(broker, path);
    await until(() => reader.ended);
    expect(reader.all.filter(({ type }) => type !== 'gap')).toMatchObject([
      { text: '{"n":1}' },
      { type: 'end' },
    ]);
    expect((await http(broker, path, { headers: { 'last-event-id': reader.lastId } })).status).toBe(204);
    await post(broker, '/streams/s', { n: 2 });
    expect(await (await EventReader.open(broker, `/streams/s?cursor=${reader.lastId}`)).take(1)).toEqual([
      { n: 2 },
    ]);
  });

  it('sends a long id only with the last event of a batch', async () => {
    const sources = Object.fromEntries(Array.from({ length: 300 }, () => [randomId(Math.random), 1]));
    const cursor = { v: 1, time: 1, floor: 1, sources, closed: [] };
    const batch = { op: 'events', events: numbered(0, 3), source: 'a', base: 5, at: [0, 1, 2] };
    const sessions = {
      open: (_call, socket) => socket.send(Buffer.from(JSON.stringify([{ op: 'cursor', cursor }, batch]))),
    };
    const server = createServer((request, response) => subscribe(sessions, { request, response }, {}));
    await once(server.listen(0, '127.0.0.1'), 'listening');
    defer(() => server.close());
    const reader = await EventReader.open(server.address(), '/streams/s');
    await reader.take(3);
    const resumed = reader.all.map(({ id }) => cursorOfId(id, 's').sources);
    expect(resumed).toEqual([sources, sources, { ...sources, a: 7 }]);
  });

  it('splits a stream into shares', async () => {
    const broker = await serve();
    const readers = await Promise.all([0, 1].map((i) => EventReader.open(broker, `/streams/s?share=${i},2`)));
    await post(broker, '/streams/s', numbered(0, 40));
    const all = () => readers.flatMap((reader) => reader.of('message'));
    await until(() => all().length >= 40);
    expect(all().sort((a, b) => a.n - b.n)).toEqual(numbered(0, 40));
  });

  it.each(['', '&conflate=10'])(
    'tracks a view%s: the snapshot, "ready", and then changes',
    async (options) => {
      const broker = await serve();
      await post(broker, '/streams/vans?key=id', { id: 'a', x: 1 });
      const reader = await EventReader.open(broker, `/streams/vans?track&filter=x<5${options}`, 'view');
      await reader.take(1, 'ready');
      await post(broker, '/streams/vans?key=id', { id: 'a', x: 9 });
      await reader.take(2);
      expect(reader.all.map(({ type, data }) => [type, data])).toEqual([
        ['message', { change: 'enter', key: 'a', event: { id: 'a', x: 1 } }],
        ['ready', {}],
        ['message', { change: 'exit', key: 'a', reason: 'moved', event: { id: 'a', x: 9 } }],
      ]);
    },
  );

  it('refuses with a status, warns with an event, and answers HEAD', async () => {
    const broker = await serve();
    for (const [parameters, code] of [
      ['filter=n+>', 'bad_filter'],
      ['filtre=n>1', 'bad_message'],
      ['filter=n>1&filter=n<5', 'bad_message'],
      ['since=yesterday', 'bad_message'],
      ['conflate=100', 'bad_message'],
      ['share=,2', 'bad_message'],
    ])
      expect(await http(broker, `/streams/s?${parameters}`)).toMatchObject({ status: 400, json: { code } });
    expect(await http(broker, '/streams/s', { method: 'HEAD' })).toMatchObject({ status: 200, text: '' });
    await until(() => broker.status().gauges.connections === 0);
    const reader = await EventReader.open(broker, '/streams/s/');
    expect(await reader.take(1, 'warning')).toMatchObject([{ code: 'trailing_slash' }]);
  });

  it('takes a token in the URL, keeps to its filter, and ends when it expires', async () => {
    const broker = await serve({ jwtSecret, timers: { clientBeat: 100, repair: 20 } });
    const writer = await token({ publish: ['s'] });
    expect((await http(broker, '/streams/s')).status).toBe(401);
    expect((await http(broker, `/streams/s?token=${writer}`)).status).toBe(403);
    const given = await token({ subscribe: ['s'], filter: { tenant: 'a' }, ttl: 2 });
    const reader = await EventReader.open(broker, `/streams/s?token=${given}`);
    await http(broker, '/streams/s', { token: writer, body: '[{"tenant":"b"},{"tenant":"a"}]' });
    await until(() => reader.ended);
    expect(reader.all.map(({ data }) => data)).toMatchObject([{ tenant: 'a' }, { code: 'token_expired' }]);
  });

  it('counts as a connection, and has only a client that reconnects try again', async () => {
    const broker = await serve({ limits: { connections: 1 } });
    const first = await EventReader.open(broker, '/streams/s');
    expect((await http(broker, '/streams/s')).status).toBe(429);
    const again = await EventReader.open(broker, '/streams/s', await until(() => first.lastId));
    await until(() => again.ended);
    expect([again.response.statusCode, again.of('error')]).toMatchObject([200, [{ code: 'too_many' }]]);
    expect(again.lastId).toBe(first.lastId);
  });

  it('counts what a slow reader holds, closes it, and loses nothing when it resumes', async () => {
    const broker = await serve({ limits: { pendingBytes: 1024 * 1024 } });
    const slow = await EventReader.open(broker, '/streams/s');
    await until(() => slow.lastId);
    slow.response.pause();
    const pad = 'x'.repeat(5000);
    let [sent, held] = [0, 0];
    while (broker.status().counters.slowClosed === 0) {
      held = Math.max(held, broker.status().memory.queues);
      await post(
        broker,
        '/streams/s',
        numbered(sent, sent + 50).map((event) => ({ ...event, pad })),
      );
      sent += 50;
    }
    expect(held).toBeGreaterThan(256 * 1024);
    slow.response.resume();
    await until(() => slow.ended);
    expect(slow.of('error')).toMatchObject([{ code: 'slow_consumer' }]);
    const before = slow.of('message');
    const rest = await (await EventReader.open(broker, '/streams/s', slow.lastId)).take(sent - before.length);
    expect([...before, ...rest].map(({ n }) => ({ n }))).toEqual(numbered(0, sent));
    await until(() => broker.status().memory.queues < 64 * 1024);
  });
});
