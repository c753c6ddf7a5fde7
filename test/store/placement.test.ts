import { expect, it } from 'vitest';
import { BUCKETS, Placement } from '../../src/store/placement.js';
import { membersAt, ownersOf } from '../roster/members.js';
import { seeded } from '../sim/random.js';
import { scene, upTo } from '../sim/scene.js';

/** London, Paris, Amsterdam, Frankfurt, Madrid, Milan, Stockholm, Warsaw, Dublin and Zurich. */
const EUROPE: [number, number][] = [
  [-0.13, 51.51],
  [2.35, 48.86],
  [4.9, 52.37],
  [8.68, 50.11],
  [-3.7, 40.42],
  [9.19, 45.46],
  [18.07, 59.33],
  [21.01, 52.23],
  [-6.26, 53.35],
  [8.54, 47.38],
];

const replicasOf = (members) => members.map((self) => new Placement(members, self, 0).replicas);

it('gives ten brokers in Europe even shares of the keys and their copies', async () => {
  const { members, speak } = await scene(EUROPE);
  await speak(members[0]).say(upTo(10_000), {}, { key: 'n' });
  const held = members.map(({ broker }) => broker.status().gauges.keys);
  expect(held.reduce((a, b) => a + b)).toBe(30_000);
  expect(Math.max(...held) / 3000).toBeLessThan(1.3);
});

it.each([2, 3, 10, 30])('moves only the share of the broker that comes or goes, among %i', (count) => {
  const members = membersAt(count, seeded(count));
  const [before, after] = [ownersOf(members.slice(1)), ownersOf(members)];
  expect(after.every((owner, bucket) => owner === before[bucket] || owner === members[0])).toBe(true);
  for (const member of members)
    expect(after.filter((owner) => owner === member).length / (BUCKETS / count)).toBeLessThan(1.3);
  expect(ownersOf(members.with(0, { ...members[0], leaving: true }))).toEqual(before);
});

it('keeps two copies on other brokers, in as many zones as there are', () => {
  for (const zones of [[''], ['a', 'b'], ['a', 'a', 'b'], ['a', 'b', 'c'], ['a', '', 'c', 'd']]) {
    for (const count of upTo(12, 1)) {
      const members = membersAt(count, seeded(count), zones);
      const present = new Set(members.map(({ zone }) => zone)).size;
      replicasOf(members).forEach((replicas, i) => {
        const holders = [members[i], ...replicas];
        expect(new Set(holders).size).toBe(Math.min(3, count));
        expect(new Set(holders.map(({ zone }) => zone)).size).toBe(Math.min(3, present));
      });
    }
  }
});

it.each([[['']], [['a', 'b']], [['a', 'b', 'c']]])(
  'makes each broker the replica of two, in equal zones %j',
  (zones) => {
    const members = membersAt(12, seeded(1), zones);
    const all = replicasOf(members).flat();
    expect(members.map((member) => all.filter((each) => each === member).length)).toEqual(
      members.map(() => 2),
    );
  },
);
