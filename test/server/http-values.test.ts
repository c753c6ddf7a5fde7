import { once } from 'node:events';
import { get } from 'node:http';
import { describe, expect, it } from 'vitest';
import { defer, http, jwtSecret, serve, token, until } from './harness.js';

const vans = [1, 2, 3, 4].map((x) => ({ id: `van ${x}`, x, tenant: x < 3 ? 'a' : 'b' }));
const values = (parameters: Record<string, string> | string[][]) =>
  `/values/vans?${new URLSearchParams(parameters)}`;

async function fleet(options = {}, call = {}) {
  const broker = await serve(options);
  await http(broker, '/streams/vans?key=id', { body: JSON.stringify(vans), ...call });
  return broker;
}

describe('GET /streams', () => {
  it('lists what the token may see', async () => {
    const all = { token: await token({ publish: ['*'], subscribe: ['*'] }) };
    const broker = await fleet({ jwtSecret }, all);
    await http(broker, '/streams/alerts', { ...all, body: '{}' });
    expect((await http(broker, '/streams', all)).json).toEqual({
      streams: [
        { name: 'alerts', values: 0, fences: 0 },
        { name: 'vans', values: 4, fences: 0 },
      ],
      partial: false,
    });
    const confined = await token({ subscribe: ['vans'], filter: { tenant: 'a' } });
    expect((await http(broker, `/streams?token=${confined}`)).json.streams).toEqual([
      { name: 'vans', fences: 0 },
    ]);
    expect((await http(broker, '/streams')).status).toBe(401);
    expect((await http(broker, '/streams?filter=x', all)).status).toBe(400);
  });
});

describe('/values/NAME', () => {
  it('answers each kind of query', async () => {
    const broker = await fleet();
    const ask = async (parameters) => (await http(broker, values(parameters))).json;
    expect(await ask({})).toEqual({ events: vans, partial: false });
    expect((await ask({ filter: 'x > 2' })).events).toEqual(vans.slice(2));
    expect((await ask({ filter: '{"x":[1,2]}', fields: 'x' })).events).toEqual([{ x: 1 }, { x: 2 }]);
    expect(await ask({ count: 'true' })).toEqual({ events: [], partial: false, count: 4 });
    const { events, next } = await ask({ limit: '3' });
    expect([...events, ...(await ask({ limit: '3', after: next })).events]).toEqual(vans);
    expect(await ask({ nearest: '{"to":{"x":5},"k":1}' })).toMatchObject({
      events: [vans[3]],
      distances: [1],
    });
    expect((await ask({ skyline: '{"x":"min"}' })).events).toEqual([vans[0]]);
    expect((await ask({ aggregate: '{"by":{"x":10}}' })).events).toEqual([{ cell: { x: 0 }, count: 4 }]);
    expect((await ask({ filter: 'y > 2' })).warnings).toMatchObject([{ code: 'unknown_attribute' }]);
  });

  it('gives a value as it was published', async () => {
    const broker = await serve();
    const body = '{"id":"é","n":9007199254740993,"x":1.50}';
    await http(broker, '/streams/s?key=id', { body });
    expect((await http(broker, '/values/s')).text).toBe(`{"events":[${body}],"partial":false}\n`);
  });

  it('deletes by keys, and by a filter', async () => {
    const broker = await fleet();
    const remove = async (parameters) => (await http(broker, values(parameters), { method: 'DELETE' })).json;
    expect(
      await remove([
        ['key', 'van 1'],
        ['key', 'van 9'],
      ]),
    ).toEqual({ deleted: ['van 1', 'van 9'] });
    expect(await remove({ filter: 'x > 2' })).toEqual({ count: 2 });
    expect((await http(broker, '/values/vans')).json.events).toEqual([vans[1]]);
  });

  it.each([
    ['DELETE', '', /either/],
    ['DELETE', 'key=van+1&filter=x>0', /either/],
    ['DELETE', 'filter=', /empty/],
    ['DELETE', 'filter=x>0&filter=x<2', /given once/],
    ['DELETE', 'keys=van+1', /Did you mean "key"/],
    ['GET', 'nearest=x', /"nearest" must be JSON/],
    ['GET', 'limit=0', /limit/],
  ])('refuses %s with %j, and deletes nothing', async (method, parameters, message) => {
    const broker = await fleet();
    expect(await http(broker, `/values/vans?${parameters}`, { method })).toMatchObject({
      status: 400,
      json: { message: expect.stringMatching(message) },
    });
    expect(broker.status().gauges.keys).toBe(4);
  });

  it("keeps to a token's rights and filter", async () => {
    const broker = await fleet({ jwtSecret }, { token: await token({ publish: ['vans'] }) });
    const reader = await token({ subscribe: ['vans'], filter: { tenant: 'a' } });
    const writer = await token({ publish: ['vans'], filter: { tenant: 'a' } });
    expect((await http(broker, '/values/vans')).status).toBe(401);
    expect((await http(broker, '/values/vans', { token: reader })).json.events).toEqual(vans.slice(0, 2));
    const remove = (path: string, given: string) => http(broker, path, { method: 'DELETE', token: given });
    expect((await remove(values({ key: 'van 1' }), reader)).status).toBe(403);
    expect((await remove(values({ key: 'van 3' }), writer)).status).toBe(403);
    expect((await remove(values({ filter: '{}' }), writer)).json).toEqual({ count: 2 });
    expect(broker.status().gauges.keys).toBe(2);
  });

  it('counts an answer that its client does not read', async () => {
    const broker = await serve();
    const large = Array.from({ length: 15 }, (_, id) => ({ id, pad: 'x'.repeat(500_000) }));
    await http(broker, '/streams/s?key=id', { body: JSON.stringify(large) });
    const [response] = await once(
      get({ host: '127.0.0.1', port: broker.port, path: '/values/s' }),
      'response',
    );
    defer(() => response.destroy());
    await until(() => broker.status().memory.queues > 7_000_000);
    expect(JSON.parse(Buffer.concat(await response.toArray()).toString()).events).toHaveLength(15);
    await until(() => broker.status().memory.queues === 0);
  });
});
