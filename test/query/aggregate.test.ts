import { decode, encode } from 'cbor-x';
import { describe, expect, it } from 'vitest';
import { runToEnd } from '../../src/core/scheduler.js';
import { parseFilter } from '../../src/filter/parse.js';
import { answer } from '../../src/query/answer.js';
import { mergeResults } from '../../src/query/merge.js';
import { parseAggregate, parseQuery } from '../../src/query/query.js';
import { roundsOf } from '../../src/query/rounds.js';
import { type AggregateOptions, cellsOf } from './cells.js';
import { filled, randomFilter, randomValue, Store, seeded } from './fixture.js';

/** Asks owners that each have some of the store's buckets, and counts the cells that they send. */
function ask(store: Store, options: AggregateOptions, filter?: unknown, owners = 1, maxResults = 100_000) {
  const rounds = roundsOf(parseAggregate(options, maxResults), owners === 1);
  let sent = 0;
  for (let query = rounds.first; ; ) {
    const partials = Array.from({ length: owners }, (_, owner) =>
      decode(
        encode(runToEnd(answer(store.index, query, parseFilter(filter), (at) => at % owners === owner))),
      ),
    );
    for (const { rows } of partials) sent += rows.length;
    const merged = partials.reduce((a, b) => runToEnd(mergeResults(query, [a, b])));
    const next = runToEnd(rounds.take(merged, false));
    if ('kind' in next) query = next;
    else return { rows: next.rows.map(({ text }) => JSON.parse(text)), sent };
  }
}

function storeOf(...values: Record<string, unknown>[]) {
  const store = new Store();
  for (const [at, value] of values.entries()) store.set(`k${at}`, value);
  return store;
}

describe('an aggregate', () => {
  it.each([1, 2])('agrees with brute force as values change (seed %i)', (seed) => {
    const dice = seeded(seed);
    const store = filled(dice, seed === 1 ? 300 : 1100);
    const others = [
      { $within: { circle: [0, 50], metres: 5e6 } },
      Array.from({ length: 10 }, (_, x) => ({ x, y: [x, 30] })),
      { tag: { prefix: 't1' }, x: [0, 20] },
    ];
    for (let round = 0; round < 40; round++) {
      for (let change = dice.pick([0, 3, 100]); change > 0; change--) {
        const key = `k${dice.below(1200)}`;
        if (dice.next() < 0.3) store.delete(key);
        else store.set(key, randomValue(dice));
      }
      store.now += dice.pick([500, 500, 40_000]);
      store.index.compact();
      const options = {
        by: dice.pick([
          { lon: 20, lat: 20 },
          { 'deep.z': 0.1 },
          { kind: 0, x: 7 },
          { tag: 0 },
          { x: 0, y: 0 },
          {},
        ]),
        mean: dice.pick([[], ['x', 'y']]),
        min: dice.pick([[], ['lat']]),
        max: dice.pick([[], ['deep.z', 'nothing']]),
        top: dice.pick([undefined, 1, 7]),
      };
      const filter = dice.pick([undefined, randomFilter(dice), randomFilter(dice), dice.pick(others)]);
      expect(ask(store, options, filter, dice.pick([1, 3])).rows, JSON.stringify([options, filter])).toEqual(
        cellsOf(store.values.values(), options, filter),
      );
    }
  });

  it('names cells in decimal, with one zero, and leaves out what has no cell', () => {
    const store = storeOf({ x: 0.35 }, { x: 0 }, { x: 0 }, { x: -0.05 }, { x: 0 }, { x: '1' }, {});
    store.items.get('k2').text = '{"x":-0}';
    store.items.get('k4').text = '{"x":1e999}';
    const cells = (width: number) =>
      ask(store, { by: { x: width } }).rows.map(({ cell, count }) => `${cell.x}: ${count}`);
    expect(cells(0.1)).toEqual(['-0.1: 1', '0: 2', '0.3: 1']);
    expect(cells(0)).toEqual(['-0.05: 1', '0: 2', '0.35: 1', '1: 1']);
    expect(cells(2 ** -30).at(-1)).toBe(`${Math.floor(0.35 * 2 ** 30) / 2 ** 30}: 1`);
  });

  it('loses no small number beside large ones, and does not overflow', () => {
    const store = storeOf(...[1e20, 4, -1e20, 4].map((x) => ({ x, y: 1.5e308 })));
    for (const owners of [1, 2, 3])
      expect(ask(store, { mean: ['x', 'y'] }, {}, owners).rows[0].mean).toEqual({ x: 2, y: 1.5e308 });
  });

  it('finds the fullest of many cells while few are sent, also one that no owner has among its fullest', () => {
    const dice = seeded(3);
    const skewed = filled(dice, 8000, () => ({ c: Math.floor(Math.exp(dice.between(0, 11))) }));
    const options = { by: { c: 0 }, top: 5 };
    const { rows, sent } = ask(skewed, options, {}, 4);
    expect(rows).toEqual(cellsOf(skewed.values.values(), options));
    expect(sent).toBeLessThan(ask(skewed, { by: { c: 0 } }, {}, 4).sent / 4);

    const hidden = new Store();
    for (let at = 0; at < 1200; at++) hidden.set(`k${at}`, { c: at % 400 });
    for (let at = 1200; at < 1208; at++) hidden.set(`k${at}`, { c: 'spread' });
    expect(ask(hidden, options, {}, 4).rows).toEqual(cellsOf(hidden.values.values(), options));
  });

  it('reads only the values that have changed, for any viewport', () => {
    const dice = seeded(4);
    const store = filled(dice, 2000);
    const options = { by: { lon: 30, lat: 30 }, mean: ['x'] };
    const viewport = (west: number) => ({ lon: [west, 100], lat: [-80, 80], kind: 'bus' });
    ask(store, options, viewport(-100));
    const before = cellsOf(store.values.values(), options, viewport(-50));
    // The index is not told, so only a reading would show it.
    for (const item of store.items.values()) item.text = '{}';
    expect(ask(store, options, viewport(-50)).rows).toEqual(before);
    store.set('k1', { lon: 1, lat: 1, x: 99, kind: 'bus' });
    expect(ask(store, options, viewport(-50)).rows).toEqual(
      cellsOf(store.values.values(), options, viewport(-50)),
    );
  });

  it.each([1, 3])('is refused by name past the limit of cells (%i owners)', (owners) => {
    const store = storeOf(...Array.from({ length: 30 }, (_, x) => ({ x })));
    expect(ask(store, { by: { x: 1 } }, {}, owners, 30).rows).toHaveLength(30);
    expect(() => ask(store, { by: { x: 1 } }, {}, owners, 29)).toThrow(/29 cells \(queryResults\)/);
  });

  it.each([
    [{ aggregate: 5 }, '"aggregate" must be an object'],
    [{ aggregate: { sum: ['x'] } }, 'not "sum"'],
    [{ aggregate: { by: ['x'] } }, 'a width for each attribute'],
    [{ aggregate: { by: { x: -1 } } }, '"x" in "aggregate.by"'],
    [{ aggregate: { by: Object.fromEntries([...'abcdefghi'].map((name) => [name, 1])) } }, 'the limit is 8'],
    [{ aggregate: { mean: 'x' } }, '"aggregate.mean" must be a list'],
    [{ aggregate: { max: [''] } }, 'name in "aggregate.max"'],
    [{ aggregate: { top: 0 } }, '"aggregate.top" must be a whole number'],
    [{ aggregate: {}, count: true }, 'cannot be asked in one query'],
    [{ aggregate: {}, limit: 5 }, 'does not go with "aggregate"'],
  ])('refuses %j', (options, cause) => {
    expect(() => parseQuery(options, 100)).toThrow(cause);
  });
});
