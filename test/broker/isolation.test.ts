/** What one client sends, however odd or large, does not harm the others. */

import { describe, expect, it } from 'vitest';
import { OPEN_GRANT } from '../../src/broker/grant.js';
import { confinedTo, cursorAt, keyOf, plain } from '../sim/plain-client.js';
import { scene, upTo } from '../sim/scene.js';

describe('a cursor', () => {
  it('cannot read a source of another stream', async () => {
    const { cluster, members } = await scene(2);
    const writer = plain(members[0]);
    writer.send({ op: 'hello' }, { op: 'pub', id: 1, stream: 'private', events: [{ n: 1 }, { n: 2 }] });
    await cluster.run(500);
    const [source] = writer.of('ok')[0].position;
    const reader = plain(members[1]);
    reader.send({ op: 'sub', id: 1, cursor: cursorAt(cluster.clock.now(), { sources: { [source]: 1 } }) });
    await cluster.run(1000);
    cluster.drain(members[0]);
    await cluster.run(3000);
    expect([reader.of('ok').length, reader.events()]).toEqual([1, []]);
  });

  it("leaves nothing in other clients' cursors", async () => {
    const { cluster, members, listen } = await scene(1);
    const { subscription } = await listen(members[0]);
    const size = subscription.cursor.length;
    const closed = upTo(100).map((i) => `x${i}`);
    plain(members[0]).send({ op: 'sub', id: 1, cursor: cursorAt(cluster.clock.now(), { closed }) });
    await cluster.run(6000, 250);
    const resumed = await listen(members[0], undefined, { cursor: subscription.cursor });
    await cluster.run(70_000, 250);
    expect([subscription.cursor.length, resumed.gaps]).toEqual([size, []]);
  });

  it('is refused if it lists more open sources than a mesh has', async () => {
    const { cluster, members } = await scene(1);
    const client = plain(members[0]);
    const sources = Object.fromEntries(upTo(20_001).map((i) => [`x${i}`, 1]));
    client.send({ op: 'sub', id: 1, cursor: cursorAt(cluster.clock.now(), { sources }) });
    await cluster.run(100);
    expect(client.got).toMatchObject([{ code: 'bad_cursor' }]);
  });
});

it('refuses to resume several subscriptions in a default group that has begun', async () => {
  const { cluster, members } = await scene(1);
  const client = plain(members[0]);
  client.send({ op: 'sub', id: 1 }, { op: 'sub', id: 2, since: cluster.clock.now(), more: true });
  await cluster.run(100);
  expect(client.of('error')).toMatchObject([{ id: 2, code: 'bad_cursor' }]);
});

it('takes a resend once across deletions, and refuses numbers that it has passed over', async () => {
  const { cluster, members } = await scene(1);
  const [reader, writer] = [plain(members[0]), plain(members[0])];
  const pub = (first: number) => ({ op: 'pub', id: first, first, events: [{ first }] });
  reader.send({ op: 'sub', id: 1 });
  writer.send({ op: 'hello', publisher: 'p' }, pub(1), { op: 'del', first: 2, keys: ['k'] }, pub(3), pub(5));
  writer.send(pub(1), pub(3), pub(4), pub(5));
  await cluster.run(500);
  expect(reader.events()).toEqual([{ first: 1 }, { first: 3 }, { first: 5 }]);
  expect(writer.of('error')).toMatchObject([{ id: 4, code: 'bad_message' }]);
});

it('forgets a publisher once its connection and its events have gone', async () => {
  const { cluster, members, speak } = await scene(1);
  const [leaver, stayer] = [speak(members[0]), speak(members[0])];
  for (const { say } of [leaver, stayer]) await say([1]);
  await cluster.outcome(leaver.client.close());
  const remembered = () => Reflect.get(members[0].broker.services.producers, 'producers').young.size;
  await cluster.run(100_000, 1000);
  expect(remembered()).toBe(2);
  await cluster.run(30_000, 1000);
  expect(remembered()).toBe(1);
});

describe('a publisher that names a position', () => {
  it('holds up nobody with one that does not exist', async () => {
    const { cluster, members, listen } = await scene(2);
    const { got, gaps } = await listen(members[1]);
    const first = plain(members[0]);
    first.send({ op: 'hello' }, { op: 'pub', id: 1, events: [{ n: 1 }] });
    await cluster.run(500);
    const { position } = first.of('ok')[0];
    plain(members[1]).send({ op: 'pub', after: [position[0], 1e12], events: [{ n: 2 }] });
    plain(members[1]).send({ op: 'pub', after: position, events: [{ n: 3 }] });
    await cluster.run(2000);
    expect({ got, gaps }).toEqual({ got: [1, 2, 3], gaps: [] });
  });

  it('opens a bounded number of sources however often it moves, and keeps its order', async () => {
    const { cluster, members, listen } = await scene(2);
    const { got } = await listen(members[0]);
    let after: unknown;
    for (const n of upTo(60)) {
      const client = plain(members[n % 2]);
      client.send({ op: 'hello' }, { op: 'pub', id: n, after, events: [{ n }] });
      await cluster.until(() => client.of('ok').length > 0);
      after = client.of('ok')[0].position;
    }
    await cluster.run(1000);
    expect([got, members[0].broker.status().gauges.sources]).toEqual([upTo(60), 17]);
  });
});

it.each([
  ['confinement', (n: number) => confinedTo({ n })],
  ['holder', (n: number) => ({ ...OPEN_GRANT, holder: `user ${n}` })],
])('tells publishers of one name apart by the %s of their tokens', async (_name, grantFor) => {
  const { cluster, members, listen } = await scene(1);
  const { got } = await listen(members[0]);
  for (const n of [1, 2])
    plain(members[0], grantFor(n)).send(
      { op: 'hello', publisher: 'sensor' },
      { op: 'pub', first: 1, events: [{ n }] },
    );
  await cluster.run(200);
  expect(got).toEqual([1, 2]);
});

describe('a small request that would grow past the limit of a link', () => {
  it('is copied once when it updates one key again and again', async () => {
    const { cluster, members } = await scene(2);
    const client = plain(members[0]);
    for (const k of members.map(keyOf))
      client.put(1, [...upTo(2000).map((n) => ({ k, n })), { k, note: 'x'.repeat(20_000) }]);
    await cluster.run(3000);
    expect(client.got.map(({ op }) => op)).toEqual(['ok', 'ok']);
  });

  it('goes in several rounds when its token has a large fence', async () => {
    const { cluster, members } = await scene(2);
    const ring = upTo(800).map((i) => [10 * Math.cos(i / 127.4), 10 * Math.sin(i / 127.4)]);
    const client = plain(
      members[0],
      confinedTo({ $within: { polygon: { type: 'Polygon', coordinates: [ring] } } }),
    );
    const k = keyOf(members[1]);
    for (const id of upTo(2500)) client.put(id, [{ k, lon: 0, lat: 0 }]);
    await cluster.until(() => client.got.length === 2500);
    expect(client.of('error')).toEqual([]);
  });

  it('is refused when it is a filter that multiplies out', async () => {
    const { cluster, members } = await scene(2);
    const ranges = upTo(20).map((i) => `${String(i).padStart(200, 'x')} > 0`);
    const bands = (name: string) => upTo(30).map((i) => `${name} between ${2 * i} and ${2 * i + 1}`);
    const filter = `${ranges.join(' and ')} and (${bands('x').join(' or ')}) and (${bands('y').join(' or ')})`;
    const client = plain(members[0]);
    client.send({ op: 'sub', id: 1, track: true, filter }, { op: 'query', id: 2, filter });
    await cluster.run(100);
    expect(client.got.map(({ code }) => code)).toEqual(['too_large', 'too_large']);
  });
});

describe('views', () => {
  it('that together exceed what a connection may have waiting all come back after a reconnect', async () => {
    const limits = { pendingBytes: 1_000_000 };
    const { cluster, members, connect } = await scene(1, { limits }, { bytesPerSecond: 5e6 });
    const writer = plain(members[0]);
    writer.put(
      1,
      upTo(400).map((k) => ({ k, pad: 'x'.repeat(1000) })),
    );
    const { client, host } = connect(members[0]);
    const views = await cluster.outcome(Promise.all(upTo(12).map(() => client.track('s'))));
    cluster.network.dropConnections(host);
    writer.put(2, [{ k: 'fresh' }]);
    await cluster.run(5000);
    expect([cluster.total('slowClosed'), views.map(({ size }) => size)]).toEqual([0, views.map(() => 401)]);
  });

  it("share the broker's limit of tracked keys, and give their share back", async () => {
    const { cluster, members } = await scene(1, { limits: { allTrackedKeys: 25 } });
    const client = plain(members[0]);
    client.put(
      0,
      upTo(10).map((k) => ({ k })),
    );
    for (const message of [1, 2, 3]
      .map((id) => ({ op: 'sub', id, track: true }))
      .concat({ op: 'unsub', id: 1 }, { op: 'sub', id: 4, track: true })) {
      await cluster.run(100);
      client.send(message);
    }
    await cluster.run(100);
    expect([client.of('error'), client.of('ok').at(-1)]).toMatchObject([
      [{ id: 3, code: 'too_many' }],
      { id: 4 },
    ]);
  });
});
