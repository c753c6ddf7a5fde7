import { expect, test } from 'vitest';
import { plain } from '../sim/plain-client.js';
import { chain, scene, upTo } from '../sim/scene.js';

const sorted = (numbers: number[]) => [...numbers].sort((a, b) => a - b);

/** Three brokers. Each `round` publishes ten events through one of them, every other time with keys, and takes a second. */
async function rounds(settings = {}) {
  const stage = await scene(chain(3), settings);
  const { cluster, members, speak } = stage;
  const speakers = members.map((member) => speak(member));
  const since = cluster.clock.wall();
  let next = 0;
  const play = async (count: number) => {
    for (const end = next + count; next < end; next++) {
      await speakers[next % 3].say(upTo(10, 10 * next), {}, next % 2 ? { key: 'n' } : {});
      await cluster.run(1000, 100);
    }
  };
  /** A time between the last round and the next. */
  const mark = () => cluster.clock.wall() - 500;
  return { ...stage, since, play, mark };
}

test.each([false, true])(
  'it gets exactly what was published up to then, and its cursor gets the rest (journal: %s)',
  async (journalled) => {
    const { cluster, members, listen, since, play, mark } = await rounds({ journalled });
    const marks = [since - 1];
    for (const _ of upTo(7)) {
      await play(1);
      marks.push(mark());
    }
    if (journalled) cluster.crash(members[0]);
    for (const [round, until] of marks.entries()) {
      const filter = { n: { nin: [3, 21, 69] } };
      const owed = upTo(70).filter((n) => ![3, 21, 69].includes(n));
      const first = await listen(members[1 + (round % 2)], filter, { since, until });
      await cluster.outcome(first.subscription.finished, 200_000, 100);
      expect(sorted(first.got)).toEqual(owed.filter((n) => n < 10 * round));
      const rest = await listen(members[2], filter, { cursor: first.subscription.cursor });
      await cluster.run(1500, 100);
      expect(sorted(rest.got)).toEqual(owed.filter((n) => n >= 10 * round));
      expect([first.subscription.closed, first.gaps, rest.gaps]).toEqual([true, [], []]);
    }
  },
);

test('a time that lies ahead is waited for, through a change of broker long after the start', async () => {
  const { cluster, members, listen, speak, since } = await rounds({
    timers: { sourceMemory: 60_000, replayWindow: 10_000 },
  });
  const { say } = speak(members[0]);
  const until = since + 100_000;
  const { subscription, got, gaps } = await listen(members[2], {}, { since, until });
  await say([0]);
  await cluster.run(90_000, 500);
  await cluster.outcome(subscription.update({ n: [0, 9] }));
  cluster.drain(members[2]);
  await say([1, 77]);
  await cluster.run(until - 200 - cluster.clock.wall(), 100);
  await say([2]);
  expect(subscription.closed).toBe(false);
  await cluster.run(400);
  await say([3]);
  await cluster.outcome(subscription.finished, 30_000, 100);
  expect({ got, gaps }).toEqual({ got: [0, 1, 2], gaps: [] });
});

test('it waits for a broker whose clock is behind', async () => {
  const { cluster, members, listen, speak } = await scene(chain(2));
  members[0].host.wallOffset = -5000;
  const { say } = speak(members[0]);
  const since = cluster.clock.wall();
  const { subscription, got } = await listen(members[1], {}, { since, until: since + 1000 });
  await say([0]);
  await cluster.run(4000, 100);
  await say([1]);
  await cluster.run(3000, 100);
  await say([2]);
  await cluster.outcome(subscription.finished);
  expect(got).toEqual([0, 1]);
});

test('events that cannot be had are a gap before the end', async () => {
  const { cluster, members, listen, since, play, mark } = await rounds();
  await play(1);
  const until = mark();
  cluster.crash(members[0]);
  const { subscription, got, gaps } = await listen(members[2], {}, { since, until });
  await cluster.outcome(subscription.finished, 200_000, 100);
  expect(got).toEqual([]);
  expect(gaps).toContain('source_lost');
});

test('a broker out of reach may have begun a source, so the end waits, and follows a gap', async () => {
  const { cluster, members, listen } = await scene(chain(3), { timers: { replayWindow: 20_000 } });
  const since = cluster.clock.wall();
  cluster.crash(members[0], true);
  await cluster.until(() => members[2].broker.services.detector.incomplete, 30_000, 100);
  const { subscription, gaps } = await listen(members[2], {}, { since, until: cluster.clock.wall() });
  await cluster.run(3000, 100);
  expect(subscription.closed).toBe(false);
  await cluster.outcome(subscription.finished, 100_000, 100);
  expect(gaps).toContain('source_unreachable');
});

test.each([5, 1000])('a loop with a buffer of %i reads all that waits, and then ends', async (buffer) => {
  const { cluster, members, connect, since, play, mark } = await rounds();
  await play(4);
  const until = new Date(mark());
  await play(1);
  const subscription = await cluster.outcome(
    connect(members[1]).client.subscribe('s', {}, { since, until, buffer }),
  );
  await cluster.run(3000, 100);
  const got = [];
  const read = async () => {
    for await (const { n } of subscription) got.push(n);
  };
  await cluster.outcome(read());
  expect(sorted(got)).toEqual(upTo(40));
});

test('in the protocol, "end" follows the events, and other subscriptions go on', async () => {
  const { cluster, members, since, play, mark } = await rounds();
  await play(1);
  const until = new Date(mark()).toISOString();
  const client = plain(members[1]);
  client.send(
    { op: 'sub', id: 'a', since, until, filter: 'n = 1', more: true },
    { op: 'sub', id: 'b', until, filter: 'n = 2 or n = 12' },
    { op: 'sub', id: 'live', filter: 'n = 22' },
  );
  await play(3);
  const about = (...ids: string[]) =>
    client.got.filter(({ id, subs }) => [id, subs].flat(2).some((each) => ids.includes(each)));
  expect(about('a', 'b')).toEqual([
    { op: 'ok', id: 'a' },
    { op: 'ok', id: 'b' },
    { op: 'events', stream: 's', events: [{ n: 1 }, { n: 2 }], subs: [['a'], ['b']] },
    { op: 'end', stream: 's', subs: ['a', 'b'] },
  ]);
  expect(about('live').map(({ op }) => op)).toEqual(['ok', 'events']);
  await cluster.run(500);
  expect(members[1].broker.services.fanouts.subscriptions).toBe(1);
});

test('an "until" that cannot be kept is refused', async () => {
  const { cluster, members, connect } = await scene(1);
  const client = plain(members[0]);
  const until = cluster.clock.wall() + 60_000;
  client.send(
    { op: 'sub', id: 1, until },
    { op: 'sub', id: 2, since: 0, until: 'noon' },
    { op: 'sub', id: 3, track: true, until },
    { op: 'sub', id: 4, since: 0, until },
    { op: 'sub', id: 4, filter: 'n > 1' },
  );
  await cluster.run(500);
  expect(client.of('error').map(({ message }) => message)).toEqual(
    [/needs "since"/, /ISO 8601/, /tracking/, /must repeat/].map((text) => expect.stringMatching(text)),
  );
  await expect(connect(members[0]).client.subscribe('s', {}, { until })).rejects.toThrow(/needs "since"/);
});
