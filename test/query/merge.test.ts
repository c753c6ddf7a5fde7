import { decode, encode } from 'cbor-x';
import { describe, expect, it } from 'vitest';
import { runToEnd } from '../../src/core/scheduler.js';
import { parseFilter } from '../../src/filter/parse.js';
import type { QueryOptions } from '../../src/protocol/messages.js';
import { answer, toResult } from '../../src/query/answer.js';
import { mergeResults as mergeInSteps } from '../../src/query/merge.js';
import type { PartialResult } from '../../src/query/partial-result.js';
import type { Query } from '../../src/query/query.js';
import {
  bruteForce,
  bucketOf,
  filled,
  outcome,
  queryOf,
  randomFilter,
  randomOptions,
  Store,
  seeded,
} from './fixture.js';

const BROKERS = 4;
const mergeResults = (query: Query, partials: PartialResult[]) => runToEnd(mergeInSteps(query, partials));
const overTheWire = <T>(value: T): T => decode(encode(value));

/** Each broker owns a quarter of the buckets, and holds replicas of the next quarter. */
function spread(whole: Store) {
  const stores = Array.from({ length: BROKERS }, () => new Store());
  for (const [key, value] of whole.values) {
    for (const copy of [0, 1]) stores[(bucketOf(key) + copy) % BROKERS].set(key, value);
  }
  return (asked: Query, filter?: unknown) =>
    stores.map(({ index }, broker) =>
      overTheWire(
        runToEnd(
          answer(index, overTheWire(asked), parseFilter(filter), (bucket) => bucket % BROKERS === broker),
        ),
      ),
    );
}

function pages(partialsOf: ReturnType<typeof spread>, options: QueryOptions, filter?: unknown) {
  const keys: string[][] = [];
  let after: string | undefined;
  do {
    const asked = queryOf({ ...options, after });
    const page = toResult(
      asked,
      partialsOf(asked, filter).reduce((a, b) => mergeResults(asked, [a, b])),
    );
    keys.push(page.texts.map((text) => JSON.parse(text).key));
    after = page.next;
  } while (after !== undefined);
  return keys;
}

describe('partial results of several brokers', () => {
  it.each([1, 2, 3])('merge to the brute-force answer in any grouping (seed %i)', (seed) => {
    const dice = seeded(seed);
    const whole = filled(dice, 800);
    const partialsOf = spread(whole);
    for (let round = 0; round < 80; round++) {
      const [options, filter] = [randomOptions(dice), randomFilter(dice)];
      const asked = queryOf(options);
      const merge = (...partials: PartialResult[]) => mergeResults(asked, partials);
      const [a, b, c, d] = partialsOf(asked, filter);
      const merged = merge(a, b, c, d);
      expect(outcome(options, merged)).toEqual(bruteForce(whole.values, options, filter));
      expect(merge(merge(d, merge(b, merge())), merge(c, a))).toEqual(merged);
    }
  });

  it('page through every match once, with no empty page at the end', () => {
    const whole = filled(seeded(4), 600, () => ({ x: 1 }));
    const all = pages(spread(whole), { limit: 50 }, { x: [0, 1] });
    expect(all.flat()).toEqual([...whole.items.keys()].sort());
    expect(all).toHaveLength(12);
  });

  it('have every match for `anyOrder`, and are in key order if they have more', () => {
    const whole = filled(seeded(4), 600, (dice) => ({ x: dice.below(10) }));
    const partialsOf = spread(whole);
    const { keys } = bruteForce(whole.values, {}, { x: [0, 5] });
    for (const limit of [20, 200, 600]) {
      const asked: Query = { kind: 'range', limit, anyOrder: true };
      const { rows, more } = mergeResults(asked, partialsOf(asked, { x: [0, 5] }));
      const found = rows.map(({ key }) => key);
      expect([more, more ? found : found.sort()]).toEqual([limit < keys.length, keys.slice(0, limit)]);
    }
  });

  it('page exactly when some are cut for size', () => {
    const whole = new Store();
    // One broker has all the large values.
    for (let at = 0; at < 80; at++)
      whole.set(`k${at}`, { pad: at % BROKERS === 0 ? 'é'.repeat(500_000) : '' });
    const all = pages(spread(whole), {});
    expect(all.flat()).toEqual([...whole.items.keys()].sort());
    expect(all).toHaveLength(3);
  });

  it('say `more` for nearest only if the rows that did not fit were needed', () => {
    const whole = new Store();
    for (let at = 0; at < 48; at++) {
      whole.set(`k${at}`, at % BROKERS === 0 ? { x: 100 + at, pad: 'a'.repeat(1_000_000) } : { x: at });
    }
    const partialsOf = spread(whole);
    const near = queryOf({ nearest: { to: { x: 0 }, k: 12 } });
    const partials = partialsOf(near);
    expect(partials[0].more).toBe(true);
    expect(mergeResults(near, partials)).toMatchObject({ count: 12, more: false });
    const far = queryOf({ nearest: { to: { x: 200 }, k: 12 } });
    expect(mergeResults(far, partialsOf(far)).more).toBe(true);
  });

  it('say `more` for a skyline past the result limit', () => {
    const partialsOf = spread(filled(seeded(5), 40, () => ({ x: 1 })));
    const more = (maxResults: number) => {
      const asked = queryOf({ skyline: { x: 'min' } }, maxResults);
      return mergeResults(asked, partialsOf(asked)).more;
    };
    expect([5, 39, 40].map(more)).toEqual([true, true, false]);
  });

  it.each<QueryOptions>([{}, { nearest: { to: { x: 0 }, k: 5 } }, { skyline: { x: 'min' } }])(
    'keep the higher version of a key held twice: %j',
    (options) => {
      const [before, after] = [new Store(), new Store()];
      before.set('a', { x: 1 });
      after.set('a', { x: 1 });
      after.set('a', { x: 2 });
      const partials = [before, after].map((store) => runToEnd(store.start(options)));
      for (const order of [partials, partials.toReversed()]) {
        expect(toResult(queryOf(options), mergeResults(queryOf(options), order)).texts).toEqual([
          '{"key":"a","x":2}',
        ]);
      }
    },
  );
});
