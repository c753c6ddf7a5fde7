/** Which clients are behind, over real sockets. */

import { expect, it } from 'vitest';
import { LagMeter } from '../../src/broker/lag-meter.js';
import { http, jwtSecret, meshSecret, Raw, serve, token, until } from './harness.js';

const timers = { clientBeat: 100, repair: 20 };

it('lists a client that has stopped reading first, though the kernel has all its output', async () => {
  const broker = await serve({ jwtSecret, meshSecret, timers });
  const open = async (subject: string) => {
    const client = await Raw.open(broker.url, {
      token: await token({ subject, subscribe: ['*'], publish: ['*'] }),
    });
    await client.ask({ op: 'sub', stream: 's' });
    return client;
  };
  const [writer] = await Promise.all(Array.from({ length: 24 }, (_, i) => open(`reader-${i}`)));
  const stalled = await open('stalled');
  stalled.ws.pause();
  await writer.ask({ op: 'pub', stream: 's', events: [{ n: 1 }] });
  await until(() => broker.status().clients.worst[0].lag >= 1000 && broker.status().clients.lagging === 1);

  const monitor = { token: await token({ monitor: true }) };
  const { count, worst } = (await http(broker, '/status', monitor)).json.clients;
  expect([count, worst.length]).toEqual([25, 20]);
  expect(worst[0]).toMatchObject({
    broker: broker.status().id,
    holder: 'stalled',
    address: `127.0.0.1:${stalled.ws._socket.localPort}`,
    subscriptions: 1,
    streams: ['s'],
    pendingBytes: 0,
    replaying: false,
  });
  const lags = worst.map(({ lag }) => lag);
  expect(lags).toEqual(lags.toSorted((a, b) => b - a));
  const { text } = await http(broker, '/metrics', monitor);
  expect(text).toMatch(/^rangecast_lagging_clients 1$/m);
  expect(text).toMatch(/^rangecast_client_lag_seconds [1-9]/m);
  expect(text).not.toContain('stalled');
  const tenant = { token: await token({ subscribe: ['*'] }) };
  for (const path of ['/status', '/survey'])
    expect([(await http(broker, path)).status, (await http(broker, path, tenant)).status]).toEqual([
      401, 403,
    ]);

  stalled.ws.resume();
  await until(() => broker.status().clients.lagging === 0);
});

it('shows what waits in the broker and a replay, and lists 20 clients for a whole mesh', async () => {
  const first = await serve({ timers });
  const second = await serve({ timers, join: [first.url] });
  const [writer] = await Promise.all(
    [first, second].flatMap(({ url }) => Array.from({ length: 15 }, () => Raw.open(url))),
  );
  const events = Array.from({ length: 20 }, () => ({ pad: 'x'.repeat(50_000) }));
  for (let i = 0; i < 16; i++) await writer.ask({ op: 'pub', stream: 's', events });
  const late = await Raw.open(second.url);
  late.ws.pause();
  late.ws.send(JSON.stringify({ op: 'sub', id: 1, stream: 's', since: Date.now() - 50_000 }));
  await until(() => second.status().clients.worst[0].lag >= 1000);
  const reports = (await http(first, '/survey')).json.brokers.map(({ clients }) => clients);
  const listed = reports.flatMap(({ worst }) => worst);
  expect([reports.map(({ count }) => count).sort(), listed.length]).toEqual([[15, 16], 20]);
  const replaying = listed.filter((client) => client.replaying);
  expect(replaying).toMatchObject([{ broker: second.status().id }]);
  expect(replaying[0].pendingBytes).toBeGreaterThan(100_000);

  late.ws.resume();
  await until(() => late.events.length === 320 && second.status().clients.lagging === 0);
});

it('pings a client once in a period if it was sent something, and does not blame it for a pause', () => {
  let now = 0;
  const pings = [];
  const meter = new LagMeter({ now: () => now }, { blocked: false, probe: (task) => pings.push(task) });
  const tickAt = (time: number, work: number, heard = true) => {
    now = time;
    meter.tick(2000, work, heard);
    return [pings.length, meter.lag];
  };
  expect([tickAt(0, 1), tickAt(30, 2)]).toEqual([
    [1, 0],
    [1, 30],
  ]);
  pings[0]();
  expect([tickAt(1000, 2), tickAt(2000, 2), tickAt(9000, 2, false)]).toEqual([
    [1, 30],
    [2, 30],
    [2, 30],
  ]);
  pings[1]();
  expect(tickAt(20_000, 2)).toEqual([2, 30]);
});
