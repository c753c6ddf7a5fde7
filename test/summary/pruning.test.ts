import { expect, test } from 'vitest';
import { encodeDelta } from '../../src/summary/delta.js';
import { blockOf, Link, seeded } from './link.js';

const times = <Item>(length: number, make: (i: number) => Item) => Array.from({ length }, (_, i) => make(i));

/** Squares of one side, scattered over the unit square, with their centres as events. */
function squares(count: number, side: number, random: () => number) {
  const centres = times(count, () => ({ x: random(), y: random() }));
  const around = (centre: number) => [centre - side / 2, centre + side / 2];
  const filters = centres.map(({ x, y }) => ({ x: around(x), y: around(y) }));
  const wanted = (event: { x: number; y: number }) =>
    centres.some(({ x, y }) => Math.abs(event.x - x) <= side / 2 && Math.abs(event.y - y) <= side / 2);
  return { centres, filters, wanted };
}

function linkOf(budget: number, filters: unknown[]) {
  const link = new Link(budget);
  for (const filter of filters) link.add(filter);
  link.settle();
  return link;
}

test('within its budget a summary is exact, and leaves out what another region contains', () => {
  const random = seeded(1);
  const { filters, wanted } = squares(200, 0.04, random);
  const inner = filters.map(({ x, y }) => ({ x: [x[0], x[0] + 0.01], y }));
  const link = linkOf(200, [...inner, ...filters]);
  const events = times(2000, () => ({ x: random(), y: random() }));
  expect(link.copy.size).toBe(200);
  expect(link.passes(events)).toEqual(events.map(wanted));
});

test.each([
  ['symbols', (i: number) => `S${i}`],
  ['numeric ids', (i: number) => i],
])(
  '100,000 filters on single %s still prune',
  (_kind, value) => {
    const wanted = times(100_000, (i) => ({ key: value(2 * i) }));
    const link = linkOf(1024, wanted);
    expect(link.copy.size).toBeLessThanOrEqual(1024);
    expect(link.fraction(wanted)).toBe(1);
    expect(link.fraction(times(20_000, (i) => ({ key: value(2 * i + 1) })))).toBeLessThan(0.02);
  },
  60_000,
);

test('open-ended ranges and filters on different attributes prune under one tight budget', () => {
  const link = linkOf(
    8,
    times(200, (i) => [
      { heat: [90 + i, null], floor: [i, i + 1] },
      { cost: [null, -i], age: [i, i + 1] },
      { net: `n${i}` },
    ]).flat(),
  );
  const wanted = [{ heat: 1e9, floor: 7 }, { cost: -1e9, age: 150 }, { net: 'n42' }];
  const unwanted = [{ heat: 89, floor: 0 }, { cost: 1, age: 0 }, { net: 'other' }, { heat: 1e9 }, {}];
  expect(link.passes(wanted)).toEqual(wanted.map(() => true));
  expect(link.passes(unwanted)).toEqual(unwanted.map(() => false));
});

test('ten times the subscriptions take no more regions or bytes on the link', () => {
  const [few, many] = [1000, 10_000].map((count) => {
    const { filters, centres } = squares(count, 0.001, seeded(2));
    const link = new Link(100);
    filters.forEach((filter, i) => {
      link.add(filter);
      if (i % 250 !== 0) return;
      link.settle(1);
      expect(link.copy.size).toBeLessThanOrEqual(100);
    });
    link.settle();
    expect(link.fraction(centres)).toBe(1);
    return encodeDelta({ added: link.copy.regions(), removed: [] }).length;
  });
  expect(many).toBeLessThan(1.1 * few);
});

test('a merged summary becomes exact again when most subscriptions have gone', () => {
  const random = seeded(3);
  const all = squares(2000, 0.01, random);
  const link = linkOf(64, all.filters);
  for (const filter of all.filters.slice(50)) link.remove(filter);
  link.settle();
  const { wanted } = squares(50, 0.01, seeded(3));
  expect(link.passes(all.centres)).toEqual(all.centres.map(wanted));
});

test('learning from skewed traffic at least halves the dead ends (Bianchi §7.3.3)', () => {
  const random = seeded(4);
  const { filters, centres, wanted } = squares(1000, 0.004, random);
  const spots = times(1000, () => ({ x: random(), y: random() }));
  // A rank that is uniform in its logarithm has Zipf's distribution.
  const draw = (count: number) =>
    times(count, () => {
      const { x, y } = spots[Math.floor(spots.length ** random()) - 1];
      return { x: x + 0.001 * random(), y: y + 0.001 * random() };
    });
  const link = linkOf(64, filters);
  const deadRows = (events: { x: number; y: number }[]) =>
    link.passes(events).flatMap((passed, row) => (passed && !wanted(events[row]) ? [row] : []));

  const unseen = draw(2000);
  const before = deadRows(unseen).length;
  for (let second = 0; second < 30; second++) {
    for (const events of times(4, () => draw(100)))
      link.summary.recordDeadEnds(blockOf(events), deadRows(events));
    link.settle(1);
  }
  expect(before).toBeGreaterThan(200);
  expect(deadRows(unseen).length).toBeLessThan(before / 2);
  expect(link.fraction(centres)).toBe(1);
  expect(link.copy.size).toBeLessThanOrEqual(64);
});

test('a budget grows while dead ends pay for it, up to its limit, and falls back when traffic stops', () => {
  const random = seeded(5);
  const { filters, centres, wanted } = squares(600, 0.004, random);
  const link = new Link(32, undefined, 256);
  for (const filter of filters) link.add(filter);
  const run = (seconds: number, rate: number) => {
    let dead = 0;
    for (let second = 0; second < seconds; second++) {
      const events = times(rate, () => ({ x: random(), y: random() }));
      dead = link.passes(events).filter((passed, row) => passed && !wanted(events[row])).length;
      link.summary.countDeadEnds(dead);
      link.settle(1);
      expect(link.copy.size).toBeLessThanOrEqual(link.summary.budget);
      if (second % 10 === 0) expect(link.fraction(centres)).toBe(1);
    }
    return dead;
  };
  run(20, 0);
  expect(link.summary.budget).toBe(32);
  const before = run(1, 1000);
  expect(run(20, 1000)).toBeLessThan(before / 4);
  expect(link.summary.budget).toBe(256);
  run(1500, 0);
  expect(link.summary.budget).toBe(32);
});

test('dead ends that no merge has caused leave the budget alone', () => {
  const link = new Link(32, undefined, 256);
  for (const filter of squares(32, 0.004, seeded(6)).filters) link.add(filter);
  link.summary.countDeadEnds(1e6);
  link.settle();
  expect(link.summary.budget).toBe(32);
});
