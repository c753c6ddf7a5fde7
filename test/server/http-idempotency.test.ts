import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { RangecastError } from '../../src/protocol/errors.js';
import { HttpSessions } from '../../src/server/http-session.js';
import { http, jwtSecret, Raw, serve, token, until } from './harness.js';

const post = (broker, path: string, key: string, body = '[{"id":"a"},{"id":"b"}]', call = {}) =>
  http(broker, path, { body, headers: { 'idempotency-key': key }, ...call });
const published = (...brokers) =>
  brokers.reduce((sum, broker) => sum + broker.status().counters.published, 0);

/** Lets a test come between a POST's claim and its answer. */
function interceptOnce(around: (write: () => Promise<unknown>) => Promise<unknown>) {
  const { write } = HttpSessions.prototype;
  const spy = vi.spyOn(HttpSessions.prototype, 'write').mockImplementationOnce(function (...call) {
    return around(() => write.apply(this, call));
  });
  onTestFinished(() => spy.mockRestore());
}

describe('Idempotency-Key', () => {
  it.each(['/streams/s', '/streams/s?key=id'])(
    'publishes %s once: at the same time on three brokers, again later, and after one has left',
    async (path) => {
      const timers = { request: 10_000 };
      const a = await serve({ timers });
      const brokers = [a, await serve({ join: [a.url], timers }), await serve({ join: [a.url], timers })];
      const reader = await Raw.open(brokers[2].url);
      await reader.ask({ op: 'sub', stream: 's' });
      const answers = await Promise.all([...brokers, ...brokers].map((broker) => post(broker, path, 'k')));
      expect(answers.map(({ json }) => json)).toEqual(answers.map(() => ({ published: 2 })));
      expect(answers.filter(({ headers }) => headers['idempotent-replayed'] === undefined)).toHaveLength(1);
      expect(published(...brokers)).toBe(2);
      await a.close();
      expect((await post(brokers[1], path, '"k"')).headers['idempotent-replayed']).toBe('true');
      await post(brokers[1], path, 'next', '{"id":"c"}');
      await until(() => reader.events.some(({ id }) => id === 'c'));
      expect(reader.events.map(({ id }) => id).sort()).toEqual(['a', 'b', 'c']);
    },
  );

  it('refuses another request under a used key, but not under that of a refused one', async () => {
    const broker = await serve();
    expect((await post(broker, '/streams/s?key=id', 'k', '{}')).json.code).toBe('bad_key');
    expect((await post(broker, '/streams/s?key=id', 'k')).status).toBe(200);
    expect((await post(broker, '/streams/s?key=id', 'k', '{"id":"c"}')).status).toBe(422);
    expect((await post(broker, '/streams/s?key=id&ttl=9', 'k')).status).toBe(422);
    expect(published(broker)).toBe(2);
  });

  it('keeps the keys of streams and of holders apart, and out of sight', async () => {
    const broker = await serve({ jwtSecret });
    const as = async (subject: string) => ({
      token: await token({ subject, publish: ['*'], subscribe: ['*'], monitor: true }),
    });
    for (const [path, subject] of [
      ['/streams/s', 'a'],
      ['/streams/t', 'a'],
      ['/streams/s', 'b'],
      ['/streams/s', 'a'],
    ])
      await post(broker, path, 'k', '{}', await as(subject));
    expect(published(broker)).toBe(3);
    expect((await http(broker, '/values/%00idempotency', await as('a'))).status).toBe(403);
    for (const path of ['/survey', '/streams']) {
      const { status, text } = await http(broker, path, await as('a'));
      expect([status, text.includes('idempotency')]).toEqual([200, false]);
    }
    const reader = { token: await token({ subscribe: ['*'] }) };
    expect((await post(broker, '/streams/s', 'k', '{}', reader)).status).toBe(403);
    expect(broker.status().gauges.keys).toBe(3);
  });

  it('answers 409 while an earlier attempt hangs, and takes over once its claim has run out', async () => {
    const broker = await serve({ timers: { publish: 500, request: 100, repair: 20 } });
    const ended = Promise.resolve().then(() => until(() => published(broker) > 0));
    interceptOnce(() => ended.then(() => Promise.reject(new RangecastError('unavailable', 'Lost.'))));
    const first = post(broker, '/streams/s', 'k');
    await until(() => broker.status().gauges.keys === 1);
    expect(await post(broker, '/streams/s', 'k')).toMatchObject({
      status: 409,
      headers: { 'retry-after': '1' },
    });
    await until(async () => (await post(broker, '/streams/s', 'k')).status === 200);
    expect((await first).status).toBe(503);
    expect((await post(broker, '/streams/s', 'k')).headers['idempotent-replayed']).toBe('true');
    expect(published(broker)).toBe(2);
  });

  it('repeats no keyed event after an attempt that ended in doubt', async () => {
    const a = await serve();
    const b = await serve({ join: [a.url] });
    const reader = await Raw.open(a.url);
    await reader.ask({ op: 'sub', stream: 's' });
    interceptOnce((write) =>
      write().then(() => Promise.reject(new RangecastError('unavailable', 'Unsure.'))),
    );
    expect((await post(a, '/streams/s?key=id', 'k', '{"id":"a","n":1}')).status).toBe(503);
    await post(a, '/streams/s?key=id', 'later', '{"id":"a","n":2}');
    expect((await post(b, '/streams/s?key=id', 'k', '{"id":"a","n":1}')).status).toBe(200);
    await post(a, '/streams/s?key=id', 'last', '{"id":"a","n":3}');
    await until(() => reader.events.some(({ n }) => n === 3));
    expect(reader.events.map(({ n }) => n)).toEqual([1, 2, 3]);
  });

  it('forgets a key after its time', async () => {
    const broker = await serve({ timers: { idempotency: 100, repair: 20 } });
    await post(broker, '/streams/s', 'k');
    await until(() => broker.status().gauges.keys === 0);
    expect((await post(broker, '/streams/s', 'k', '{"other":1}')).json).toEqual({ published: 1 });
  });

  it('remembers a key across a restart, with a journal', async () => {
    const url = mkdtempSync(join(tmpdir(), 'rangecast-keys-'));
    onTestFinished(() => rmSync(url, { recursive: true }));
    const first = await serve({ journal: { url } });
    await post(first, '/streams/s', 'k');
    await first.close();
    const second = await serve({ journal: { url } });
    expect((await post(second, '/streams/s', 'k')).json).toEqual({ published: 2 });
    expect(published(second)).toBe(0);
  });
});
