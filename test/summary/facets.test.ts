import { expect, test } from 'vitest';
import { Link } from './link.js';

const times = (count, make) => Array.from({ length: count }, (_, i) => make(i));

test.each([
  ['has', (i) => ({ tags: { has: `t${i}` } }), (i) => ({ tags: ['common', `t${i}`, 7] })],
  ['prefix', (i) => ({ name: { prefix: `fleet-${i}/` } }), (i) => ({ name: `fleet-${i}/van` })],
  [
    'exists',
    (i) => ({ x: [i, i + 1], note: { exists: false } }),
    (i) => ({ x: i % 2000, note: i < 2000 ? null : 'a' }),
  ],
])('filters with %s prune, also far past the budget', (_, filter, event) => {
  const link = new Link(32);
  for (let i = 0; i < 2000; i++) link.add(filter(i));
  link.settle();
  expect(link.fraction(times(2000, event))).toBe(1);
  expect(link.fraction(times(2000, (i) => event(2000 + i)))).toBeLessThan(0.05);
});

test('a corridor does not draw the events between its ends that are far from it', () => {
  const link = new Link(32);
  link.add({
    $within: { line: { type: 'LineString', coordinates: times(200, (i) => [i / 20, i / 20]) }, metres: 200 },
  });
  link.settle();
  expect(
    link.passes([
      { lon: 5, lat: 5 },
      { lon: 2, lat: 8 },
    ]),
  ).toEqual([true, false]);
});
