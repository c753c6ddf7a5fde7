import { describe, expect, it } from 'vitest';
import { connect } from '../../src/client/node.js';
import { defer, http, jwtSecret, meshSecret, Raw, recordingLog, serve, token, until } from './harness.js';

const secured = { jwtSecret, meshSecret, timers: { clientBeat: 600 } };
const everything = { publish: ['*'], subscribe: ['*'], monitor: true };
const forbidden = { op: 'error', code: 'forbidden' };

describe('a broker that needs tokens', () => {
  it.each(['sub', 'pub', 'del', 'query', 'sample', 'hello'])(
    'closes a client that sends %s without one',
    async (op) => {
      const client = await Raw.open((await serve(secured)).url);
      expect(await client.ask({ op, stream: 's', events: [{}], keys: ['k'] })).toMatchObject({
        code: 'unauthorized',
      });
      expect(await client.closed).toEqual({ status: 4401, reason: 'unauthorized' });
    },
  );

  it('closes a client that presents none in time', async () => {
    const client = await Raw.open((await serve({ jwtSecret, timers: { handshake: 500 } })).url);
    expect((await client.closed).status).toBe(4401);
  });

  it('takes one in a header, in the URL or in hello', async () => {
    const { url } = await serve(secured);
    const valid = await token(everything);
    const greeting = await Raw.open(url);
    greeting.ws.send(JSON.stringify({ op: 'hello', token: valid }));
    for (const client of [
      greeting,
      await Raw.open(url, { token: valid }),
      await Raw.open(`${url}/?token=${valid}`),
    ]) {
      expect(await client.ask({ op: 'pub', stream: 's', events: [{}] })).toMatchObject({ op: 'ok' });
    }
  });

  it('says what is wrong with a token, and logs no part of it', async () => {
    const log = recordingLog();
    const { url } = await serve({ ...secured, log });
    const foreign = await token({ ...everything, secret: 'the secret of quite another mesh!' });
    const client = await Raw.open(`${url}/?token=${foreign}`);
    expect(await client.error()).toMatchObject({
      code: 'unauthorized',
      message: expect.stringMatching(/signature/),
    });
    expect((await client.closed).status).toBe(4401);
    await expect(connect(url, { token: foreign, format: 'cbor' })).rejects.toMatchObject({
      code: 'unauthorized',
    });
    expect(log.lines.join()).toContain('invalid token');
    for (const secret of [...foreign.split('.'), jwtSecret, meshSecret])
      expect(log.lines.join()).not.toContain(secret);
  });

  it('refuses other streams and actions, and keeps the connection', async () => {
    const broker = await serve(secured);
    const limited = await token({ publish: ['out'], subscribe: ['in'] });
    const client = await Raw.open(broker.url, { token: limited });
    for (const op of ['sub', 'query', 'sample'])
      expect(await client.ask({ op, stream: 'out' })).toMatchObject(forbidden);
    expect(await client.ask({ op: 'pub', stream: 'in', events: [{}] })).toMatchObject(forbidden);
    expect(await client.ask({ op: 'del', stream: 'in', keys: ['k'] })).toMatchObject(forbidden);
    expect(await client.ask({ op: 'sub', stream: 'in' })).toMatchObject({ op: 'ok' });
    const post = async (path, bearer?) => (await http(broker, path, { body: '{}', token: bearer })).status;
    expect([
      await post('/streams/out'),
      await post('/streams/in', limited),
      await post('/streams/out', limited),
    ]).toEqual([401, 403, 200]);
  });

  it('shows status, metrics and the survey only to a monitor', async () => {
    const broker = await serve(secured);
    const tokens = [undefined, 'junk', await token({ subscribe: ['*'] }), await token({ monitor: true })];
    const statuses = (path) =>
      Promise.all(tokens.map(async (each) => (await http(broker, path, { token: each })).status));
    for (const path of ['/status', '/metrics', '/survey'])
      expect(await statuses(path)).toEqual([401, 401, 403, 200]);
    for (const path of ['/healthz', '/readyz', '/'])
      expect(await statuses(path)).toEqual([200, 200, 200, 200]);
  });

  it('closes an open connection when its token expires, unless it has been refreshed', async () => {
    const broker = await serve(secured);
    const brief = await token({ ...everything, ttl: 3 });
    const [lapsing, refreshed] = [
      await Raw.open(broker.url, { token: brief }),
      await Raw.open(broker.url, { token: brief }),
    ];
    await refreshed.ask({ op: 'sub', stream: 's' });
    expect(await refreshed.ask({ op: 'auth', token: await token(everything) })).toMatchObject({ op: 'ok' });
    expect(await lapsing.closed).toEqual({ status: 4401, reason: 'token_expired' });
    await refreshed.ask({ op: 'pub', stream: 's', events: [{ n: 1 }] });
    await until(() => refreshed.events.length === 1);
    expect(await (await Raw.open(broker.url, { token: brief })).error()).toMatchObject({
      code: 'token_expired',
    });
    expect((await http(broker, '/status', { token: brief })).json.code).toBe('token_expired');
  });

  it('does not let a narrower token keep the subscriptions of a wider one', async () => {
    const client = await Raw.open((await serve(secured)).url, { token: await token(everything) });
    await client.ask({ op: 'sub', stream: 's' });
    await client.ask({ op: 'auth', token: await token({ subscribe: ['s'], filter: 'x > 0' }) });
    expect((await client.closed).status).toBe(4401);
  });
});

describe('a tenant confined to a rectangle', () => {
  const inside = [1, 2, 3, 4].map((x) => ({ id: `in${x}`, x, y: 5 }));
  const outside = [-1, 11, 12, 13].map((x) => ({ id: `out${x}`, x, y: 5 }));
  const ids = (events) => events.map(({ id }) => id).sort();

  async function setUp() {
    const first = await serve(secured);
    const second = await serve({ ...secured, join: [first.url] });
    const owner = await connect(first.url, { token: await token(everything) });
    defer(() => owner.close());
    const confined = await token({ publish: ['s'], subscribe: ['s'], filter: { x: [0, 10], y: [0, 10] } });
    return { owner, second, confined, tenant: await Raw.open(second.url, { token: confined }) };
  }

  it('publishes only inside it, and a mixed batch not at all', async () => {
    const { tenant, second, confined } = await setUp();
    for (const events of [[outside[0]], [...inside, outside[0]], [{ x: 1 }], [{ x: '1', y: 1 }]]) {
      expect(await tenant.ask({ op: 'pub', stream: 's', events })).toMatchObject(forbidden);
      expect(
        (await http(second, '/streams/s', { body: JSON.stringify(events), token: confined })).status,
      ).toBe(403);
    }
    // JSON readers take the last of two equal keys.
    expect(
      (await http(second, '/streams/s', { body: '{"x":1,"y":1,"\\u0078":99}', token: confined })).status,
    ).toBe(403);
    expect(second.status().counters.published).toBe(0);
    expect(await tenant.ask({ op: 'pub', stream: 's', events: inside })).toMatchObject({ op: 'ok' });
  });

  it("neither deletes nor overwrites another's value", async () => {
    const { owner, tenant } = await setUp();
    await owner.publish('s', [...inside, ...outside], { key: 'id' });
    for (const { id } of outside) {
      expect(await tenant.ask({ op: 'del', stream: 's', keys: [id] })).toMatchObject(forbidden);
      expect(
        await tenant.ask({ op: 'pub', stream: 's', key: 'id', events: [{ id, x: 1, y: 1 }] }),
      ).toMatchObject(forbidden);
    }
    expect(await tenant.ask({ op: 'del', stream: 's', keys: ids(inside) })).toMatchObject({ op: 'ok' });
    const { events } = await owner.query('s');
    expect(events).toEqual(expect.arrayContaining(outside));
    expect(events).toHaveLength(outside.length);
  });

  it('gets only its own events, live and in replay', async () => {
    const { owner, tenant, second, confined } = await setUp();
    const since = Date.now() - 1000;
    await tenant.ask({ op: 'sub', stream: 's' });
    await owner.publish('s', [...outside, ...inside]);
    const late = await Raw.open(second.url, { token: confined });
    await late.ask({ op: 'sub', stream: 's', since, filter: 'y > 0' });
    for (const client of [tenant, late]) {
      await until(() => client.events.length >= inside.length);
      expect(client.events).toEqual(inside);
    }
  });

  it('finds only its own values in queries and samples', async () => {
    const { owner, tenant } = await setUp();
    await owner.publish('s', [...outside, ...inside], { key: 'id' });
    const ask = (more) => tenant.ask({ op: 'query', stream: 's', ...more });
    expect(ids((await ask({})).events)).toEqual(ids(inside));
    expect((await ask({ filter: 'x > 10' })).events).toEqual([]);
    expect((await ask({ count: true })).count).toBe(inside.length);
    expect((await ask({ nearest: { to: { x: 12 }, k: 1 } })).events).toEqual([inside[3]]);
    expect((await ask({ skyline: { x: 'min', y: 'min' } })).events).toEqual([inside[0]]);
    const sample = await until(async () => {
      const answer = await ask({ op: 'sample' });
      return answer.events.length >= inside.length && answer;
    });
    expect([ids(sample.events), sample.count]).toEqual([ids(inside), inside.length]);
  });

  it('tracks only its own values, and does not learn where one went', async () => {
    const { owner, tenant } = await setUp();
    await owner.publish('s', [...outside, ...inside], { key: 'id' });
    await tenant.ask({ op: 'sub', stream: 's', track: true, filter: 'x between 0 and 10', margin: 100 });
    expect(ids(tenant.events)).toEqual(ids(inside));
    await owner.publish('s', { id: 'in1', x: 11, y: 5 }, { key: 'id' });
    const exit = await until(() => tenant.messages.find(({ changes }) => changes?.includes('exit')));
    expect(exit.events).toEqual([inside[0]]);
  });
});
