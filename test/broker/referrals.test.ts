import { describe, expect, it, vi } from 'vitest';
import type { Settings } from '../sim/cluster.js';
import { scene, upTo } from '../sim/scene.js';

/** Events a second, published or delivered, that fill a broker. */
const CAPACITY = 100;

/** Brokers whose load follows their clients' events, with `extra` on top. */
async function loadedMesh(settings: Settings[]) {
  const { cluster, ...rest } = await scene(0);
  const extra = settings.map(() => 0);
  const members = settings.map((own, i) => {
    let last = { events: 0, at: cluster.clock.now() };
    const measureLoad = () => {
      if (cluster.members[i] === undefined) return 0;
      const { published, delivered } = cluster.members[i].broker.context.counters;
      const earlier = last;
      last = { events: published + delivered, at: cluster.clock.now() };
      const rate = (1000 * (last.events - earlier.events)) / (last.at - earlier.at);
      return Math.min(1, rate / CAPACITY + extra[i]);
    };
    return cluster.add({ settings: { ...own, measureLoad } });
  });
  await cluster.settle();
  const senders: (() => void)[] = [];
  /** A client that publishes so many tens of events a second. */
  const publisher = (on: number, tens: number, options = {}, how = {}) => {
    const { client, host } = rest.connect(members[on], options);
    const stream = `p${senders.length}`;
    senders.push(() =>
      client.publish(
        stream,
        upTo(tens).map((n) => ({ n })),
        how,
      ),
    );
    return Object.assign(client, { host });
  };
  const run = async (seconds: number) => {
    for (const _ of upTo(10 * seconds)) {
      for (const send of senders) send();
      await cluster.run(100);
    }
  };
  const spread = () => members.map(({ broker }) => broker.status().gauges.connections);
  /** A client that only notes what the broker tells it. */
  const watch = (on: number) => {
    const heard = [];
    const socket = cluster.socketsOf(cluster.network.host('watcher'))(members[on].url, undefined, {
      open: () => socket.send('{"op":"hello"}'),
      frame: (text) => heard.push(...[JSON.parse(text as string)].flat().filter(({ op }) => op !== 'beat')),
      closed() {},
    });
    return heard;
  };
  return { ...rest, cluster, members, extra, senders, publisher, run, spread, watch };
}

describe('an overloaded broker', () => {
  it('refers busy clients until it has room, and then nobody moves', async () => {
    const { cluster, members, connect, publisher, run, spread } = await loadedMesh([{}, {}, {}]);
    const idle = upTo(10).map(() => connect(members[0]).client);
    for (const _ of upTo(14)) publisher(0, 1);
    await run(6);
    expect([cluster.total('referred'), members[0].broker.status().load > 0.85]).toEqual([0, true]);
    await run(5);
    expect(cluster.total('referred')).toBe(4);
    await run(30);
    const settled = [spread(), cluster.total('referred')];
    expect(members.filter(({ broker }) => broker.status().load > 0.85)).toEqual([]);
    expect(cluster.total('referred')).toBe(24 - spread()[0]);
    await run(60);
    expect([spread(), cluster.total('referred')]).toEqual(settled);
    expect(idle.filter(({ url }) => url !== members[0].url)).toEqual([]);
  });

  it('refers the busiest first, within its zone', async () => {
    const zones = ['a', 'b', 'b', 'b', 'a'].map((zone) => ({ zone }));
    const { members, publisher, run } = await loadedMesh(zones);
    const clients = [1, 2, 4, 1, 2].map((tens) => publisher(0, tens));
    await run(20);
    expect(clients.map(({ url }) => url)).toEqual([0, 0, 4, 0, 0].map((i) => members[i].url));
  });

  it('keeps a client that alone fills it', async () => {
    const { cluster, publisher, run } = await loadedMesh([{}, {}]);
    publisher(0, 12);
    await run(30);
    expect(cluster.total('referred')).toBe(0);
  });

  it('keeps clients that cause no load, however many', async () => {
    const { cluster, members, connect, extra, run } = await loadedMesh([{}, {}]);
    for (const _ of upTo(20)) connect(members[0]).client.subscribe('quiet');
    extra[0] = 1;
    await run(30);
    expect(cluster.total('referred')).toBe(0);
  });

  it('does not fill a broker together with others', async () => {
    const { publisher, run, spread } = await loadedMesh([{}, {}, {}, {}]);
    for (const on of [0, 0, 1, 1, 2, 2]) publisher(on, 5);
    await run(30);
    expect(spread()[3]).toBe(1);
  });

  it.each([
    ['it has referrals off', [{ limits: { referAbove: 0 } }, {}], {}, {}],
    ['the other has referrals off', [{}, { limits: { referAbove: 0 } }], {}, {}],
    ['the other is a worker', [{}, { sharedAddress: true }], {}, {}],
    ['its clients do not discover', [{}, {}], { discover: false }, {}],
    ['its clients publish with a radius', [{}, {}], {}, { radius: 1 }],
  ])('refers nobody if %s', async (_, settings, options, how) => {
    const { cluster, members, publisher, run } = await loadedMesh(settings);
    for (const _ of upTo(3)) publisher(0, 4, options, how);
    await run(20);
    expect([cluster.total('referred'), members[0].broker.status().load]).toEqual([0, 1]);
  });

  it('keeps subscribers that have been sent an event with a radius', async () => {
    const { cluster, members, connect, publisher, run } = await loadedMesh([{}, {}]);
    for (const _ of upTo(3)) connect(members[0]).client.subscribe('p0', {}, () => {});
    publisher(0, 3, {}, { radius: 1 });
    await run(20);
    expect([cluster.total('referred'), members[0].broker.status().load]).toEqual([0, 1]);
  });

  it('goes on serving clients that cannot reach the other, and asks them ever less often', async () => {
    const { cluster, members, publisher, run, spread } = await loadedMesh([{}, {}]);
    cluster.network.bar((from, to) => from.name === 'client' && to === members[1].host);
    const states = [];
    const clients = upTo(2).map(() => publisher(0, 5, { onState: (state) => states.push(state) }));
    await run(80);
    await cluster.outcome(Promise.all(clients.map((client) => client.flush())));
    expect([spread()[0], cluster.total('published'), cluster.total('referred')]).toEqual([2, 8000, 4]);
    expect(states).toEqual(['connected', 'connected']);
  });
});

it('a move loses, repeats and reorders nothing, for publishers, subscriptions and views', async () => {
  const { cluster, members, connect, listen, extra, senders, run } = await loadedMesh([{}, {}, {}]);
  const [gaps, changes, moves] = [[], [], []];
  const onState = (state, { cause }) => cause && moves.push(`${state} ${cause}`);
  const [plain, keyed, viewer] = upTo(3).map(() => connect(members[0], { onState }).client);
  const [mover, bystander] = [await listen(members[0]), await listen(members[1], {}, { discover: false })];
  const onChange = (change, { n }) => changes.push(`${change} ${n}`);
  await cluster.outcome(viewer.track('v', {}, { onChange, onGap: (gap) => gaps.push(gap) }));
  let n = 0;
  senders.push(() => {
    plain.publish('s', { n });
    keyed.publish('v', { id: 'k', n: n++ }, { key: 'id' });
  });
  extra[0] = 1;
  await run(30);
  await cluster.run(1000);
  const stayed = [plain, keyed, viewer, mover.client].filter(({ url }) => url === members[0].url);
  // The last is taken to cause all of the load that remains.
  expect(stayed.length).toBeLessThan(2);
  expect(new Set(moves)).toEqual(new Set(['connected referred']));
  expect([mover.got, bystander.got]).toEqual([upTo(n), upTo(n)]);
  expect(changes).toEqual(upTo(n).map((i) => `${i === 0 ? 'enter' : 'move'} ${i}`));
  expect([gaps, mover.gaps, bystander.gaps, cluster.total('published')]).toEqual([[], [], [], 2 * n]);
});

describe('load', () => {
  it('is reported to linked brokers only when it has changed by a tenth', async () => {
    const { members, extra, run } = await loadedMesh([{}, {}, {}]);
    await run(5);
    const send = vi.spyOn(members[0].broker.context.mesh, 'send');
    const reports = () => send.mock.calls.filter(([, { t }]) => t === 'load').length;
    extra[0] = 0.09;
    await run(20);
    expect(reports()).toBe(0);
    extra[0] = 0.15;
    await run(20);
    expect(reports()).toBe(2);
  });

  it('is told to clients at most twice a minute', async () => {
    const { members, extra, run, watch } = await loadedMesh([{}, {}]);
    const heard = watch(0);
    for (const i of upTo(12)) {
      extra[1] = i % 2;
      await run(5);
    }
    expect(heard[1]).toEqual({ op: 'peers', urls: [members[1].url], busy: [members[1].url] });
    expect(heard.length).toBeLessThanOrEqual(3);
  });
});

describe('the brokers that clients are told of', () => {
  it('are bounded, and include another zone', async () => {
    const settings = upTo(19).map((i) => ({ zone: i === 18 ? 'b' : 'a', limits: { shortcuts: 0 } }));
    const { members, run, watch } = await loadedMesh(settings);
    await run(3);
    const heard = upTo(18).map(watch);
    await run(1);
    for (const [{ urls }] of heard) {
      expect([12, 13]).toContain(urls.length);
      expect(urls).toContain(members[18].url);
    }
  });

  it("share a draining broker's clients, if they have room", async () => {
    const { cluster, members, connect, extra, run, spread } = await loadedMesh(upTo(6).map(() => ({})));
    for (const _ of upTo(60)) connect(members[0]);
    extra[1] = 1;
    await run(6);
    extra[2] = 1;
    await run(6);
    cluster.drain(members[0]);
    await run(5);
    expect(spread().slice(0, 3)).toEqual([0, 0, 0]);
    expect(Math.min(...spread().slice(3))).toBeGreaterThan(10);
  });
});
