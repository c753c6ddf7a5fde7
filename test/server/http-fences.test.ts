import { expect, it } from 'vitest';
import { http, jwtSecret, Raw, serve, token } from './harness.js';

const put = (broker, path, body, rest = {}) => http(broker, path, { method: 'PUT', body, ...rest });

it('stores, lists in pages and removes fences, with warnings', async () => {
  const broker = await serve();
  const stored = await put(
    broker,
    '/fences/a%2Fb?name=one',
    '{"filter":"x > 1","to":"v","meta":{"n":9007199254740993},"dwel":5}',
  );
  expect(stored).toMatchObject({
    status: 200,
    json: { stored: 'one', warnings: [{ code: 'unknown_field' }] },
  });
  await put(broker, '/fences/a%2Fb?name=two', '{"filter":"x > 2","to":"v"}');
  expect((await http(broker, '/fences/a%2Fb')).text).toContain('"meta":{"n":9007199254740993}');

  const first = (await http(broker, '/fences/a%2Fb?limit=1')).json;
  const second = (await http(broker, `/fences/a%2Fb?after=${encodeURIComponent(first.next)}`)).json;
  expect([...first.fences, ...second.fences].map(({ name }) => name).sort()).toEqual(['one', 'two']);

  expect((await http(broker, '/fences/a%2Fb?name=one', { method: 'DELETE' })).json).toEqual({
    removed: 'one',
  });
  expect((await http(broker, '/fences/a%2Fb')).json).toMatchObject({
    fences: [{ name: 'two' }],
    partial: false,
  });
});

it('refuses what is malformed, and names the cause', async () => {
  const broker = await serve();
  const cases = [
    ['/fences/s', '{"to":"v"}', /"name" must be given/],
    ['/fences/s?nam=a', '{"to":"v"}', /Did you mean "name"/],
    ['/fences/s?name=a', '{"to":', /not JSON/],
    ['/fences/s?name=a', '[]', /not a fence/],
    ['/fences/s?name=a', '{"name":"b","to":"v"}', /another "name"/],
    ['/fences/s?name=a', '{"filter":{"x":{"gt":1},"x":{"lt":5}},"to":"v"}', /"x".*twice/],
    ['/fences/s?name=a', '{"filter":"x >","to":"v"}', /column/],
  ];
  for (const [path, body, message] of cases)
    expect(await put(broker, path, body)).toMatchObject({
      status: 400,
      json: { message: expect.stringMatching(message) },
    });
  expect(await http(broker, '/fences/s', { body: '{}' })).toMatchObject({
    status: 405,
    headers: { allow: 'GET, PUT, DELETE' },
  });
  expect((await http(broker, '/fences/s')).json.fences).toEqual([]);
});

it('holds a request to its token', async () => {
  const broker = await serve({ jwtSecret });
  const tokens = [
    undefined,
    await token({ subscribe: ['other'] }),
    await token({ subscribe: ['*'], publish: ['*'] }),
  ];
  for (const [method, path] of [
    ['PUT', '/fences/s?name=a'],
    ['GET', '/fences/s'],
    ['DELETE', '/fences/s?name=a'],
  ]) {
    const body = method === 'PUT' ? '{"filter":"x > 1","to":"v"}' : undefined;
    const answers = await Promise.all(tokens.map((token) => http(broker, path, { method, body, token })));
    expect(answers.map(({ status }) => status)).toEqual([401, 403, 200]);
  }
});

it('takes "order" and "merge" with a POST', async () => {
  const broker = await serve();
  const body = '{"id":"a","t":5,"x":1}\n{"id":"a","t":6,"y":2}\n{"id":"a","t":4,"x":9}';
  expect((await http(broker, '/streams/s?key=id&order=t&merge=true', { body })).json).toMatchObject({
    published: 3,
  });
  const { events } = await (await Raw.open(broker.url)).ask({ op: 'query', stream: 's' });
  expect(events).toEqual([{ id: 'a', t: 6, x: 1, y: 2 }]);
  expect((await http(broker, '/streams/s?key=id&merge=yes', { body })).json.message).toMatch(/true or false/);
});
