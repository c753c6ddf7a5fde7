/** The memory budget: what is counted, what waits, who is closed, and what is refused. */

import { describe, expect, it } from 'vitest';
import { MEMORY_USES } from '../../src/core/memory-budget.js';
import { coast, polygonOf } from '../filter/outlines.js';
import { plain } from '../sim/plain-client.js';
import { seeded } from '../sim/random.js';
import { scene, upTo } from '../sim/scene.js';

const MiB = 2 ** 20;
const memoryOf = ({ broker }) => broker.status().memory;
const totalOf = (member) => MEMORY_USES.reduce((sum, use) => sum + memoryOf(member)[use], 0);
const padded = (count, first = 0, bytes = 1000) =>
  upTo(count, first).map((k) => ({ k, pad: 'x'.repeat(bytes) }));
const codesOf = (client) => client.of('error').map(({ code }) => code);

async function single(limits, timers = {}) {
  const { cluster, members } = await scene(1, { limits, timers });
  return { cluster, member: members[0] };
}

it('gives back all that clients held, whatever they did', async () => {
  const { cluster, members } = await scene(3, {
    limits: { stepDeliveries: 50 },
    timers: { turn: 0, tombstone: 2000 },
  });
  const random = seeded(3);
  const int = (below) => Math.floor(random() * below);
  const shapes = [polygonOf(coast(500, [50, 50], 20)), polygonOf(coast(500, [40, 40], 20))];
  const filter = () =>
    [
      {},
      { lon: [int(50), 50 + int(50)] },
      { $within: { polygon: shapes[int(2)] } },
      { k: { in: upTo(200) } },
    ][int(4)];
  const clients = upTo(9).map((i) => plain(members[i % 3]));
  const most = Object.fromEntries(MEMORY_USES.map((use) => [use, 0]));
  for (const step of upTo(400)) {
    const client = clients[int(9)];
    const events = upTo(1 + int(40)).map(() => ({
      k: int(300),
      lon: int(90),
      lat: int(90),
      pad: 'é😀x'.slice(0, [1, 3, 4][int(3)]).repeat(int(900)),
    }));
    [
      () => client.send({ op: 'sub', id: int(4), filter: filter(), track: int(2) === 0 }),
      () => client.send({ op: 'unsub', id: int(4) }),
      () => client.send({ op: 'pub', id: `p${step}`, events, key: 'k', ttl: 1 + int(3) }),
      () => client.send({ op: 'pub', events }),
      () => client.send({ op: 'query', id: `q${step}`, filter: filter() }),
      () => client.send({ op: 'del', keys: [int(300)] }),
      () => (int(2) === 0 ? client.stall() : client.read()),
    ][int(7)]();
    for (const use of MEMORY_USES)
      most[use] = Math.max(most[use], ...members.map((member) => memoryOf(member)[use]));
    await cluster.run(int(20), 5);
  }
  for (const client of clients) client.close();
  await cluster.run(250_000, 1000);
  expect(MEMORY_USES.filter((use) => most[use] === 0)).toEqual([]);
  for (const member of members)
    expect(MEMORY_USES.filter((use) => use !== 'links' && memoryOf(member)[use] !== 0)).toEqual([]);
});

describe('slow readers', () => {
  it('hold up deliveries for a moment, and then the slowest are closed, while one that reads gets everything', async () => {
    const { cluster, member } = await single({ memoryBytes: 8 * MiB, logBytes: MiB });
    const [writer, reader, light, ...heavy] = upTo(7).map(() => plain(member));
    reader.send({ op: 'sub', id: 1 });
    light.send({ op: 'sub', id: 1, filter: { k: [0, 99] } });
    // Each wants a small part of its own, so they share nothing.
    heavy.forEach((client, part) => void client.send({ op: 'sub', id: 1, filter: { part } }));
    await cluster.run(10);
    for (const client of [light, ...heavy]) client.stall();
    const stalledAt = cluster.clock.now();
    let [most, waited, closedAfter] = [0, 0, undefined];
    for (const id of upTo(200)) {
      writer.send({
        op: 'pub',
        id,
        events: padded(100, 100 * id).map((event) => ({ ...event, part: event.k % 10 })),
      });
      const before = cluster.clock.now();
      await cluster.until(() => writer.of('ok').length > id, 5000, 5);
      waited = Math.max(waited, cluster.clock.now() - before);
      most = Math.max(most, totalOf(member));
      if (heavy.flatMap(codesOf).length > 0) closedAfter ??= cluster.clock.now() - stalledAt;
    }
    expect(waited).toBeGreaterThan(500);
    expect(closedAfter).toBeGreaterThanOrEqual(1000);
    expect(most).toBeLessThan(8 * MiB);
    expect(reader.events().map(({ k }) => k)).toEqual(upTo(20_000));
    const closed = heavy.filter((client) => codesOf(client).includes('slow_consumer'));
    expect(closed.length).toBeGreaterThan(0);
    expect(closed[0].of('error')[0].message).toContain('memoryBytes');
    light.read();
    await cluster.run(10);
    expect([codesOf(light), light.events().length]).toEqual([[], 100]);
  });

  it('hold up nobody again once they have read nothing for the length of a wait', async () => {
    const { cluster, member } = await single({ memoryBytes: 8 * MiB, logBytes: MiB });
    const [writer, ...stalled] = upTo(11).map(() => plain(member));
    stalled.forEach((client, part) => void client.send({ op: 'sub', id: 1, filter: { part } }));
    await cluster.run(10);
    for (const client of stalled) client.stall();
    let waited = 0;
    for (const id of upTo(100)) {
      writer.send({ op: 'pub', id, events: padded(100).map((event) => ({ ...event, part: event.k % 10 })) });
      const before = cluster.clock.now();
      await cluster.until(() => writer.of('ok').length > id, 5000, 5);
      waited = Math.max(waited, cluster.clock.now() - before);
      await cluster.run(id === 10 ? 1000 : 1);
    }
    expect(stalled.flatMap(codesOf)).toContain('slow_consumer');
    expect(waited).toBeLessThan(500);
  });

  it.each([
    ['the same id', () => 1],
    ['ids of their own', (i) => `sub-${i}`],
  ])('with %s share the events that they all wait for', async (_name, idOf) => {
    const { cluster, member } = await single({});
    const [writer, ...readers] = upTo(51).map(() => plain(member));
    readers.forEach((reader, i) => void reader.send({ op: 'sub', id: idOf(i) }));
    await cluster.run(10);
    for (const reader of readers) reader.stall();
    for (const id of upTo(25)) writer.send({ op: 'pub', id, events: padded(40, 40 * id, 5000) });
    await cluster.run(100);
    // Each of the 50 waits for 5 MB.
    expect(memoryOf(member).queues).toBeLessThan(25 * MiB);
    for (const reader of readers) reader.read();
    await cluster.run(100);
    for (const [i, reader] of readers.entries()) {
      expect(reader.events().map(({ k }) => k)).toEqual(upTo(1000));
      expect(new Set(reader.of('events').flatMap(({ subs }) => subs.flat()))).toEqual(new Set([idOf(i)]));
    }
    expect(memoryOf(member).queues).toBe(0);
  });

  it('get a snapshot at their own pace, with the changes that happen meanwhile', async () => {
    const { cluster, member } = await single({ pendingBytes: MiB, stepDeliveries: 5000 });
    const [writer, viewer] = [plain(member), plain(member)];
    writer.put(0, padded(4000));
    await cluster.run(100);
    viewer.stall();
    viewer.send({ op: 'sub', id: 1, track: true });
    await cluster.run(1000);
    writer.put(
      1,
      [0, 999, 5000].map((k) => ({ k, late: true })),
    );
    writer.send({ op: 'del', keys: [1, 998] });
    await cluster.run(1000);
    expect(viewer.of('ok')).toEqual([]);
    viewer.read();
    await cluster.until(() => viewer.of('ok').length > 0);
    const shown = new Map();
    for (const { keys, changes, events } of viewer.of('events'))
      keys.forEach((key, i) => {
        expect(shown.has(key)).toBe(changes[i] !== 'enter');
        if (changes[i] === 'exit') shown.delete(key);
        else shown.set(key, events[i]);
      });
    expect([shown.size, shown.has('1'), shown.has('998')]).toEqual([3999, false, false]);
    expect(
      [...shown.values()]
        .filter(({ late }) => late)
        .map(({ k }) => k)
        .sort(),
    ).toEqual([0, 5000, 999]);
    expect([viewer.of('gap'), viewer.of('error')]).toEqual([[], []]);
  });
});

describe('what would stay', () => {
  it('is refused by name past the budget, and fits again once there is room', async () => {
    const { cluster, member } = await single({ memoryBytes: 4 * MiB });
    const [writer, viewer] = [plain(member), plain(member)];
    for (const id of upTo(40)) writer.put(id, padded(100, 100 * id));
    await cluster.run(100);
    expect(new Set(codesOf(writer))).toEqual(new Set(['store_full']));
    expect(writer.of('error')[0].message).toContain('memoryBytes');
    viewer.send(...upTo(500).map((id) => ({ op: 'sub', id, filter: { x: [id, id + 1] } })));
    await cluster.run(100);
    expect(new Set(codesOf(viewer))).toEqual(new Set(['memory_full']));
    expect(totalOf(member)).toBeLessThan(4 * MiB);
    writer.send({ op: 'del', id: 'd', keys: upTo(1000) });
    await cluster.run(100);
    viewer.send({ op: 'sub', id: 'again' });
    await cluster.run(100);
    expect(viewer.of('ok').at(-1).id).toBe('again');
  });

  it('counts a value once for all views that have it, and refuses the view that does not fit', async () => {
    const { cluster, member } = await single({ memoryBytes: 8 * MiB });
    plain(member).put(0, padded(2000, 0, 200));
    const viewer = plain(member);
    const sizes = [];
    for (let id = 0; viewer.of('error').length === 0; id++) {
      viewer.send({ op: 'sub', id, track: true });
      await cluster.run(100);
      sizes.push(memoryOf(member).views);
    }
    expect(sizes[1] - sizes[0]).toBeLessThan(sizes[0] / 10);
    expect([codesOf(viewer), viewer.of('gap'), sizes.length > 20]).toEqual([['memory_full'], [], true]);
    expect(viewer.events()).toHaveLength(2000 * (sizes.length - 1));
  });

  it('counts a shape once for all filters that have it', async () => {
    const { cluster, member } = await single({});
    const [client, sizes] = [plain(member), []];
    for (const id of upTo(3)) {
      client.send({
        op: 'sub',
        id,
        filter: { $within: { polygon: polygonOf(coast(10_000)) }, speed: [id, null] },
      });
      await cluster.run(10);
      sizes.push(memoryOf(member).filters);
    }
    expect(sizes[2] - sizes[0]).toBeLessThan(sizes[0] / 10);
  });

  it('leaves room for a few connections, and refuses the rest', async () => {
    const { cluster, member } = await single({ memoryBytes: 4 * MiB });
    const clients = upTo(300).map(() => plain(member));
    await cluster.run(10);
    const refused = clients.filter((client) => client.of('error').length > 0);
    expect(refused.length).toBeGreaterThan(0);
    expect(refused[0].of('error')).toMatchObject([
      { code: 'too_many', message: expect.stringContaining('memoryBytes') },
    ]);
    expect(totalOf(member)).toBeLessThan(4 * MiB);
  });

  it('is refused when only a replica is full, until that has room again', async () => {
    const { cluster, members } = await scene(1);
    const small = cluster.add({ settings: { limits: { valueBytes: MiB } } });
    await cluster.settle();
    const writer = plain(members[0]);
    for (const id of upTo(300)) {
      writer.put(id, padded(10, 10 * id));
      await cluster.run(100);
    }
    expect(memoryOf(small).values).toBeLessThan(1.1 * MiB);
    writer.send({ op: 'del', id: 'd', keys: upTo(500) });
    await cluster.run(3000);
    writer.put('last', padded(10, 9000));
    await cluster.run(100);
    expect([new Set(codesOf(writer)), writer.of('ok').at(-1).id]).toEqual([new Set(['store_full']), 'last']);
  });
});

it('takes short-lived keys for ever, and still remembers deletions', async () => {
  const { cluster, members } = await scene(3, { limits: { valueBytes: MiB } });
  const [writer, viewer] = [plain(members[0]), plain(members[1])];
  writer.put('first', [{ k: 'deleted' }]);
  writer.send({ op: 'del', keys: ['deleted'] });
  await cluster.run(500);
  viewer.send({ op: 'sub', id: 1, track: true });
  for (const id of upTo(120)) {
    writer.send({ op: 'pub', id, key: 'k', ttl: 1, events: padded(100, 100 * id, 10) });
    await cluster.run(250, 50);
  }
  await cluster.run(3000);
  expect([writer.of('error'), writer.of('ok').length, viewer.of('gap')]).toEqual([[], 121, []]);
  const changes = viewer.of('events').flatMap(({ changes }) => changes);
  expect([changes.length, changes.filter((change) => change === 'exit').length]).toEqual([24_000, 12_000]);
  for (const { broker } of members)
    expect(broker.services.values.store.tables.get('s').items.has('deleted')).toBe(true);
});

it("serves another client between the steps of one publish's deliveries", async () => {
  const { cluster, member } = await single({ stepDeliveries: 100 }, { turn: 0 });
  const [writer, crowd, other] = upTo(3).map(() => plain(member));
  crowd.send(...upTo(50).map((id) => ({ op: 'sub', id })));
  await cluster.run(10);
  writer.send({ op: 'pub', id: 1, events: padded(200, 0, 1) });
  other.send({ op: 'sub', id: 1, stream: 'elsewhere' });
  let deliveredAtAnswer = -1;
  const push = other.got.push.bind(other.got);
  other.got.push = (...messages) => {
    deliveredAtAnswer = crowd.events().length;
    return push(...messages);
  };
  await cluster.run(10);
  expect([other.of('ok').length, deliveredAtAnswer < 20]).toEqual([1, true]);
  expect(crowd.events().map(({ k }) => k)).toEqual(upTo(200));
  expect(crowd.of('events').every(({ subs }) => subs.every((ids) => ids.length === 50))).toBe(true);
});
