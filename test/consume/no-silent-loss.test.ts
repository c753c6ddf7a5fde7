/** Faults under which an event must arrive or be reported, whatever the clocks say. */

import { describe, expect, it } from 'vitest';
import { keyOf, plain, WIDE_CHAIN } from '../sim/plain-client.js';
import { chain, scene, upTo } from '../sim/scene.js';

const MINUTE = 60_000;
const SHORT_MEMORY = { timers: { replayWindow: 5000, sourceMemory: MINUTE } };

/** A broker whose clocks were wrong when it started. */
function addSkewed(cluster, wallOffset, rest = {}) {
  return cluster.add({ wallOffset, elapsed: cluster.clock.now() + wallOffset, ...rest });
}

describe('the time of day', () => {
  it.each([5000, 10 * MINUTE, -10 * MINUTE])(
    'takes nothing from a subscriber whose broker is off by %i ms and is killed',
    async (offset) => {
      const { cluster, members, listen, speak } = await scene(2);
      const skewed = addSkewed(cluster, offset);
      await cluster.run(2000);
      const { got, gaps } = await listen(skewed);
      cluster.crash(skewed);
      await speak(members[0]).say([1]);
      await cluster.run(1000);
      await speak(members[1]).say([2]);
      await cluster.run(1000);
      expect({ got, gaps }).toEqual({ got: [1, 2], gaps: [] });
    },
  );

  it.each([-10 * MINUTE, 10 * MINUTE])(
    'is followed when a clock that was off by %i ms is corrected',
    async (offset) => {
      const { cluster, listen, speak } = await scene(0);
      const first = addSkewed(cluster, offset);
      await cluster.settle();
      const { say, client } = speak(first);
      await say([0]);
      await say(upTo(20), {}, { key: 'n', ttl: 60 });
      first.host.wallOffset = 0;
      await cluster.run(1000);
      const since = cluster.clock.now();
      await say([100]);
      await say(upTo(20, 20), {}, { key: 'n', ttl: 60 });
      const { got } = await listen(first, { n: 100 }, { since });
      await cluster.grow(1);
      await cluster.run(2000);
      const count = async () => (await cluster.outcome(client.query('s', {}, { count: true }))).count;
      expect([got, await count()]).toEqual([[100], 40]);
      await cluster.run(MINUTE, 250);
      expect(await count()).toBe(0);
    },
  );

  it.each([
    ['its own broker', 0, false],
    ['the source', 1, false],
    ['the source, which is out of reach at first', 1, true],
  ])('hides nothing new from "since" if it is slow at %s', async (_, slow, cut) => {
    const { cluster, listen, speak } = await scene(0);
    for (const i of [0, 1]) {
      addSkewed(cluster, i === slow || slow === 0 ? -10 * MINUTE : 0);
      await cluster.settle();
    }
    const [near, far] = cluster.live;
    const { say } = speak(far);
    await say([0]);
    await cluster.run(10_000);
    if (cut) {
      cluster.network.block(far.host, near.host);
      await cluster.run(10_000);
    }
    const { got, gaps } = await listen(near, {}, { since: cluster.clock.now() - 3000 });
    await say([1]);
    await cluster.run(5000);
    cluster.network.heal();
    await cluster.run(40_000);
    expect({ got, gaps }).toEqual({ got: [1], gaps: [] });
  });

  it('shows in the status as the skew to a neighbour', async () => {
    const { cluster, members } = await scene(1);
    const ahead = addSkewed(cluster, 5000);
    await cluster.run(5000);
    const seconds = [members[0], ahead].map(({ broker }) => Math.round(broker.status().clockSkew / 1000));
    expect(seconds).toEqual([5, -5]);
  });
});

it('lets a client fail over from a broker that is killed just after it has joined', async () => {
  const { cluster, members, connect, speak } = await scene(1);
  const joiner = cluster.add();
  const { client } = connect(joiner);
  const got = [];
  await cluster.outcome(client.subscribe('s', {}, ({ n }) => got.push(n)));
  cluster.crash(joiner);
  await speak(members[0]).say([1]);
  await cluster.run(5000);
  expect(got).toEqual([1]);
});

describe('a long split', () => {
  it('gives a gap for a source that began, ended and was forgotten beyond it', async () => {
    const { cluster, members, listen, speak } = await scene(chain(2), SHORT_MEMORY);
    const far = speak(members[0], { discover: false });
    cluster.network.partition([members[0].host, far.host]);
    await cluster.run(20_000, 250);
    const { got, gaps } = await listen(members[1]);
    await far.say([1]);
    await cluster.run(2 * MINUTE, 250);
    expect(gaps).toEqual([]);
    cluster.network.heal();
    await cluster.run(20_000, 250);
    expect({ got, gaps }).toEqual({ got: [], gaps: ['source_lost'] });
  });

  it('gives a gap, also to a later subscription, when the other side turns out to be dead', async () => {
    const { cluster, members, listen, speak } = await scene(chain(2), SHORT_MEMORY);
    const far = speak(members[0], { discover: false });
    cluster.network.partition([members[0].host, far.host]);
    await cluster.run(20_000, 250);
    const { gaps } = await listen(members[1]);
    await far.say([1]);
    cluster.crash(members[0]);
    cluster.network.heal();
    await cluster.run(20_000, 250);
    expect(gaps).toEqual(['source_lost']);
  });

  it('gives no gap when a first broker that has restarted is taken back by an old mesh', async () => {
    const { cluster, members, listen } = await scene(chain(3), SHORT_MEMORY);
    const { gaps } = await listen(members[2]);
    await cluster.run(2 * MINUTE, 250);
    cluster.crash(members[0]);
    await cluster.run(3000);
    cluster.add({ url: members[0].url, join: [] });
    await cluster.settle();
    expect(gaps).toEqual([]);
  });
});

it("tells a plain client when a key's event comes after a later one", async () => {
  const { cluster, members } = await scene(WIDE_CHAIN);
  const [left, , right] = members;
  const k = keyOf(left);
  const subscriber = plain(right);
  subscriber.send({ op: 'sub', id: 1 });
  await cluster.run(500);
  cluster.network.partition([left.host]);
  await cluster.run(10_000, 250);
  for (const [n, member] of [left, right].entries()) {
    plain(member).put(1, [{ k, n }]);
    await cluster.run(5000, 250);
  }
  cluster.network.heal();
  await cluster.run(10_000, 250);
  const told = subscriber.got.flatMap(({ op, events }) => (op === 'events' ? events.map(({ n }) => n) : op));
  expect(told).toEqual(['ok', 1, 'gap', 0]);
});

describe('with a journal', () => {
  const JOURNALLED = { journalled: true };

  /** A cursor from before `lose` runs, resumed after every broker has been replaced. */
  async function resumeAfter(lose) {
    const stage = await scene(2, JOURNALLED);
    const { cluster, members, listen, speak } = stage;
    const { subscription, client } = await listen(members[0]);
    const { cursor } = subscription;
    void client.close();
    await speak(members[1]).say([1]);
    await lose(stage);
    await cluster.run(2000);
    expect(cluster.faults.splice(0).filter((fault) => !fault.startsWith('the journal has lost'))).toEqual([]);
    for (const member of cluster.live) cluster.crash(member);
    const { got, gaps } = await listen((await cluster.grow(1))[0], undefined, { cursor });
    await cluster.run(5000);
    return { got, gap: gaps.length > 0 };
  }

  it('a cursor outlives every broker', async () => {
    expect(await resumeAfter(() => {})).toEqual({ got: [1], gap: false });
  });

  it.each(['trim', 'wipe'])('a cursor whose events a %s has taken gets a gap', async (fault) => {
    expect(await resumeAfter(({ cluster }) => cluster.journal[fault]())).toEqual({ got: [], gap: true });
  });

  it('a cursor gets a gap for the events of a broker that had none', async () => {
    const outcome = await resumeAfter(async ({ cluster, speak }) => {
      const unjournalled = cluster.add({ settings: { journalled: false } });
      await cluster.settle();
      await speak(unjournalled).say([2]);
    });
    expect(outcome).toEqual({ got: [1], gap: true });
  });

  it('a cursor gets the events of a publisher in order, around those that a broker without one has lost', async () => {
    const { cluster, members, listen } = await scene(1, JOURNALLED);
    const { subscription, client } = await listen(members[0]);
    const { cursor } = subscription;
    void client.close();
    // The first source takes the replay more than one page.
    const padding = '.'.repeat(400_000);
    let [after, n] = [undefined, 0];
    for (const [journalled, count] of [
      [true, 4],
      [false, 1],
      [true, 1],
    ] as const) {
      const member = cluster.add({ settings: { journalled } });
      await cluster.settle();
      const { send, of } = plain(member);
      const events = upTo(count, n).map((n) => ({ n, padding }));
      send({ op: 'hello', publisher: 'p' }, { op: 'pub', id: 1, first: n + 1, after, events });
      await cluster.run(1000);
      [after, n] = [of('ok')[0].position, n + count];
      cluster.crash(member);
      await cluster.run(3000);
    }
    const { got } = await listen(members[0], undefined, { cursor });
    await cluster.run(3000);
    expect(got).toEqual([0, 1, 2, 3, 5]);
  });

  it('a subscriber gets the events of a source that began beyond a split, and whose broker died there', async () => {
    const { cluster, members, listen, speak } = await scene(chain(2), JOURNALLED);
    const { got, gaps } = await listen(members[1]);
    const far = speak(members[0], { discover: false });
    cluster.network.partition([members[0].host, far.host]);
    await cluster.run(15_000, 250);
    await far.say([1]);
    cluster.crash(members[0]);
    cluster.network.heal();
    await cluster.run(10_000, 250);
    expect({ got, gaps }).toEqual({ got: [1], gaps: ['source_lost'] });
  });

  it("a late event comes after a gap, although another group's replay has had it from the journal", async () => {
    const { cluster, members } = await scene(1, JOURNALLED);
    const since = cluster.clock.now();
    const publish = async (member, n, after?) => {
      const { send, of } = plain(member);
      send({ op: 'hello', publisher: 'p' }, { op: 'pub', id: 1, first: n + 1, after, events: [{ n }] });
      await cluster.run(1000);
      return of('ok')[0].position;
    };
    const after = await publish(members[0], 0);
    const other = cluster.add({ join: [] });
    const [live, replay] = [plain(other), plain(other)];
    live.send({ op: 'sub', id: 1 });
    await publish(other, 1, after);
    replay.send({ op: 'sub', id: 1, since });
    await cluster.run(1000);
    cluster.add({ join: [members[0].url, other.url] });
    await cluster.run(5000);
    const told = live.got.flatMap(({ op, events }) => (op === 'events' ? events.map(({ n }) => n) : op));
    expect(told).toEqual(['ok', 1, 'gap', 0]);
  });

  it('"since" gets a gap for the time before there was one', async () => {
    const { cluster, members, listen, speak } = await scene(1);
    const since = cluster.clock.now();
    await speak(members[0]).say([1]);
    cluster.crash(members[0]);
    const journalled = cluster.add({ settings: JOURNALLED });
    const { gaps } = await listen(journalled, undefined, { since });
    await cluster.run(1000);
    expect(gaps).toEqual(['cursor_expired']);
  });

  it('a subscriber gets a gap when a broker that had none crashes', async () => {
    const { cluster, members, listen, speak } = await scene(1, JOURNALLED);
    const unjournalled = cluster.add({ settings: { journalled: false } });
    await cluster.settle();
    const { gaps } = await listen(members[0]);
    await speak(unjournalled).say([1]);
    cluster.crash(unjournalled);
    await cluster.run(3000);
    expect(gaps).toEqual(['source_lost']);
  });
});

it('gives no gap to a client that reconnects just after a broker has drained', async () => {
  const { cluster, members, listen, speak } = await scene(2);
  const { got, gaps, host } = await listen(members[0], { n: 1 }, { discover: false });
  await cluster.run(200);
  await speak(members[1], { discover: false }).say([1, 2]);
  let left = false;
  cluster.drain(members[1], () => {
    left = true;
  });
  await cluster.until(() => left);
  cluster.network.dropConnections(host);
  await cluster.run(3000);
  expect([got, gaps]).toEqual([[1], []]);
});

it('misses nothing when the replay of a "since" goes on at a broker whose clock is ten minutes slow', async () => {
  const { cluster, members, speak } = await scene(1);
  const slow = cluster.add({ wallOffset: -600_000 });
  await cluster.run(3000);
  const [first, second] = [plain(members[0]), plain(slow)];
  first.send({ op: 'hello' }, { op: 'sub', id: 1, since: cluster.clock.now() - 1000 });
  await cluster.until(() => first.of('ok').length > 0);
  await speak(slow, { discover: false }).say([1]);
  await cluster.run(2000);
  second.send({ op: 'hello' }, { op: 'sub', id: 1, cursor: first.of('cursor')[0].cursor });
  await cluster.run(2000);
  expect(second.events()).toEqual([{ n: 1 }]);
});
