/** Faults under which an acknowledged value must stay, and an answer must be right or partial. */

import { describe, expect, it } from 'vitest';
import { keyOf, plain, WIDE_CHAIN } from '../sim/plain-client.js';
import { chain, scene, upTo } from '../sim/scene.js';

const KEYS = upTo(200);
const KEYED = { key: 'n' };
const JOURNALLED = { journalled: true };
const WHOLE = { count: KEYS.length, partial: false };

/** Asks from a new plain connection, and gives the first answer. */
async function count(cluster, member, filter = undefined) {
  const client = plain(member);
  client.send({ op: 'query', id: 1, filter, count: true });
  await cluster.until(() => client.got.length > 0);
  const [{ count, partial }] = client.got;
  return { count, partial };
}

async function restartAll(cluster) {
  for (const member of cluster.live) cluster.crash(member);
  return cluster.add({ join: [], settings: JOURNALLED });
}

describe('brokers that drain together', () => {
  const cases = upTo(4).flatMap((stays) => [
    {
      stays,
      layout: 'a square',
      places: [
        [-90, -45],
        [90, -40],
        [-80, 45],
        [90, 45],
      ],
    },
    {
      stays,
      layout: 'a chain',
      places: [
        [-135, 0],
        [-45, 0],
        [45, 0],
        [135, 0],
      ],
    },
  ]);

  it.each(cases)(
    'leave every value with the one that stays (number $stays in $layout)',
    async ({ stays, places }) => {
      const { cluster, members, speak } = await scene(places);
      await speak(members[stays]).say(KEYS, {}, KEYED);
      for (const member of members.toSpliced(stays, 1)) cluster.drain(member);
      await cluster.run(12_000, 100);
      expect(await count(cluster, members[stays])).toEqual(WHOLE);
    },
  );

  it('do not wait for the deadline when none stays', async () => {
    const { cluster, members, speak } = await scene(4);
    await speak(members[0]).say(KEYS, {}, KEYED);
    let left = members.length;
    for (const member of members) cluster.drain(member, () => left--);
    await cluster.run(5000);
    expect(left).toBe(0);
  });
});

it('does not let an expiry beyond a split end the values that were written again', async () => {
  const { cluster, members, speak, connect } = await scene(WIDE_CHAIN, JOURNALLED);
  const [left, , right] = members;
  await speak(left).say(KEYS, { v: 1 }, { ...KEYED, ttl: 12 });
  const exits = [];
  const onChange = (change, _value, key) => change === 'exit' && exits.push(key);
  const viewers = [left, right].map((member) => connect(member, { discover: false }));
  for (const { client } of viewers) await cluster.outcome(client.track('s', {}, { onChange, onGap() {} }));
  const writer = speak(left, { discover: false });
  const end = cluster.clock.now() + 15_000;
  cluster.network.partition([left.host, viewers[0].host, writer.host]);
  await writer.say(KEYS, { v: 2 }, { ...KEYED, ttl: 3600 });
  await cluster.run(end - cluster.clock.now());
  cluster.network.heal();
  await cluster.run(20_000, 100);
  expect([await count(cluster, right, { v: 2 }), exits]).toEqual([WHOLE, []]);
  expect(await count(cluster, await restartAll(cluster), { v: 2 })).toEqual(WHOLE);
});

it('does not let an expiry that did happen beyond a split beat a later write', async () => {
  const { cluster, members, speak } = await scene(WIDE_CHAIN, { timers: { replayWindow: 5000 } });
  const [left, , right] = members;
  await speak(left).say(KEYS, { v: 1 }, { ...KEYED, ttl: 20 });
  const writer = speak(left, { discover: false });
  cluster.network.partition([left.host, writer.host]);
  await writer.say(KEYS, { v: 2 }, { ...KEYED, ttl: 3600 });
  await cluster.run(25_000, 250);
  expect(await count(cluster, right)).toEqual({ count: 0, partial: true });
  cluster.network.heal();
  await cluster.run(20_000, 250);
  expect(await count(cluster, right, { v: 2 })).toEqual(WHOLE);
});

it('does not bring back a value whose successor has expired in a third part of a split', async () => {
  const { cluster, members, speak } = await scene(6, { timers: { replayWindow: 5000 } });
  await speak(members[0]).say(KEYS, { v: 0 }, { ...KEYED, ttl: 2 });
  const [older, newer] = members.slice(4).map((member) => {
    const writer = speak(member, { discover: false });
    return { writer, hosts: [member.host, writer.host] };
  });
  for (const { hosts } of [older, newer]) cluster.network.partition(hosts);
  await older.writer.say(KEYS, { v: 1 }, KEYED);
  await newer.writer.say(KEYS, { v: 2 }, { ...KEYED, ttl: 2 });
  await cluster.run(12_000, 250);
  cluster.network.heal();
  cluster.network.partition(older.hosts);
  await cluster.run(40_000, 250);
  cluster.network.heal();
  await cluster.run(20_000, 250);
  expect(await count(cluster, members[0])).toEqual({ count: 0, partial: false });
});

describe('with a journal', () => {
  it('an heir loads what it inherits from holders that all crashed, and is partial until then', async () => {
    const { cluster, members, speak } = await scene(6, JOURNALLED);
    const [heir, ...others] = members;
    await speak(heir).say(KEYS, {}, KEYED);
    expect(heir.broker.status().gauges.keys).toBeLessThan(KEYS.length);
    cluster.journal.outage(8000);
    for (const member of others) cluster.crash(member);
    await cluster.run(2000);
    expect((await count(cluster, heir)).partial).toBe(true);
    await cluster.run(10_000);
    expect(await count(cluster, heir)).toEqual(WHOLE);
  });

  it('an event arrives although its owner crashes before the journal has it', async () => {
    const { cluster, members, speak, listen } = await scene(WIDE_CHAIN, JOURNALLED);
    const [owner, , right] = members;
    const k = keyOf(owner);
    const { say } = speak(right);
    await say([1], { k }, { key: 'k' });
    const { subscription, client } = await listen(right);
    const { cursor } = subscription;
    void client.close();
    cluster.journal.loseWrites(Infinity, owner.host);
    cluster.clock.after(500, () => cluster.crash(owner));
    await say([2], { k }, { key: 'k' });
    const { got, gaps } = await listen(right, undefined, { cursor });
    await cluster.run(5000);
    expect({ got, gaps }).toEqual({ got: [2], gaps: [] });
  });

  it('what a broker stored beyond a split is read when it turns out to have died there', async () => {
    const { cluster, members, speak } = await scene(WIDE_CHAIN, JOURNALLED);
    const [left, , right] = members;
    await speak(right).say(KEYS, { v: 1 }, KEYED);
    const writer = speak(left, { discover: false });
    cluster.network.partition([left.host, writer.host]);
    await cluster.run(10_000, 100);
    await writer.say(KEYS, { v: 2 }, KEYED);
    cluster.crash(left);
    cluster.network.heal();
    await cluster.until(() => right.broker.status().lost.length === 0);
    await cluster.run(3000);
    expect(await count(cluster, right, { v: 2 })).toEqual(WHOLE);
  });

  it('values are stored again when it comes back empty', async () => {
    const { cluster, members, speak } = await scene(3, JOURNALLED);
    await speak(members[0]).say(KEYS, {}, KEYED);
    cluster.journal.wipe();
    await cluster.run(5000);
    const logged = cluster.faults.splice(0);
    expect(await count(cluster, await restartAll(cluster))).toEqual(WHOLE);
    expect(members.map(({ broker }) => broker.status().journal.losses)).toEqual([1, 1, 1]);
    expect(logged).toEqual(members.map(() => expect.stringContaining('the journal has lost')));
  });

  it('values that were there before it are stored by the rolling restart that turns it on', async () => {
    const { cluster, members, speak } = await scene(3);
    await speak(members[0]).say(KEYS, {}, KEYED);
    for (const member of members) {
      await cluster.outcome(new Promise((done) => cluster.drain(member, done)), 30_000, 20);
      cluster.add({ url: member.url, settings: JOURNALLED });
      await cluster.settle();
    }
    await cluster.run(2000);
    expect(await count(cluster, await restartAll(cluster))).toEqual(WHOLE);
  });

  it('a keyed publish fails in time while it is frozen', async () => {
    const { cluster, members } = await scene(1, JOURNALLED);
    await cluster.run(1000);
    cluster.journal.freeze(60_000);
    const client = plain(members[0]);
    for (const id of upTo(3)) {
      client.put(id, [{ k: id }]);
      await cluster.run(100);
    }
    await cluster.run(15_500);
    expect(client.got.map(({ id, code }) => [id, code])).toEqual(
      upTo(3).map((id) => [id, 'journal_unavailable']),
    );
  });

  it('the first query after a restart finds no value that has expired meanwhile', async () => {
    const { cluster, members, speak } = await scene(1, JOURNALLED);
    await speak(members[0]).say(KEYS, {}, { ...KEYED, ttl: 5 });
    cluster.crash(members[0]);
    await cluster.run(6000);
    expect(await count(cluster, await restartAll(cluster))).toEqual({ count: 0, partial: false });
  });
});

describe('an answer', () => {
  it('from a first broker that has restarted waits for the mesh to take it back', async () => {
    const { cluster, members, speak } = await scene(WIDE_CHAIN);
    await speak(members[1]).say(KEYS, {}, KEYED);
    cluster.crash(members[0]);
    await cluster.run(90_000, 250);
    const restarted = cluster.add({ url: members[0].url, join: [], settings: { knownAddress: true } });
    expect(await count(cluster, restarted)).toEqual(WHOLE);
  });

  it('stays partial after a split until what expired in it has been swept', async () => {
    const { cluster, members, speak } = await scene(chain(2));
    await speak(members[0]).say(KEYS, {}, { ...KEYED, ttl: 8 });
    cluster.crash(members[1], true);
    await cluster.run(10_030);
    members[0].broker.forget(members[1].broker.status().id);
    let answer = await count(cluster, members[0]);
    expect(answer).toEqual({ count: KEYS.length, partial: true });
    while (answer.partial) answer = await count(cluster, members[0]);
    expect(answer.count).toBe(0);
  });

  it('stays partial, on every broker of a side, until the lost broker is declared gone', async () => {
    const { cluster, members, listen } = await scene(chain(4));
    const [lost, ...rest] = members;
    const { id } = lost.broker.status();
    const { gaps } = await listen(rest[2]);
    cluster.crash(lost, true);
    await cluster.run(300_000, 500);
    const joiner = cluster.add();
    await cluster.settle();
    for (const member of [...rest, joiner]) {
      expect((await count(cluster, member)).partial).toBe(true);
      expect(member.broker.status().lost).toEqual([{ id, url: lost.url }]);
    }
    expect([joiner.broker.forget('another'), joiner.broker.forget(id)]).toEqual([false, true]);
    await cluster.run(3000);
    expect([await count(cluster, rest[0]), gaps]).toEqual([
      { count: 0, partial: false },
      ['source_lost', 'source_lost'],
    ]);
  });
});

describe('a keyed write that is sent again through another broker', () => {
  /** Writes 1 to 3 of one key go to one broker, whose answers are lost, and then to another. */
  async function resend(limits) {
    const { cluster, members } = await scene(1);
    const limited = cluster.add({ settings: { limits } });
    await cluster.settle();
    const write = (n) => ({ op: 'pub', id: n, first: n, key: 'k', events: [{ k: 'van', n }] });
    const [subscriber, lost, second] = [plain(members[0]), plain(limited), plain(members[0])];
    subscriber.send({ op: 'sub', id: 1 });
    for (const client of [lost, second]) client.send({ op: 'hello', publisher: 'p' });
    await cluster.run(100);
    lost.send(write(1), write(2));
    await cluster.run(1500);
    lost.send(write(3));
    await cluster.run(1000);
    second.send(write(2), write(3));
    await cluster.run(1000);
    const answers = second.got.flatMap(({ op, code }) => (op === 'ok' ? op : (code ?? [])));
    return { answers, got: subscriber.events().map(({ n }) => n) };
  }

  it('is acknowledged if it was applied', async () => {
    expect(await resend({})).toEqual({ answers: ['ok', 'ok'], got: [1, 2, 3] });
  });

  it('is refused if it was refused, and a later one applied', async () => {
    expect(await resend({ publishRate: 1 })).toEqual({ answers: ['bad_message', 'ok'], got: [1, 3] });
  });
});

it.each([
  ['within circle(5, 40, 200) and speed > 30', 80, ['enter', 'move', 'exit']],
  ['within circle(5, 40, 200) and speed > 30', { $within: 80, speed: 40 }, ['enter', 'move', 'move']],
])(
  'a view of %s with the margin %j sees %j as a van leaves the circle and then stops',
  async (filter, margin, changes) => {
    const { cluster, members } = await scene(1);
    const client = plain(members[0]);
    client.send({ op: 'sub', id: 1, track: true, filter, margin });
    await cluster.run(100);
    for (const [lat, speed] of [
      [40, 50],
      [40.002, 50],
      [40, 0],
    ])
      client.put(2, [{ k: 'van', lon: 5, lat, speed }]);
    await cluster.run(1000);
    expect(client.of('events').flatMap((message) => message.changes)).toEqual(changes);
  },
);
