import { once } from 'node:events';
import { Agent } from 'node:http';
import { connect, createServer } from 'node:net';
import { describe, expect, it } from 'vitest';
import { cachedSurvey } from '../../src/server/routes.js';
import { defer, http, jwtSecret, listen, meshSecret, Raw, serve, token, until } from './harness.js';

describe('POST /streams/NAME', () => {
  const two = [{ n: 1 }, { n: 2 }];

  it.each([
    ['an object', '{\n  "n": 1\n}\n', [{ n: 1 }]],
    ['an array', JSON.stringify(two, null, 2), two],
    ['JSON lines', '{"n":1}\n{"n":2}\n', two],
    ['JSON lines from Windows', '\ufeff{"n":1}\r\n\r\n{"n":2}', two],
    ['an empty array', '[]', []],
  ])('publishes %s', async (_name, body, events) => {
    const broker = await serve();
    const client = await Raw.open(broker.url);
    await client.ask({ op: 'sub', stream: 'a/b ü' });
    expect((await http(broker, '/streams/a/b%20%C3%BC', { body })).json).toEqual({
      published: events.length,
    });
    await until(() => client.events.length >= events.length);
    expect(client.events).toEqual(events);
  });

  it('keeps every digit, and takes a key and a ttl', async () => {
    const broker = await serve();
    const client = await Raw.open(broker.url);
    await http(broker, '/streams/s?key=id', { body: '{"id":"a","n":9007199254740993}' });
    await http(broker, '/streams/s?key=id&ttl=0.2', { body: '{"id":"b"}' });
    await until(async () => (await client.ask({ op: 'query', stream: 's' })).events.length === 1);
    expect(client.text).toContain('"n":9007199254740993');
  });

  it('keeps an event within its radius', async () => {
    const near = await serve({ position: [0, 0] });
    const far = await Raw.open((await serve({ position: [50, 0], join: [near.url] })).url);
    await far.ask({ op: 'sub', stream: 's' });
    for (const radius of [49, 51])
      await http(near, `/streams/s?radius=${radius}`, { body: `{"radius":${radius}}` });
    await until(() => far.events.length > 0);
    expect(far.events).toEqual([{ radius: 51 }]);
  });

  it.each([
    ['/streams/s', '', 'bad_event', /empty/],
    ['/streams/s', 'n=1', 'bad_frame', /body is not JSON/],
    ['/streams/s', '{"n":1}\n\n{"n":\n', 'bad_frame', /Line 3/],
    ['/streams/s', '{}],"stream":"other","events":[{}', 'bad_frame', /not JSON/],
    ['/streams/s', '[{}, 2]', 'bad_event', /object/],
    ['/streams/s', Buffer.from('\ufeff{}', 'utf16le'), 'bad_frame', /UTF-8/],
    ['/streams/s?key=id', '{}', 'bad_key', /"id"/],
    ['/streams/s?kye=id', '{}', 'bad_message', /Did you mean "key"/],
    ['/streams/s?key=id&ttl=soon', '{}', 'bad_message', /"ttl" must be a number/],
    ['/streams/%ff', '{}', 'bad_message', /percent-encoded/],
    ['/streams/', '{}', 'bad_message', /stream/],
  ])('refuses %s with %j, and publishes nothing', async (path, body, code, message) => {
    const broker = await serve();
    expect(await http(broker, path, { body })).toMatchObject({
      status: 400,
      json: { code, message: expect.stringMatching(message) },
    });
    expect(broker.status()).toMatchObject({ counters: { published: 0 }, gauges: { connections: 0 } });
  });

  const warned = async (...call: Parameters<typeof http>) =>
    (await http(...call)).json.warnings?.map(({ code }) => code);

  it('warns of a slash at the end and of a repeated parameter, and still publishes', async () => {
    const broker = await serve();
    const client = await Raw.open(broker.url);
    await client.ask({ op: 'sub', stream: 'vans/' });
    expect(await warned(broker, '/streams/vans/', { body: '{"n":1}' })).toEqual(['trailing_slash']);
    expect(await warned(broker, '/streams/vans%2F', { body: '{"n":2}' })).toBeUndefined();
    expect(await warned(broker, '/streams/vans%2F?key=n&key=m', { body: '{"n":3}' })).toEqual([
      'unused_option',
    ]);
    await until(() => client.events.length === 3);
    for (const path of ['/values/vans/', '/fences/vans/'])
      expect(await warned(broker, path)).toEqual(['trailing_slash']);
  });

  it('warns without a key if the stream has values, also on a broker that holds none of them', async () => {
    const brokers = [await serve()];
    while (brokers.length < 5) brokers.push(await serve({ join: [brokers[0].url] }));
    const body = '{"id":"van-1"}';
    expect(await warned(brokers[0], '/streams/vans', { body })).toBeUndefined();
    expect(await warned(brokers[0], '/streams/vans?key=id', { body })).toBeUndefined();
    expect(brokers.some((broker) => broker.status().gauges.keys === 0)).toBe(true);
    for (const broker of brokers) {
      expect(await until(() => warned(broker, '/streams/vans', { body }))).toEqual(['missing_key']);
      expect(await warned(broker, '/streams/other', { body })).toBeUndefined();
    }
  });

  it("does not tell a confined token of others' values", async () => {
    const broker = await serve({ jwtSecret });
    const as = async (tenant: string) => ({
      token: await token({ publish: ['vans'], filter: { tenant } }),
      body: JSON.stringify({ id: tenant, tenant }),
    });
    await http(broker, '/streams/vans?key=id', await as('a'));
    expect(await warned(broker, '/streams/vans', await as('a'))).toEqual(['missing_key']);
    expect(await warned(broker, '/streams/vans', await as('b'))).toBeUndefined();
  });

  it('ignores an offer of HTTP/2, however the body arrives, and keeps the connection', async () => {
    const broker = await serve();
    const socket = connect(broker.port, '127.0.0.1').setEncoding('utf8');
    defer(() => socket.destroy());
    let text = '';
    socket.on('data', (chunk) => {
      text += chunk;
    });
    const offer = 'Connection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\nHTTP2-Settings: AAEAAEAA\r\n';
    const head = (line: string) => `${line} HTTP/1.1\r\nHost: localhost\r\n${offer}`;
    socket.write(`${head('POST /streams/s')}Content-Length: 2\r\n\r\n{}`);
    await until(() => text.includes('{"published":1}'));
    socket.write(`${head('POST /streams/s')}Transfer-Encoding: chunked\r\nExpect: 100-continue\r\n\r\n`);
    await until(() => text.includes('100 Continue'));
    socket.write('7\r\n[{},{}]\r\n0\r\n\r\n');
    await until(() => text.includes('{"published":2}'));
    socket.write(`${head('GET /healthz')}\r\n`);
    await until(() => text.includes('{"alive":true}'));
    expect(broker.status().counters.published).toBe(3);
  });

  it("keeps an idle connection for longer than a proxy's 60 s, and past the time for a handshake", async () => {
    const broker = await serve({ timers: { handshake: 200 } });
    const agent = new Agent({ keepAlive: true });
    defer(() => agent.destroy());
    const { headers } = await http(broker, '/streams/s', { body: '{}', agent });
    expect(headers['keep-alive']).toBe('timeout=75');
    // One that says nothing is closed after that time.
    await once(connect(broker.port, '127.0.0.1').resume(), 'close');
    expect(Object.values(agent.freeSockets).flat()).toHaveLength(1);
  });

  it('closes idle connections once sockets run out', async () => {
    const broker = await serve({ limits: { connections: 1, spareSockets: 1 } });
    const agents = [new Agent({ keepAlive: true }), new Agent({ keepAlive: true })];
    for (const agent of agents) {
      defer(() => agent.destroy());
      await http(broker, '/healthz', { agent });
    }
    await expect(http(broker, '/healthz', { agent: false })).rejects.toThrow();
    await until(() => agents.every(({ freeSockets }) => Object.keys(freeSockets).length === 0));
    expect((await http(broker, '/streams/s', { body: '{}', agent: false })).status).toBe(200);
  });

  it('is unavailable on a broker that has not joined', async () => {
    const broker = await listen({ join: [(await serve({ meshSecret })).url], timers: { publish: 100 } });
    expect(await http(broker, '/streams/s', { body: '{}' })).toMatchObject({
      status: 503,
      json: { code: 'not_ready' },
    });
    expect([(await http(broker, '/healthz')).status, (await http(broker, '/readyz')).status]).toEqual([
      200, 503,
    ]);
  });
});

describe('a broker', () => {
  it('reports its neighbours and counters, each broker its own, with no label from a user', async () => {
    const first = await serve({ id: 'first', position: [1, 2] });
    const second = await serve({ id: 'second', position: [3, 4], join: [first.url] });
    await http(first, '/streams/private-name', { body: '[{},{},{}]' });
    expect((await http(first, '/status')).json).toMatchObject({
      id: 'first',
      url: first.url,
      position: [1, 2],
      neighbors: [{ id: 'second', url: second.url, position: [3, 4] }],
      counters: { published: 3, delivered: 0, received: 0, wasted: 0 },
    });
    for (const [broker, published] of [
      [first, 3],
      [first, 3],
      [second, 0],
    ]) {
      const { text, headers } = await http(broker, '/metrics');
      expect(headers['content-type']).toMatch(/^text\/plain/);
      expect(text).toContain(
        `# TYPE rangecast_events_published_total counter\nrangecast_events_published_total ${published}\n`,
      );
      expect(text).toContain('\nrangecast_neighbors 1\n');
      expect(text).not.toMatch(/private-name|NaN/);
    }
    expect((await http(second, '/survey')).json.brokers.map(({ id }) => id).sort()).toEqual([
      'first',
      'second',
    ]);
  });

  it('shares one survey among those who ask together', async () => {
    const asked = [];
    const broker = { survey: (done) => asked.push(done), status: () => ({ id: 'a' }) };
    const survey = cachedSurvey(broker, 0);
    const together = [survey(), survey()];
    expect(asked).toHaveLength(1);
    asked[0]([]);
    await Promise.all(together);
    void survey();
    expect(asked).toHaveLength(2);
  });

  it('names wrong paths and methods', async () => {
    const broker = await serve();
    for (const path of ['/nothing', '/../package.json', '/__proto__', '///'])
      expect((await http(broker, path)).status).toBe(404);
    expect(await http(broker, '/streams/s', { method: 'PUT' })).toMatchObject({
      status: 405,
      headers: { allow: 'GET, POST' },
    });
    await expect(Raw.open(`${broker.url}/nothing`)).rejects.toThrow('404');
  });

  it('goes by its advertised address', async () => {
    const broker = await serve({ advertise: 'https://broker.test/rangecast/' });
    expect([broker.url, broker.status().url]).toEqual([
      'wss://broker.test/rangecast',
      'wss://broker.test/rangecast',
    ]);
  });

  it('closes while it is still dialling its join address', async () => {
    const silent = createServer((socket) => socket.on('error', () => {}).resume()).listen(0, '127.0.0.1');
    defer(() => silent.close());
    await once(silent, 'listening');
    const dialled = once(silent, 'connection');
    const broker = await listen({ join: [`ws://127.0.0.1:${silent.address().port}`] });
    const [socket] = await dialled;
    await broker.close();
    await until(() => socket.destroyed);
    await expect(broker.ready()).rejects.toMatchObject({ code: 'closed' });
  });

  it('sends its clients on when it closes, even frozen ones, and frees its port', async () => {
    const broker = await serve({ timers: { linger: 300 } });
    const [client, frozen] = [await Raw.open(broker.url), await Raw.open(broker.url)];
    await client.ask({ op: 'hello' });
    await http(broker, '/healthz');
    frozen.ws.pause();
    await Promise.all([broker.close(), broker.close()]);
    expect(await client.closed).toEqual({ status: 1001, reason: 'draining' });
    expect(client.messages.at(-1)).toEqual({ op: 'drain' });
    expect((await serve({ port: broker.port })).url).toBe(broker.url);
  });
});
