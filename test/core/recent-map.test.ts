import fc from 'fast-check';
import { expect, it } from 'vitest';
import { RecentMap } from '../../src/core/recent-map.js';

it('keeps the entries set last with their latest values, and at most twice as many', () => {
  fc.assert(
    fc.property(fc.array(fc.nat(20), { maxLength: 200, size: 'max' }), (keys) => {
      const map = new RecentMap(4);
      const model = new Map();
      keys.forEach((key, value) => {
        map.set(key, value);
        model.delete(key);
        model.set(key, value);
        for (const [recent, latest] of [...model].slice(-4)) expect(map.get(recent)).toBe(latest);
        expect([...model.keys()].filter((each) => map.get(each) !== undefined).length).toBeLessThanOrEqual(8);
      });
    }),
    { seed: 1, numRuns: 30 },
  );
});

it('deletes from both generations, and gives the room back', () => {
  const map = new RecentMap(2);
  map.set('kept', 1);
  map.set('gone', 1);
  for (let n = 0; n < 10; n++) {
    map.set('gone', n);
    map.age();
    map.set('kept', 1);
    map.set('gone', n);
    map.delete('gone');
    expect(map.get('gone')).toBeUndefined();
  }
  for (let n = 0; n < 10; n++) {
    map.set(n, n);
    map.delete(n);
  }
  expect(map.get('kept')).toBe(1);
});

it('forgets at `age` what has not been set since the one before', () => {
  const map = new RecentMap(10);
  map.set('a', 1);
  map.age();
  map.set('b', 2);
  map.age();
  expect([map.get('a'), map.get('b')]).toEqual([undefined, 2]);
});
