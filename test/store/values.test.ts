import { describe, expect, it } from 'vitest';
import { Store } from '../../src/store/store.js';
import { plain, WIDE_CHAIN } from '../sim/plain-client.js';
import { chain, scene, upTo } from '../sim/scene.js';
import { VirtualClock } from '../sim/virtual-clock.js';

const KEYED = { key: 'n' };

describe('current values', () => {
  it('are kept three times, and follow their owners through joins, leaves and crashes', async () => {
    const { cluster, members, connect, speak } = await scene(4);
    const count = async () =>
      cluster.outcome(connect(cluster.live[0]).client.query('s', undefined, { count: true }));
    await speak(members[0]).say(upTo(3000), {}, KEYED);
    await cluster.grow(8);
    expect(await count()).toMatchObject({ count: 3000, partial: false });
    for (const member of members) {
      await cluster.run(1000, 250);
      if (member === members[1]) cluster.drain(member);
      else cluster.crash(member);
      await cluster.settle();
      expect(await count()).toMatchObject({ count: 3000, partial: false });
    }
    await cluster.run(60_000, 250);
    expect(cluster.live.reduce((sum, { broker }) => sum + broker.status().gauges.keys, 0)).toBe(9000);
  });

  it('are all in an answer that is asked for the moment that the only link to some has gone', async () => {
    const { cluster, members, speak } = await scene(WIDE_CHAIN);
    await speak(members[0]).say(upTo(300), {}, KEYED);
    const asker = plain(members[2]);
    cluster.crash(members[1]);
    for (const id of upTo(300)) {
      asker.send({ op: 'query', id, count: true });
      await cluster.run(1);
    }
    await cluster.until(() => asker.got.length === 300);
    expect(new Set(asker.got.filter(({ partial }) => !partial).map(({ count }) => count))).toEqual(
      new Set([300]),
    );
  });

  it('give a partial answer during a split, and one value for each key after it', async () => {
    const { cluster, members, speak } = await scene(chain(6).map(([x]) => [x * 6 - 150, 0]));
    const [west, east] = [speak(members[0]), speak(members[5])];
    await west.say(upTo(200), { v: 'old' }, KEYED);
    const view = await cluster.outcome(west.client.track<{ v: string }>('s', undefined, { onGap() {} }));
    cluster.network.partition([...members.slice(0, 3).map(({ host }) => host), west.host]);
    await cluster.run(8000, 250);
    await west.say(upTo(150), { v: 'west' }, KEYED);
    await east.say(upTo(50, 50), { v: 'east' }, KEYED);
    await cluster.outcome(east.client.delete('s', upTo(50, 100)));
    expect((await cluster.outcome(west.client.query('s'))).partial).toBe(true);
    cluster.network.heal();
    await cluster.run(30_000, 250);
    const expected = [...upTo(100), ...upTo(50, 150)].map((n) => ({
      n,
      v: n < 50 ? 'west' : n < 100 ? 'east' : 'old',
    }));
    const byNumber = (events: Iterable<unknown>) =>
      [...(events as { n: number }[])].sort((a, b) => a.n - b.n);
    const { events, partial } = await cluster.outcome(east.client.query('s'));
    expect([byNumber(events), byNumber(view.values()), partial]).toEqual([expected, expected, false]);
  });

  it('are refused past the memory limit, which still lets keys change and go', async () => {
    const { cluster, members, speak } = await scene(1, { limits: { valueBytes: 40_000 } });
    const { say, client } = speak(members[0], { onError() {} });
    await say(upTo(100), { v: 1 }, KEYED);
    await expect(say(upTo(100, 100), { v: 1 }, KEYED)).rejects.toMatchObject({ code: 'store_full' });
    await say(upTo(100), { v: 2 }, KEYED);
    await cluster.outcome(client.delete('s', [0]));
    expect((await cluster.outcome(client.query('s', { v: 2 }, { count: true }))).count).toBe(99);
    expect(members[0].broker.status().gauges.keys).toBe(99);
  });

  it('can be tracked and queried by a geofence across the 180th meridian', async () => {
    const { cluster, members, connect, speak } = await scene(5);
    const { client } = speak(members[0]);
    const ships = [179.5, -179.5, 175, -175].map((lon, n) => ({ n, lon, lat: 0 }));
    await cluster.outcome(client.publish('s', ships, KEYED));
    const reader = connect(members[4]).client;
    const ring = [
      [179, -1],
      [-179, -1],
      [-179, 1],
      [179, 1],
      [179, -1],
    ];
    for (const $within of [
      { circle: [180, 0], metres: 100_000 },
      { polygon: { type: 'Polygon', coordinates: [ring] } },
    ]) {
      const view = await cluster.outcome(reader.track('s', { $within }));
      const { events } = await cluster.outcome(reader.query('s', { $within }));
      expect([[...view.keys()].sort(), events]).toEqual([['0', '1'], ships.slice(0, 2)]);
    }
  });

  it("settle on a publisher's later write, even if the earlier one was held up and got a higher version", () => {
    const common = { expires: 0, publisher: 'p', source: '', seq: 0 };
    const later = { ...common, text: '"later"', number: 2, version: 5 };
    const heldUp = { ...common, text: '"earlier"', number: 1, version: 9 };
    const outcomes = [
      [later, heldUp],
      [heldUp, later],
    ].map((values) => {
      const store = new Store(new VirtualClock());
      for (const value of values) store.merge('s', 'k', value);
      const { text, version } = store.table('s').items.get('k') ?? {};
      return { text, version };
    });
    expect(outcomes).toEqual([
      { text: '"later"', version: 11 },
      { text: '"later"', version: 11 },
    ]);
  });
});
