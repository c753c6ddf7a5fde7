import { once } from 'node:events';
import { request } from 'node:http';
import { connect as connectTcp } from 'node:net';
import { describe, expect, it } from 'vitest';
import { WebSocket } from 'ws';
import { FILTER_LIMITS } from '../../src/filter/limits.js';
import { decodeCbor, encodeCbor } from '../../src/protocol/cbor.js';
import { documentedRefusals } from '../support/docs.js';
import { selfSigned } from './certificate.js';
import { defer, http, Raw, serve, until } from './harness.js';

const pub = (events: object[], more = {}) => ({ op: 'pub', stream: 's', events, ...more });
const sub = (stream: string, more = {}) => ({ op: 'sub', stream, ...more });
const padded = (bytes: number) => ({ id: 1, pad: 'x'.repeat(bytes) });
const nested = (levels: number) => (levels === 0 ? 1 : { a: nested(levels - 1) });
const keyed = (count: number) =>
  pub(
    Array.from({ length: count }, (_, id) => ({ id, x: id })),
    { key: 'id' },
  );

function openTcp(port: number) {
  const socket = connectTcp(port, '127.0.0.1')
    .on('error', () => {})
    .resume();
  defer(() => socket.destroy());
  return { socket, closed: new Promise((resolve) => socket.on('close', resolve)) };
}

describe('past a limit on messages', () => {
  it.each([
    [{ eventBytes: 100 }, [pub([padded(50)])], pub([padded(100)]), 'too_large'],
    [{ nesting: 8 }, [pub([nested(4)])], pub([nested(9)]), 'too_deep'],
    [{ nameLength: 8 }, [sub('x'.repeat(8))], sub('x'.repeat(9)), 'too_large'],
    [{ subscriptionsPerConnection: 2 }, [sub('s'), sub('s')], sub('s'), 'too_many'],
    [{ subscriptions: 2 }, [sub('s'), sub('t')], sub('u'), 'too_many'],
    [{ groups: 1 }, [sub('s')], sub('s', { group: 'g' }), 'too_many'],
    [{ streams: 1 }, [sub('s')], sub('t'), 'too_many'],
    [{ streams: 1 }, [pub([{}])], pub([{}], { stream: 't' }), 'too_many'],
    [{ streams: 1 }, [keyed(1)], { ...keyed(1), stream: 't' }, 'too_many'],
    [{ publishRate: 1 }, [pub(Array(100).fill({}))], pub([{}]), 'rate_limited'],
    [{ valueBytes: 10_000 }, [keyed(1)], pub([padded(20_000)], { key: 'id' }), 'store_full'],
    [{ trackedKeys: 2 }, [keyed(3)], sub('s', { track: true }), 'too_many'],
    [
      { queryResults: 2 },
      [keyed(3)],
      { op: 'query', stream: 's', skyline: { x: 'min', id: 'max' } },
      'too_many',
    ],
    [{}, [], sub('s', { filter: `${'('.repeat(100)}x > 1${')'.repeat(100)}` }), 'too_deep'],
    [
      {},
      [],
      sub('s', { filter: Array.from({ length: FILTER_LIMITS.boxes + 1 }, (_, x) => ({ x })) }),
      'too_large',
    ],
  ])(
    'such as %j, the refusal has a code and the connection lives (%#)',
    async (limits, within, past, code) => {
      const client = await Raw.open((await serve({ limits })).url);
      for (const message of within) expect(await client.ask(message)).toMatchObject({ op: 'ok' });
      expect(await client.ask(past)).toMatchObject({ op: 'error', code });
      for (const name of Object.keys(limits)) expect(documentedRefusals(name)).toContain(code);
      expect(await client.ask({ op: 'hello' })).toMatchObject({ op: 'welcome' });
    },
  );

  it('such as openQueries, only the surplus is refused', async () => {
    const first = await serve({ limits: { openQueries: 1 } });
    await serve({ join: [first.url] });
    await until(() => first.status().neighbors.length === 1);
    const client = await Raw.open(first.url);
    client.ws.send(JSON.stringify([1, 2].map((id) => ({ op: 'query', id, stream: 's' }))));
    await until(() => client.messages.length === 2);
    expect(client.messages).toMatchObject([
      { id: 2, code: 'too_many' },
      { id: 1, op: 'result' },
    ]);
  });

  it('such as nesting and frameBytes, a CBOR client is told in CBOR', async () => {
    const ws = new WebSocket((await serve({ limits: { nesting: 8, frameBytes: 1000 } })).url, [
      'other',
      'rangecast.cbor',
    ]);
    await once(ws, 'open');
    for (const [event, code] of [
      [nested(9), 'too_deep'],
      [padded(1000), 'too_large'],
    ]) {
      ws.send(encodeCbor(pub([event])));
      const [frame, binary] = await once(ws, 'message');
      expect([binary, [decodeCbor(frame)].flat()[0]]).toMatchObject([true, { code }]);
    }
  });
});

describe('a connection', () => {
  it.each([
    ['is past frameBytes', Buffer.alloc(5_000_000, ' '), 1009, 'too_large'],
    ['is not UTF-8', Buffer.from([0x22, 0xff, 0x22]), 1007, 'bad_frame'],
  ])('is closed with a code if a frame %s, and others notice nothing', async (_name, frame, status, code) => {
    const { url } = await serve({ limits: { frameBytes: 1000 } });
    const [client, other] = [await Raw.open(url), await Raw.open(url)];
    client.ws.send(frame, { binary: false });
    expect(await client.closed).toEqual({ status, reason: code });
    expect(client.messages).toMatchObject([{ op: 'error', code }]);
    expect(await other.ask(pub([{}]))).toMatchObject({ op: 'ok' });
  });

  it('is refused past the limit of connections, until one leaves', async () => {
    const broker = await serve({ limits: { connections: 1 } });
    const [first, second] = [await Raw.open(broker.url), await Raw.open(broker.url)];
    expect(await second.closed).toEqual({ status: 4429, reason: 'too_many' });
    expect((await http(broker, '/streams/s', { body: '{}' })).status).toBe(429);
    expect((await http(broker, '/readyz')).status).toBe(200);
    first.ws.close();
    await until(() => broker.status().gauges.connections === 0);
    expect((await http(broker, '/streams/s', { body: '{}' })).status).toBe(200);
  });

  it('is dropped at once past the spare sockets', async () => {
    const { port } = await serve({
      limits: { connections: 1, spareSockets: 1 },
      timers: { handshake: 600_000 },
    });
    const held = [openTcp(port), openTcp(port)];
    await Promise.all(held.map(({ socket }) => once(socket, 'connect')));
    await openTcp(port).closed;
    expect(held.map(({ socket }) => socket.destroyed)).toEqual([false, false]);
  });

  it.each([
    ['says nothing', '', undefined],
    ['never ends its headers', 'GET / HTTP/1.1\r\nHost: localhost\r\n', undefined],
    [
      'never ends its body',
      'POST /streams/s HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\n{',
      undefined,
    ],
    ['never starts TLS', '', selfSigned()],
  ])('is dropped if it %s', async (_name, text, tls) => {
    const { port } = await serve({ tls, timers: { handshake: 200, upload: 300, publish: 600_000 } });
    const { socket, closed } = openTcp(port);
    socket.write(text);
    await closed;
    expect(socket.destroyed).toBe(true);
  });

  it('is refused for headers past headerBytes', async () => {
    const broker = await serve({ limits: { headerBytes: 1000 } });
    expect((await http(broker, '/status', { token: 'x'.repeat(2000) })).status).toBe(431);
  });
});

describe('a POST', () => {
  it.each([{}, { 'transfer-encoding': 'chunked' }])(
    'past frameBytes is refused, with headers %j',
    async (headers) => {
      const broker = await serve({ limits: { frameBytes: 1000 } });
      const { status, json } = await http(broker, '/streams/s', { body: '{}\n'.repeat(2_000_000), headers });
      expect([status, json.code]).toEqual([413, 'too_large']);
      expect((await http(broker, '/streams/s', { body: '{}' })).status).toBe(200);
    },
  );

  it('is refused while others fill uploadBytes, which an abandoned one gives back', async () => {
    const broker = await serve({ limits: { uploadBytes: 1000 } });
    const post = async () => (await http(broker, '/streams/s', { body: JSON.stringify(padded(500)) })).status;
    const slow = request({ host: '127.0.0.1', port: broker.port, path: '/streams/s', method: 'POST' }).on(
      'error',
      () => {},
    );
    await new Promise((resolve) => slow.write(' '.repeat(900), resolve));
    await until(async () => (await post()) === 429);
    slow.destroy();
    await until(async () => (await post()) === 200);
    expect(await post()).toBe(200);
  });
});

describe('a frozen subscriber', () => {
  it('is closed past pendingBytes and loses its socket, while another gets every event', async () => {
    const broker = await serve({ limits: { pendingBytes: 1_000_000 }, timers: { linger: 100 } });
    const [frozen, healthy] = [await Raw.open(broker.url), await Raw.open(broker.url)];
    for (const client of [frozen, healthy]) await client.ask(sub('s'));
    frozen.ws.pause();
    let sent = 0;
    while (broker.status().counters.slowClosed === 0 && sent < 500) {
      await healthy.ask(pub([{ ...padded(250_000), id: sent++ }]));
      await until(() => healthy.events.length === sent);
    }
    await healthy.ask(pub([{ id: sent++ }]));
    await until(() => healthy.events.length === sent);
    expect(healthy.events.map(({ id }) => id)).toEqual(Array.from({ length: sent }, (_, id) => id));
    expect(broker.status()).toMatchObject({ counters: { slowClosed: 1 }, gauges: { connections: 1 } });
    // Writing to a socket that the broker has freed brings a reset, which ends even a paused client.
    await until(() => {
      frozen.ws.send('[]', () => {});
      return frozen.ws.readyState !== WebSocket.OPEN;
    });
  });
});
