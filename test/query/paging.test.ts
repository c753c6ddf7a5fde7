import { describe, expect, it } from 'vitest';
import { runToEnd } from '../../src/core/scheduler.js';
import { parseFilter } from '../../src/filter/parse.js';
import { answer, toResult } from '../../src/query/answer.js';
import { pageToken } from '../../src/query/query.js';
import { bruteForce, type Dice, filled, queryOf, type Store, seeded } from './fixture.js';

const value = (dice: Dice) => ({ x: dice.below(100), y: dice.below(100), tag: dice.pick(['a', 'b']) });
const FILTERS = [undefined, { x: [0, 60], y: [0, 80] }, { x: [0, 70], tag: 'a' }, { tag: { ne: 'a' } }];

function pageThrough(store: Store, limit: number, filter: unknown, between = () => {}) {
  const keys: string[] = [];
  let after: string | undefined;
  do {
    const steps = store.start({ limit, after }, filter);
    let step = steps.next();
    for (; !step.done; step = steps.next()) between();
    keys.push(...step.value.rows.map(({ key }) => key));
    after = toResult(queryOf({ limit }), step.value).next;
    between();
  } while (after !== undefined);
  return keys;
}

describe('paging', () => {
  it.each([...FILTERS, { x: 3, y: [0, 50] }])('has each key that stays once, in order: %j', (filter) => {
    const dice = seeded(1);
    const store = filled(dice, 5000, value);
    const stayers = bruteForce(store.values, {}, filter).keys;
    const churn = () => {
      for (let change = 0; change < 20; change++) {
        const [stayer, visitor] = [`k${dice.below(5000)}`, `k${dice.below(5000)}+`];
        store.set(stayer, store.values.get(stayer));
        if (dice.next() < 0.4) store.delete(visitor);
        else store.set(visitor, value(dice));
      }
      if (dice.next() < 0.02) store.index.drop();
    };
    for (const limit of [stayers.length < 100 ? 3 : 70, 1500]) {
      const keys = pageThrough(store, limit, filter, churn);
      expect(keys).toEqual([...new Set(keys)].sort());
      expect(keys.filter((key) => !key.endsWith('+'))).toEqual(stayers);
    }
    expect(pageThrough(store, 900, filter)).toEqual(bruteForce(store.values, {}, filter).keys);
  });

  it.each(FILTERS)('looks at each value a few times, however many pages there are: %j', (filter) => {
    const store = filled(seeded(2), 4000, value);
    let looks = 0;
    for (const item of store.items.values()) {
      const { bucket } = item;
      Object.defineProperty(item, 'bucket', { get: () => ++looks && bucket });
    }
    expect(pageThrough(store, 20, filter)).toEqual(bruteForce(store.values, {}, filter).keys);
    expect(looks).toBeLessThan(4 * 4000);
  });

  it('serves readers that take turns while keys are added in order', () => {
    const dice = seeded(3);
    const store = filled(dice, 12_000, value);
    const keys = [...store.items.keys()].sort();
    const readers = [0, 5000, 11_000].map((from) => ({
      from,
      steps: store.start({ after: pageToken(keys[from]), limit: 900 }),
    }));
    for (let added = 0; readers.length > 0; ) {
      const reader = readers.shift();
      const step = reader.steps.next();
      if (!step.done) readers.push(reader);
      else expect(step.value.rows.map(({ key }) => key)).toEqual(keys.slice(reader.from + 1).slice(0, 900));
      for (let i = 0; i < 300; i++) store.set(`z${1e6 + added++}`, {});
    }
    expect(pageThrough(store, 5000, undefined)).toEqual([...store.items.keys()].sort());
  });

  it('lists a key once that was deleted and set again thousands of times', () => {
    const store = filled(seeded(4), 6000, value);
    store.ask({ limit: 1 });
    const item = store.items.get('k77');
    for (let round = 0; round < 5000; round++) {
      for (const text of [undefined, '{"key":"k77"}']) {
        item.text = text;
        store.index.touch(item);
      }
    }
    expect(pageThrough(store, 5000, undefined)).toEqual([...store.items.keys()].sort());
  });

  it('sorts an `anyOrder` result only if it has more', () => {
    const store = filled(seeded(5), 1000, value);
    const filter = { x: [0, 50] };
    const keysOf = (limit: number) =>
      runToEnd(
        answer(store.index, { kind: 'range', limit, anyOrder: true }, parseFilter(filter), () => true),
      ).rows.map(({ key }) => key);
    const { keys } = bruteForce(store.values, {}, filter);
    expect(keysOf(1000)).not.toEqual(keys);
    expect(keysOf(1000).sort()).toEqual(keys);
    expect(keysOf(100)).toEqual(keys.slice(0, 100));
  });
});

describe('what the indexes keep', () => {
  it('is counted, and goes when it is dropped or idle', () => {
    const store = filled(seeded(6), 2000, value);
    const sizes = [store.index.bytes];
    for (const [options, filter] of [[{ count: true }], [{ limit: 5 }], [{}, { x: [0, 1] }]]) {
      store.ask(options, filter);
      sizes.push(store.index.bytes);
    }
    expect(sizes[0]).toBe(0);
    for (const at of [1, 2, 3]) expect(sizes[at] - sizes[at - 1]).toBeGreaterThanOrEqual(8 * 2000);
    store.index.drop();
    expect(store.index.bytes).toBe(0);
    store.ask({ limit: 5 });
    store.now += 400_000;
    store.ask({ count: true });
    store.index.compact();
    expect(store.index.bytes).toBe(sizes[1]);
  });

  it('stays in proportion to the values while short-lived keys come and go', () => {
    const store = filled(seeded(7), 500, value);
    store.ask({ limit: 5 });
    const before = store.index.bytes;
    for (let at = 0; at < 5000; at++) {
      store.set(`brief${at}`, {});
      store.delete(`brief${at}`);
      if (at % 100 === 0) expect(store.index.bytes).toBeLessThan(2 * before);
    }
  });
});
