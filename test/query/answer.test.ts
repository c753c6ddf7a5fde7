import { describe, expect, it } from 'vitest';
import { runToEnd } from '../../src/core/scheduler.js';
import type { QueryOptions } from '../../src/protocol/messages.js';
import {
  bruteForce,
  type Dice,
  filled,
  randomFilter,
  randomOptions,
  randomValue,
  Store,
  seeded,
} from './fixture.js';

const point = (dice: Dice) => ({ x: dice.between(0, 100), y: dice.between(0, 100) });
const VIEW = { x: [20, 80], y: [20, 80] };

describe('one broker', () => {
  it.each([1, 2, 3, 4])('agrees with brute force as values change (seed %i)', (seed) => {
    const dice = seeded(seed);
    const keys = seed === 1 ? 60 : 1000;
    const store = filled(dice, keys);
    for (let round = 0; round < 150; round++) {
      for (let change = dice.pick([0, 0, 3, 30, 30, 300]); change > 0; change--) {
        const key = `k${dice.below(keys * 1.2)}`;
        if (dice.next() < 0.2) store.delete(key);
        else store.set(key, randomValue(dice));
      }
      store.now += dice.next() < 0.02 ? 400_000 : 3000;
      store.index.compact();
      const [options, filter] = [randomOptions(dice), randomFilter(dice)];
      expect(store.ask(options, filter), JSON.stringify([options, filter])).toEqual(
        bruteForce(store.values, options, filter),
      );
    }
  });

  it('finds the nearest on a sphere from anywhere, even when all values are on the far side', () => {
    const dice = seeded(7);
    for (const [west, east, south, north] of [
      [-180, 180, -90, 90],
      [170, 180, -60, 60],
      [-30, 30, 60, 90],
    ]) {
      const store = filled(dice, 1000, () => ({
        lon: dice.between(west, east),
        lat: dice.between(south, north),
      }));
      for (let round = 0; round < 80; round++) {
        const to = { lon: dice.between(-180, 180), lat: dice.between(-90, 90) };
        const options: QueryOptions = { nearest: { to, k: 3, metric: 'sphere' } };
        expect(store.ask(options)).toEqual(bruteForce(store.values, options));
      }
    }
  });

  it('measures a degree across the 180th meridian, and over the pole, as 111 km', () => {
    const store = new Store();
    store.set('east', { lon: -179.5, lat: 0 });
    store.set('over', { lon: 180, lat: 89.5 });
    for (const [key, to] of Object.entries({ east: { lon: 179.5, lat: 0 }, over: { lon: 0, lat: 89.5 } })) {
      expect(store.ask({ nearest: { to, k: 1, metric: 'sphere' } })).toMatchObject({
        keys: [key],
        distances: [expect.closeTo(111_195, 0)],
      });
    }
  });

  it.each([1e200, 1e-200])('ranks by distance where squares of %d would not fit a float', (unit) => {
    const store = new Store();
    for (let at = 0; at < 300; at++) store.set(`k${at}`, { x: (300 - at) * unit, y: 0 });
    expect(store.ask({ nearest: { to: { x: 0, y: 0 }, k: 2 } })).toMatchObject({
      keys: ['k299', 'k298'],
      distances: [unit, 2 * unit],
    });
  });

  it('indexes numbers too large for a float as infinite', () => {
    const store = filled(seeded(8), 2000, point);
    for (const item of [...store.items.values()].slice(0, 1000))
      item.text = `{"key":"${item.key}","x":1e999,"y":-1e999}`;
    expect(store.ask({ count: true }, { x: [200, null], y: [null, 0] }).count).toBe(1000);
    expect(store.ask({ skyline: { x: 'max', y: 'min' } }).keys).toHaveLength(1000);
    expect(store.ask({ nearest: { to: { x: 0, y: 0 }, k: 2000 } }).keys).toHaveLength(1000);
  });

  it('keeps a skyline on which every value lies', () => {
    const store = filled(seeded(9), 5000, (dice) => {
      const [x, y] = [dice.below(1000), dice.below(1000)];
      return { x, y, z: x + y };
    });
    expect(store.ask({ skyline: { x: 'min', y: 'min', z: 'max' } }).keys).toEqual(
      [...store.items.keys()].sort(),
    );
  });
});

describe('values that change between steps', () => {
  it.each([1, 2])('are neither missed nor repeated by overlapping queries (seed %i)', (seed) => {
    const dice = seeded(seed);
    const inside = () => ({ x: dice.between(20, 80), y: dice.between(20, 80) });
    const store = new Store();
    const stayers = Array.from({ length: 12_000 }, (_, at) => `in${at}`).sort();
    for (const key of stayers) store.set(key, inside());
    const churn = () => {
      for (let change = dice.pick([10, 100, 1500]); change > 0; change--) {
        store.set(dice.pick(stayers), inside());
        const outsider = `out${dice.below(2000)}`;
        if (dice.next() < 0.5) store.delete(outsider);
        else store.set(outsider, { x: dice.between(81, 100), y: dice.between(0, 100) });
      }
    };
    const kinds: QueryOptions[] = [{}, { count: true }, { nearest: { to: { x: 50, y: 50 }, k: 20_000 } }];
    const begin = () => {
      const options = dice.pick(kinds);
      return {
        options,
        steps: store.start(options, dice.pick([VIEW, VIEW, [{ x: [0, 80] }, { other: 1 }]])),
      };
    };

    const running = [begin(), begin(), begin()];
    let pauses = 0;
    for (let done = 0; done < 14; ) {
      const at = dice.below(running.length);
      const step = running[at].steps.next();
      if (step.done) {
        expect(step.value.count).toBe(stayers.length);
        if (!running[at].options.count) expect(step.value.rows.map(({ key }) => key).sort()).toEqual(stayers);
        done++;
      }
      // Now and then a query is abandoned, or its index is dropped under it.
      if (step.done || dice.next() < 0.01) running[at] = begin();
      else pauses++;
      if (dice.next() < 0.01) store.now += 400_000;
      store.index.compact();
      churn();
    }
    expect(pauses).toBeGreaterThan(50);
    expect(store.ask({}, { x: [70, 90], y: [0, 30] })).toEqual(
      bruteForce(store.values, {}, { x: [70, 90], y: [0, 30] }),
    );
  });

  it('are found after a new tiling that was built while they moved', () => {
    const dice = seeded(3);
    const store = filled(dice, 30_000, point);
    const corner = { x: [0, 3], y: [0, 3] };
    const tilings = new Set();
    store.ask({}, corner);
    for (let at = 0; at < 15_000; at++) store.set(`k${at}`, point(dice));
    for (let round = 0; round < 200; round++) {
      store.set(`k${29_000 + round}`, { x: 1, y: 1 });
      expect(store.ask({}, corner).keys.filter((key) => store.values.get(key)?.x === 1)).toHaveLength(
        round + 1,
      );
      tilings.add(store.index.planes[0].tiling);
    }
    expect(tilings.size).toBe(2);
  });

  it('are listed once if deleted and set again', () => {
    const store = filled(seeded(4), 10_000, point);
    const steps = store.start({});
    expect(steps.next().done).toBe(false);
    store.delete('k0');
    store.delete('k9999');
    store.set('k0', { x: 1 });
    expect(runToEnd(steps).rows.filter(({ key }) => key === 'k0')).toHaveLength(1);
  });
});

describe('indexes', () => {
  /** How many texts a query reads, once another like it has been answered. */
  function textsRead(options: QueryOptions, filter?: unknown) {
    const store = filled(seeded(5), 5000, (dice) => ({
      ...point(dice),
      tag: `t${dice.below(1000)}`,
      all: 1,
    }));
    store.ask(options, filter);
    const read = new Set();
    for (const item of store.items.values()) {
      const { text } = item;
      Object.defineProperty(item, 'text', { get: () => read.add(item) && text });
    }
    expect(store.ask(options, filter)).toEqual(bruteForce(store.values, options, filter));
    return read.size;
  }

  it.each<[string, QueryOptions, unknown]>([
    ['a viewport', {}, { x: [10, 20], y: [10, 20] }],
    ['a viewport with a wide third condition', {}, { all: [0, 5], x: [10, 20], y: [10, 20] }],
    ['one range', {}, { x: [10, 11] }],
    ['a string', {}, { tag: 't7' }],
    ['the nearest', { nearest: { to: { x: 50, y: 50 }, k: 5 } }, {}],
    ['the nearest of a rare kind', { nearest: { to: { x: 50, y: 50 }, k: 50 } }, { tag: 't7' }],
    ['a skyline', { skyline: { x: 'min', y: 'max' } }, {}],
  ])('spare most values a reading for %s', (_, options, filter) => {
    expect(textsRead(options, filter)).toBeLessThan(300);
  });

  it('are bounded in number, and give way only when not in use', () => {
    const store = filled(seeded(6), 200, point);
    const indexed = () => store.index.planes.map(({ dimensions }) => dimensions[0].attribute).join('');
    for (const name of 'abcdefg') store.ask({}, { [name]: [0, 1] });
    expect(indexed()).toBe('abcdef');
    store.now += 60_000;
    for (const name of 'ag') store.ask({}, { [name]: [0, 1] });
    expect(indexed()).toBe('acdefg');
    store.now += 250_000;
    store.index.compact();
    expect(indexed()).toBe('ag');
  });
});
