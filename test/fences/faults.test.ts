import { expect, it } from 'vitest';
import { plain } from '../sim/plain-client.js';
import { upTo } from '../sim/scene.js';
import { A, depots } from './depots.js';

const KEYS = 30;

/** Keys go in and out in laps, and a library client hears the visits. */
async function shuttle(settings = {}, brokers = 3) {
  const set = await depots(brokers, settings);
  const { cluster, members, connect, fence } = set;
  await fence('A', A);
  const [heard, gaps] = [upTo(KEYS).map(() => []), []];
  const reader = connect(members[1], { onGap: ({ reason }) => gaps.push(reason) }).client;
  await cluster.outcome(
    reader.subscribe('visits', {}, ({ key, change, event }) => heard[key].push([change, event.lap])),
  );
  const { client } = connect(members[0]);
  let laps = 0;
  const lap = () => {
    const events = upTo(KEYS).map((id) => ({ id, lap: laps, x: laps % 2 === 0 ? 5 : 50, y: 5 }));
    laps++;
    return client.publish('s', events, { key: 'id' });
  };
  const drive = async (ms) => {
    for (let left = ms; left > 0; left -= 40) {
      lap();
      await cluster.run(40, 10);
    }
  };
  const check = async () => {
    await cluster.outcome(client.flush(), 60_000, 20);
    await cluster.run(8000);
    const owed = upTo(laps).map((n) => [n % 2 === 0 ? 'enter' : 'exit', n]);
    expect(heard).toEqual(upTo(KEYS).map(() => owed));
  };
  return { ...set, drive, check, gaps, lap };
}

it.each([false, true])(
  'gives every visit once and in order while every broker restarts in turn, with journal %s',
  async (journalled) => {
    const { cluster, members, drive, check, gaps } = await shuttle({ journalled });
    for (const member of members.slice()) {
      let gone = false;
      cluster.drain(member, () => {
        gone = true;
      });
      while (!gone) await drive(200);
      const { broker } = cluster.add({ url: member.url });
      while (!broker.ready) await drive(200);
      await drive(400);
    }
    await check();
    expect(gaps).toEqual([]);
  },
);

it('repeats nothing to a plain client when brokers join and leave', async () => {
  const { cluster, members, drive, check, listener } = await shuttle();
  await drive(200);
  cluster.add();
  await drive(1000);
  cluster.drain(members[1]);
  await drive(2000);
  await check();
  const ids = listener.events().map(({ key, event }) => `${key} ${event.lap}`);
  expect([new Set(ids).size, listener.of('gap')]).toEqual([ids.length, []]);
});

it.each([0, 3, 6, 9, 14])(
  'loses no visit with a journal when an owner crashes %i ms into a write',
  async (ms) => {
    const { cluster, members, drive, check, lap } = await shuttle({ journalled: true }, 4);
    await drive(400);
    lap();
    await cluster.run(ms, 1);
    cluster.crash(members[2]);
    await drive(400);
    await check();
  },
);

it('keeps fences, stays and timers through a restart of the whole mesh, by the journal', async () => {
  const { cluster, members, fence, put, changes } = await depots(2, { journalled: true });
  await fence('A', A, { dwell: 20 });
  await put({ x: 5, y: 5 });
  expect(await changes(1000)).toEqual(['enter A moved']);
  for (const member of members) cluster.crash(member);
  const [first] = await cluster.grow(1);
  const client = plain(first);
  client.send({ op: 'sub', id: 1, stream: 'visits' });
  client.send({
    op: 'pub',
    key: 'id',
    events: [
      { id: 'k', x: 6, y: 5 },
      { id: 'new', x: 6, y: 5 },
    ],
  });
  await cluster.run(19_500);
  expect(client.events().map(({ change, key }) => `${change} ${key}`)).toEqual(['enter new', 'dwell k']);
});

it('says so when a fence cannot reach every broker, and gives a gap when both sides of a split have judged a key', async () => {
  const { cluster, members, fence, put, ask, listener, changes } = await depots(2);
  await fence('A', A);
  await put({ x: 50, y: 5 });
  cluster.network.partition([members[0].host]);
  await cluster.run(8000);
  expect(await ask({ op: 'fence', name: 'late', filter: { x: [70, 80] }, to: 'visits' })).toMatchObject({
    code: 'unavailable',
  });
  await put({ x: 5, y: 5 });
  plain(members[1]).send({ op: 'pub', key: 'id', events: [{ id: 'k', x: 60, y: 5 }] });
  await cluster.run(1000);
  cluster.network.heal();
  expect(await changes(20_000)).toEqual(['enter A moved']);
  expect(listener.of('gap').length).toBeGreaterThan(0);
  for (const id of upTo(8)) await put({ id, x: 75, y: 5 });
  expect(await changes()).toEqual(upTo(8).map(() => 'enter late moved'));
});
