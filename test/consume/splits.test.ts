/** Order, repeats and gaps where a source is out of sight for a time. */

import { describe, expect, it } from 'vitest';
import { cursorAt, plain } from '../sim/plain-client.js';
import { chain, scene } from '../sim/scene.js';

const SHORT_MEMORY = { timers: { replayWindow: 5000, sourceMemory: 60_000 } };

/** The events and gaps that a plain client has had. */
const told = ({ got }) =>
  got.flatMap(({ op, events }) => (op === 'events' ? events.map(({ n }) => n) : op === 'gap' ? op : []));

describe('a publisher that crosses a split', () => {
  /** What a subscriber on each side is told, if the split has lasted this long before the first event. */
  async function cross(ms) {
    const { cluster, members } = await scene(chain(4));
    const ends = [members[0], members[3]];
    const subscribers = ends.map((member) => plain(member));
    for (const { send } of subscribers) send({ op: 'sub', id: 1 });
    await cluster.run(500);
    cluster.network.partition([members[0].host, members[1].host]);
    await cluster.run(ms, 250);
    let after: unknown;
    for (const [n, member] of ends.entries()) {
      const { send, of } = plain(member);
      send({ op: 'hello', publisher: 'p' }, { op: 'pub', id: 1, first: n + 1, after, events: [{ n }] });
      await cluster.run(1400);
      after = of('ok')[0].position;
    }
    cluster.network.heal();
    await cluster.run(20_000, 250);
    return subscribers.map(told);
  }

  it('keeps its order on both sides', async () => {
    expect(await cross(15_000)).toEqual([
      [0, 1],
      [0, 1],
    ]);
  });

  it('keeps its order for a broker that joins after it has crossed', async () => {
    const { cluster, members } = await scene(chain(2));
    const [left, right] = members.map((member) => plain(member));
    left.send({ op: 'hello', publisher: 'p' }, { op: 'pub', id: 1, first: 1, events: [{ n: 0 }] });
    await cluster.run(2000);
    cluster.network.partition([members[0].host]);
    const after = left.of('ok')[0].position;
    right.send({ op: 'hello', publisher: 'p' }, { op: 'pub', id: 1, first: 2, after, events: [{ n: 1 }] });
    await cluster.run(15_000, 250);
    const joiner = cluster.add({ position: [20, 5], join: [members[1].url] });
    await cluster.run(8000, 250);
    const subscriber = plain(joiner);
    subscriber.send({ op: 'sub', id: 1 });
    await cluster.run(5000, 250);
    right.send({ op: 'pub', id: 2, first: 3, events: [{ n: 2 }] });
    await cluster.run(2000, 250);
    cluster.network.heal();
    await cluster.run(20_000, 250);
    expect(told(subscriber)).toEqual([0, 2]);
  });

  it('has a gap before the event that was overtaken, if nobody had noticed the split', async () => {
    expect(await cross(0)).toEqual([
      [0, 1],
      [1, 'gap', 0],
    ]);
  });

  it('has a gap before old events that a new subscription gets late, two moves back', async () => {
    const { cluster, members } = await scene(chain(3), SHORT_MEMORY);
    let after: unknown;
    const publishers = members.map((member) => plain(member));
    for (const [n, { send, of }] of publishers.entries()) {
      send({ op: 'hello', publisher: 'p' }, { op: 'pub', id: 1, first: n + 1, after, events: [{ n }] });
      await cluster.run(500);
      after = of('ok')[0].position;
    }
    cluster.network.partition([members[0].host]);
    await cluster.run(6000, 250);
    const subscriber = plain(members[2]);
    subscriber.send({ op: 'sub', id: 1 });
    await cluster.run(500);
    publishers[2].send({ op: 'pub', id: 2, first: 4, events: [{ n: 3 }] });
    cluster.network.heal();
    await cluster.run(5000, 250);
    expect(told(subscriber)).toEqual([3, 'gap', 0]);
  });
});

describe('nothing comes twice', () => {
  it('to a group that resumes in a long split, further on than its new broker', async () => {
    const { cluster, members } = await scene(chain(2), SHORT_MEMORY);
    const [left, right] = members;
    const [publisher, first, second, bystander] = [left, left, right, right].map((member) => plain(member));
    const hello = { op: 'hello', id: 0 };
    bystander.send({ op: 'sub', id: 1 });
    publisher.send({ op: 'pub', id: 1, events: [{ n: 0 }] });
    await cluster.run(2000);
    first.send(hello, { op: 'sub', id: 1 });
    cluster.network.partition([left.host]);
    publisher.send({ op: 'pub', id: 2, events: [{ n: 1 }] });
    await cluster.run(12_000, 250);
    second.send(hello, { op: 'sub', id: 1, cursor: first.of('cursor').at(-1).cursor });
    await cluster.run(8000, 250);
    publisher.send({ op: 'pub', id: 3, events: [{ n: 2 }] });
    const positions = [first, second].map(({ of }) => of('cursor').at(-1).cursor.sources);
    expect(positions[1]).toEqual(positions[0]);
    expect(second.of('gap')).not.toEqual([]);
    cluster.network.heal();
    await cluster.run(20_000, 250);
    expect([first, second].map(({ events }) => events().map(({ n }) => n))).toEqual([[1, 2], [2]]);
  });

  it('after a split that outlasts the memory of a source', async () => {
    const { cluster, members } = await scene(chain(2), { ...SHORT_MEMORY, journalled: true });
    const [publisher, subscriber] = members.map((member) => plain(member));
    subscriber.send({ op: 'sub', id: 1 });
    await cluster.run(500);
    const numbers = [];
    for (let n = 0; n < 25; n++) {
      if (n === 1) cluster.network.partition([members[0].host]);
      if (n === 22) cluster.network.heal();
      publisher.send({ op: 'pub', id: n, events: [{ n }] });
      numbers.push(n);
      await cluster.run(4000, 250);
    }
    await cluster.run(20_000, 250);
    expect(subscriber.events().map(({ n }) => n)).toEqual(numbers);
  });
});

it.each([1, 10])(
  '"since" gives a gap for a forgotten source without a journal, that began %i events earlier',
  async (count) => {
    const { cluster, listen, speak } = await scene(1, { ...SHORT_MEMORY, journalled: true });
    const unjournalled = cluster.add({ settings: { journalled: false } });
    await cluster.settle();
    const { say } = speak(unjournalled);
    for (let n = 0; n < count; n++) {
      await say([n]);
      await cluster.run(3000, 250);
    }
    const since = cluster.clock.now();
    await say([count]);
    for (const member of cluster.live) cluster.crash(member);
    await cluster.run(3000);
    const { got, gaps } = await listen((await cluster.grow(1))[0], {}, { since });
    await cluster.run(5000);
    expect({ got, gap: gaps.length > 0 }).toEqual({ got: [], gap: true });
  },
);

it('waits out a short split for events that the journal has dropped', async () => {
  const { cluster, members, listen } = await scene(chain(2), { journalled: true });
  const { got, gaps } = await listen(members[1]);
  const publisher = plain(members[0]);
  for (const n of [0, 1, 2]) {
    if (n === 1) cluster.network.partition([members[0].host]);
    if (n === 2) cluster.journal.trim(0);
    publisher.send({ op: 'pub', id: n, events: [{ n }] });
    await cluster.run(1000);
  }
  await cluster.run(15_000, 250);
  cluster.network.heal();
  await cluster.run(20_000, 250);
  expect({ got, gaps }).toEqual({ got: [0, 1, 2], gaps: [] });
});

it.each([
  ['heals', 2000, [0]],
  ['lasts', 20_000, ['gap', 0]],
])('lets a cursor from an era that began beyond a split wait while that %s', async (_, ms, expected) => {
  const timers = { replayWindow: 15_000, sourceMemory: 30_000 };
  const { cluster, members } = await scene(chain(2), { timers });
  const [first, publisher, second] = [0, 0, 1].map((i) => plain(members[i]));
  const hello = { op: 'hello', id: 0 };
  cluster.network.partition([members[0].host]);
  await cluster.run(6000, 250);
  first.send(hello, { op: 'sub', id: 1 });
  await cluster.run(500);
  publisher.send({ op: 'pub', id: 1, events: [{ n: 0 }] });
  second.send(hello, { op: 'sub', id: 1, cursor: first.of('cursor')[0].cursor });
  await cluster.run(ms, 250);
  cluster.network.heal();
  await cluster.run(10_000, 250);
  expect([...new Set(told(second))]).toEqual(expected);
});

it("stops waiting for a cursor's unknown sources once its era has failed to turn up", async () => {
  const { cluster, members } = await scene(chain(2));
  const { send, of } = plain(members[1]);
  cluster.network.partition([members[0].host]);
  await cluster.run(6000, 250);
  send(
    { op: 'hello', id: 0 },
    { op: 'sub', id: 1, cursor: cursorAt(0, { era: 'era-0', sources: { gone: 1 } }) },
  );
  await cluster.run(1000);
  cluster.network.heal();
  await cluster.run(6000, 250);
  expect(of('gap').map(({ reason }) => reason)).toContain('cursor_expired');
  expect(of('cursor').at(-1).cursor.era).not.toBe('era-0');
});
