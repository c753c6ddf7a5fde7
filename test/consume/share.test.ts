import { expect, test } from 'vitest';
import { plain } from '../sim/plain-client.js';
import { chain, scene, upTo } from '../sim/scene.js';

const sorted = (numbers: number[]) => [...numbers].sort((a, b) => a - b);

test('shares on different brokers are disjoint and complete, keep a key together, and replay alike', async () => {
  const { cluster, members, listen, speak } = await scene(4);
  const since = cluster.clock.wall();
  const filter = { n: [100, null] };
  const live = [];
  for (const i of upTo(3)) live.push(await listen(members[i], filter, { share: [i, 3] }));
  const whole = await listen(members[0], filter);
  const [one, other] = [speak(members[3]), speak(members[1])];
  await one.say(upTo(400));
  await other.say(upTo(200, 400));
  // From 600 on, ten events for each of 60 keys, from two publishers.
  for (const round of upTo(10)) {
    const events = upTo(60, 600 + 60 * round).map((n) => ({ n, k: n % 60 }));
    await cluster.outcome([one, other][round % 2].client.publish('s', events, { key: 'k' }));
  }
  const replayed = [];
  for (const i of upTo(3))
    replayed.push(await listen(members[3 - i], filter, { share: [i, 3], since, fields: ['n'] }));
  await cluster.run(2000);

  expect(sorted(whole.got)).toEqual(upTo(1100, 100));
  expect(sorted(live.flatMap(({ got }) => got))).toEqual(upTo(1100, 100));
  expect(replayed.map(({ got }) => sorted(got))).toEqual(live.map(({ got }) => sorted(got)));
  for (const { got, gaps } of live) {
    const keyed = got.filter((n) => n >= 600);
    const keys = new Set(keyed.map((n) => n % 60));
    expect(keyed.length).toBe(10 * keys.size);
    expect(keys.size).toBeGreaterThan(5);
    expect(got.length - keyed.length).toBeGreaterThan(100);
    expect(gaps).toEqual([]);
  }
});

test('an event that is sent again through another broker, in another batch, is in the same share', async () => {
  const { cluster, members } = await scene(chain(2));
  const reader = plain(members[0]);
  reader.send(...upTo(4).map((i) => ({ op: 'sub', id: i, share: [i, 4] })));
  await cluster.run(500);
  for (const [member, first] of [
    [members[0], 1],
    [members[1], 8],
  ] as const) {
    const events = upTo(51 - first, first).map((n) => ({ n }));
    plain(member).send({ op: 'hello', publisher: 'p' }, { op: 'pub', first, events });
    await cluster.run(1500);
  }
  const hits = reader
    .of('events')
    .flatMap(({ events, subs }) => events.map(({ n }, i) => `${n} in ${subs[i]}`));
  expect(hits.length).toBe(50 + 43);
  expect(new Set(hits).size).toBe(50);
});

test('a share that is malformed, or is for a view, is refused', async () => {
  const { cluster, members } = await scene(1);
  const client = plain(members[0]);
  const shares = [[2, 2], [-1, 2], [0, 0], [0.5, 2], [0], [0, 2, 3], '0/2', [0, 65_537]];
  client.send(...shares.map((share, id) => ({ op: 'sub', id, share })));
  client.send({ op: 'sub', id: 'view', track: true, share: [0, 2] });
  await cluster.run(100);
  expect(client.got.map(({ code, message }) => [code, /"share"/.test(message)])).toEqual(
    upTo(9).map(() => ['bad_message', true]),
  );
});
