import { expect, it } from 'vitest';
import { matches } from '../../src/filter/evaluate.js';
import { parseFilter } from '../../src/filter/parse.js';
import { bestPadding } from '../../src/views/pan-cost.js';
import { covers, panLength, regionAround } from '../../src/views/pan-geometry.js';
import { forSeeds, range } from '../log/world.js';

it('says that a region covers a filter only if it has all of its events', () =>
  forSeeds(5, (world) => {
    const between = () => {
      const low = world.int(4);
      return world.pick([[low, low + 1 + world.int(3)], [low, null], low, undefined]);
    };
    const box = () => ({
      lon: between(),
      lat: between(),
      tag: world.pick([undefined, undefined, 'a', { in: ['a', 'b'] }, { ne: 'a' }, { ne: 'c' }]),
    });
    const circle = () => ({ $within: { circle: [world.int(5), world.int(5)], metres: 150_000 } });
    const any = () => parseFilter(range(1 + world.int(2)).map(() => (world.chance(0.2) ? circle() : box())));
    const places = [undefined, ...range(9, -1)];
    const events = places.flatMap((lon) =>
      places.flatMap((lat) => [undefined, 'a', 'b', 'c', 1].map((tag) => ({ lon, lat, tag }))),
    );
    let covered = 0;
    for (const _ of range(300)) {
      const [first, second] = [any(), any()];
      const region = regionAround(first, world.pick([0.15, 1]));
      expect(covers(region, first)).toBe(true);
      if (!covers(region, second)) continue;
      covered++;
      expect(events.filter((event) => matches(second, event) && !matches(region, event))).toEqual([]);
    }
    expect(covered).toBeGreaterThan(10);
  }));

it('says that one condition covers another just if it has all of its values', () => {
  const conditions = [
    ...['a', 'ab', 1].flatMap((value) => [{ in: [value, 'ac'] }, { ne: value }, { has: value }]),
    ...['a', 'ab', 'b'].map((prefix) => ({ prefix })),
    ...[{ nin: ['a', 'ab'] }, { exists: true }, { exists: false }],
  ];
  const events = [undefined, null, 'a', 'ab', 'abc', 'ac', 'b', 'c', 1, 2, ['a'], ['ab'], [1]].map((tag) => ({
    tag,
  }));
  for (const outer of conditions) {
    for (const inner of conditions) {
      const [region, filter] = [outer, inner].map((tag) => parseFilter({ tag }));
      const hasAll = events.every((event) => matches(region, event) || !matches(filter, event));
      // That a prefix rules out a value is not looked for.
      if (inner.prefix && (outer.ne || outer.nin) && hasAll) continue;
      expect(covers(region, filter), JSON.stringify([outer, inner])).toBe(hasAll);
    }
  }
});

it.each([
  [{ x: [3, 13], y: [1, 11] }, 0.3],
  [{ x: [-5, 15], y: [0, 10] }, 0.25],
  [{ x: [0, 10], y: [0, 10], tag: 'a' }, 0],
  [{ x: [3, 13], z: [0, 10] }, 0],
  [{ x: [3, null], y: [0, 10] }, 0],
])('measures a pan to %j', (to, length) => {
  expect(panLength(parseFilter({ x: [0, 10], y: [0, 10] }), parseFilter(to))).toBe(length);
});

it('pads a region less as events outweigh pans, and then not at all', () => {
  const padding = (events, maxKeys = 1e6, length = 0.3) =>
    bestPadding({ brokers: 8, keys: 50, events, length, ranges: 2 }, maxKeys);
  expect([0, 10, 30, 80, 500].map((events) => padding(events))).toEqual([1.5, 1, 0.65, 0.35, undefined]);
  expect([padding(0, 300), padding(0, 100), padding(0, 1e6, 2)]).toEqual([0.65, undefined, undefined]);
});
