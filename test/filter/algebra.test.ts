import fc from 'fast-check';
import { expect, it } from 'vitest';
import { attributesOf, intersect, widen } from '../../src/filter/algebra.js';
import { matches } from '../../src/filter/evaluate.js';
import { parseFilter } from '../../src/filter/parse.js';
import { anyEvent, anyFilter, oracle } from './oracle.js';

const events = fc.array(anyEvent, { minLength: 10 });

it('an intersection holds exactly the events in both filters', () => {
  const property = fc.property(anyFilter, anyFilter, events, (a, b, sample) => {
    const both = intersect(parseFilter(a), parseFilter(b));
    return sample.every((event) => matches(both, event) === (oracle(a, event) && oracle(b, event)));
  });
  fc.assert(property, { seed: 1, numRuns: 600 });
});

it('filters that exclude each other leave no box', () => {
  expect(intersect(parseFilter('x < 1'), parseFilter('x >= 1'))).toEqual([]);
  expect(intersect(parseFilter({ tenant: 'a' }), parseFilter({ tenant: { in: ['b', 'c'] } }))).toEqual([]);
});

it('a widened filter loses no event', () => {
  const amount = fc.constantFrom(0, 0.5, 1e308);
  const property = fc.property(
    anyFilter,
    fc.oneof(amount, fc.record({ a: amount })),
    events,
    (filter, margin, sample) => {
      const wide = widen(parseFilter(filter), margin);
      return sample.every((event) => matches(wide, event) || !oracle(filter, event));
    },
  );
  fc.assert(property, { seed: 2, numRuns: 300 });
});

it('a number widens ranges but not equalities or times, and a record widens what it names', () => {
  const filter = parseFilter({ at: ['1970-01-01', null], constructor: [0, 1], floor: 3 });
  expect(widen(filter, 2)[0].bounds).toEqual([0, Infinity, -2, 3, 3, 3]);
  expect(widen(filter, { at: 1000, floor: 1 })[0].bounds).toEqual([-1000, Infinity, 0, 1, 2, 4]);
});

it.each([[-1], [Number.NaN], [Infinity], ['1'], [[1]], [null], [{ a: -1 }]])(
  'the margin %j is refused',
  (margin) => {
    expect(() => widen(parseFilter({}), margin)).toThrow(expect.objectContaining({ code: 'bad_filter' }));
  },
);

it('attributes are listed once each', () => {
  const filter = parseFilter("a > 1 and b != 'x' or a < 0 and within circle(0, 0, 1)");
  expect(attributesOf(filter).sort()).toEqual(['a', 'b', 'lat', 'lon']);
});
