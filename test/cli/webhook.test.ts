import { createHmac } from 'node:crypto';
import { once } from 'node:events';
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { expect, onTestFinished, test } from 'vitest';
import { retryAfterMs, WEBHOOK_LIMITS, Webhook } from '../../src/cli/webhook.js';
import { useMesh } from './mesh.js';

const mesh = useMesh();

/** A server on loopback that records each post. `answer` gets the response and the post's number. */
async function receiver(answer) {
  const posts = [];
  const server = createServer(async (request, response) => {
    const body = await text(request);
    posts.push({ path: request.url, headers: request.headers, body, ...JSON.parse(body) });
    answer(response, posts.length - 1);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close().closeAllConnections());
  return { posts, url: `http://127.0.0.1:${server.address().port}/hook` };
}

function webhook(url, limits = {}) {
  const notes = [];
  const stop = new AbortController();
  const options = {
    url: new URL(url),
    stream: 's',
    secret: 'x',
    stop: stop.signal,
    note: (line) => notes.push(line),
  };
  return {
    notes,
    stop,
    hook: new Webhook(options, () => {}, { ...WEBHOOK_LIMITS, firstRetry: 1, ...limits }),
  };
}

test('the cursor moves only after a 2xx, so a later run posts the same events, signed', async () => {
  const directory = mkdtempSync(join(tmpdir(), 'rangecast-'));
  onTestFinished(() => rmSync(directory, { recursive: true }));
  const [cursor, secret] = [join(directory, 'cursor'), join(directory, 'secret')];
  writeFileSync(secret, 'a secret\n');
  let status = 503;
  const { posts, url } = await receiver((response) =>
    response.writeHead(status, { 'retry-after': 900 }).end(),
  );
  const args = ['hooked', '--webhook', url, '--webhook-secret-file', secret, '--cursor-file', cursor];

  const first = await mesh.subscribe(args);
  await mesh.client.publish('hooked', [{ n: 1 }, { n: 9007199254740993n }]);
  await first.waitFor('stderr', /did not accept 2 events \(HTTP 503\); trying again in 900.0 s/);
  const before = readFileSync(cursor, 'utf8');
  expect(await first.stop()).toMatchObject({
    status: 1,
    stdout: '',
    stderr: expect.stringMatching(/stopped, and/),
  });
  expect(readFileSync(cursor, 'utf8')).toBe(before);

  status = 204;
  expect(await mesh.run(['sub', ...args, '--count', '2'])).toMatchObject({ status: 0, stdout: '' });
  await mesh.client.publish('hooked', { n: 3 });
  await mesh.run(['sub', ...args, '--count', '1']);
  expect(posts.length).toBe(3);
  expect(posts[1].body).toBe(posts[0].body);
  expect(posts[1].body).toContain('"event":{"n":9007199254740993}');
  expect(posts[2]).toMatchObject({
    stream: 'hooked',
    gaps: [],
    events: [{ id: expect.stringMatching(/:3$/), event: { n: 3 } }],
  });
  for (const { headers, body } of posts) {
    const digest = createHmac('sha256', 'a secret').update(`${headers['rangecast-timestamp']}.${body}`);
    expect(headers['rangecast-signature']).toBe(`sha256=${digest.digest('hex')}`);
  }
});

test('the receiver is told of a gap', async () => {
  const { posts, url } = await receiver((response) => response.end());
  const sub = await mesh.subscribe(['lossy', '--webhook', url, '--since', '1d']);
  await sub.until('a post', () => posts.length);
  expect(posts[0]).toMatchObject({ gaps: [{ reason: 'cursor_expired' }], events: [] });
  expect(posts[0].headers).not.toHaveProperty('rangecast-signature');
  await sub.waitFor('stderr', /posts are not signed/);
});

test('a post is tried again after a refusal, a redirect or a broken connection, and later ones wait', async () => {
  const faults = [
    (response) => response.writeHead(400).end(),
    (response) => response.writeHead(307, { location: '/elsewhere' }).end(),
    (response) => response.destroy(),
  ];
  const { posts, url } = await receiver((response, i) => (faults[i] ? faults[i](response) : response.end()));
  const { hook, notes } = webhook(url, { batchEvents: 2, batchBytes: 200 });
  for (const n of [1, 2, 3, 4, 5])
    await hook.write({ id: `p:${n}`, event: n === 4 ? { n, text: 'é'.repeat(100) } : { n } });
  await hook.flush();
  expect(posts.map(({ events }) => events.map(({ event }) => event.n).join())).toEqual([
    '1,2',
    '1,2',
    '1,2',
    '1,2',
    '3',
    '4',
    '5',
  ]);
  expect(new Set(posts.map(({ path }) => path))).toEqual(new Set(['/hook']));
  expect(notes).toEqual(
    [/HTTP 400/, /HTTP 307/, /hang up|ECONNRESET/].map((cause) => expect.stringMatching(cause)),
  );
});

test('a receiver that never answers has not accepted', async () => {
  const { url } = await receiver(() => {});
  const { hook, stop } = webhook(url, { answer: 20 });
  hook.write({ id: 'p:1', event: {} });
  stop.abort();
  await expect(hook.flush()).rejects.toThrow(/did not accept 1 event \(no answer within/);
});

test('Retry-After is seconds or a date', () => {
  const now = Date.parse('2026-01-05T10:00:00Z');
  const headers = ['7', 'Mon, 05 Jan 2026 10:01:00 GMT', 'Mon, 05 Jan 2026 09:00:00 GMT', 'soon', undefined];
  expect(headers.map((header) => retryAfterMs(header, now))).toEqual([7000, 60_000, 0, 0, 0]);
});
