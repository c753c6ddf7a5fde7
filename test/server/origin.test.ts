import { describe, expect, it } from 'vitest';
import { pageCookie } from '../../src/protocol/page-cookie.js';
import { OriginPolicy } from '../../src/server/origin.js';
import { http, Raw, serve } from './harness.js';

const local = { host: '127.0.0.1', origins: [], open: true };
const listed = { ...local, origins: ['https://app.test'] };
const insecure = { ...local, host: '0.0.0.0', advertise: 'ws://broker.test:7400' };
const guarded = { ...insecure, open: false };

describe('the origin policy', () => {
  it.each([
    ['a program', local, undefined, '127.0.0.1:7400', true],
    ['its own page', local, 'http://127.0.0.1:7400', '127.0.0.1:7400', true],
    ['a page on localhost', local, 'http://localhost:5173', '127.0.0.1:7400', true],
    ['a page on IPv6 loopback', local, 'http://[::1]:5173', '[::1]:7400', true],
    ['a foreign page', local, 'https://foreign.test', '127.0.0.1:7400', false],
    ['a name that only starts like localhost', local, 'http://localhost.test', 'localhost:7400', false],
    ['a sandboxed page', local, 'null', '127.0.0.1:7400', false],
    ['a rebound name', local, 'http://foreign.test:7400', 'foreign.test:7400', false],
    ["a rebound name's GET", local, undefined, 'foreign.test:7400', false],
    ['a listed page', listed, 'https://app.test', '127.0.0.1:7400', true],
    ['a listed page on another port', listed, 'https://app.test:8443', '127.0.0.1:7400', false],
    ['a proxy under a listed name', listed, undefined, 'app.test', true],
    ['any page, with *', { ...local, origins: ['*'] }, 'https://foreign.test', 'a.test', true],
    ['its page by the advertised name', insecure, 'http://broker.test:7400', 'broker.test:7400', true],
    ['its page by address', insecure, 'http://192.0.2.1:7400', '192.0.2.1:7400', true],
    ['a rebound name on an exposed broker', insecure, 'http://foreign.test:7400', 'foreign.test:7400', false],
    ['a program that knows it by another name', insecure, undefined, 'alias.test:7400', true],
    ['localhost on an exposed broker', insecure, 'http://localhost:5173', 'broker.test:7400', false],
    ['its page by any name, if it needs tokens', guarded, 'https://alias.test', 'alias.test:443', true],
    ['a foreign page, even so', guarded, 'https://foreign.test', 'broker.test:7400', false],
  ])('decides on %s', (_name, settings, origin, host, allowed) => {
    expect(new OriginPolicy(settings).refusalReason({ origin, host }) === undefined).toBe(allowed);
  });

  const page = 'https://fleet.test';
  const byAddress = 'http://192.0.2.1:8080';
  const advertised = { ...local, advertise: 'wss://fleet.test/live' };
  it.each([
    ['a program, by the name of an upstream block', local, { host: 'live_brokers' }, true],
    ["a name with no domain but the broker's port", local, { host: 'printer:7400' }, false],
    ['a page by such a name', local, { origin: 'http://printer', host: 'printer' }, false],
    [
      'the dashboard of an open broker, by address',
      insecure,
      { origin: byAddress, cookie: pageCookie(byAddress) },
      true,
    ],
    ['a page at the advertised address', advertised, { origin: page }, true],
    ['that page without TLS', advertised, { origin: 'http://fleet.test' }, false],
    [
      'a page at the forwarded host',
      guarded,
      { origin: page, 'x-forwarded-host': 'fleet.test, inner' },
      true,
    ],
    ['a page at another', guarded, { origin: page, 'x-forwarded-host': 'other.test' }, false],
    ['a page that the browser vouches for', guarded, { origin: page, 'sec-fetch-site': 'same-origin' }, true],
    ['a page of the same site only', guarded, { origin: page, 'sec-fetch-site': 'same-site' }, false],
    ["the dashboard's cookie", guarded, { origin: page, cookie: `a=b; ${pageCookie(page)}` }, true],
    [
      'that cookie from another page',
      guarded,
      { origin: 'https://foreign.test', cookie: pageCookie(page) },
      false,
    ],
    [
      'all three signs on an open broker, where a rebound page would have them',
      local,
      {
        origin: page,
        'x-forwarded-host': 'fleet.test',
        'sec-fetch-site': 'same-origin',
        cookie: pageCookie(page),
      },
      false,
    ],
  ])('decides behind a proxy on %s', (_name, settings, headers, allowed) => {
    const reason = new OriginPolicy(settings).refusalReason({ host: '127.0.0.1:7400', ...headers });
    expect(reason === undefined).toBe(allowed);
  });
});

describe('a broker', () => {
  it('lets a foreign page neither connect, publish nor read its status', async () => {
    const broker = await serve();
    const headers = { origin: 'https://foreign.test' };
    await expect(Raw.open(broker.url, { headers })).rejects.toThrow('403');
    const post = await http(broker, '/streams/s', { headers, body: '{}' });
    expect([post.status, post.json.code, post.headers['access-control-allow-origin']]).toEqual([
      403,
      'forbidden',
      undefined,
    ]);
    expect((await http(broker, '/status', { headers: { host: 'foreign.test' } })).status).toBe(403);
    expect((await http(broker, '/healthz', { headers: { host: 'foreign.test' } })).status).toBe(200);
    expect(broker.status().counters.published).toBe(0);
    expect((await http(broker, '/metrics')).text).toContain(
      'rangecast_sockets_refused_total{reason="origin"} 3',
    );
  });

  it('lets a listed page connect and publish, but no page link as a broker', async () => {
    const broker = await serve({ origins: ['https://app.test'] });
    const headers = { origin: 'https://app.test' };
    expect(await (await Raw.open(broker.url, { headers })).ask({ op: 'hello' })).toMatchObject({
      op: 'welcome',
    });
    const preflight = await http(broker, '/streams/s', { headers, method: 'OPTIONS' });
    expect(preflight.headers).toMatchObject({
      'access-control-allow-origin': 'https://app.test',
      'access-control-allow-headers': 'authorization, content-type, idempotency-key, last-event-id',
    });
    expect((await http(broker, '/streams/s', { headers, body: '{}' })).status).toBe(200);
    await expect(Raw.open(`${broker.url}/mesh`, { headers })).rejects.toThrow('403');
  });
});
