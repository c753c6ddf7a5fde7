import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { RangecastError } from '../../src/protocol/errors.js';
import { encodeDelta } from '../../src/summary/delta.js';
import { Summary } from '../../src/summary/summary.js';
import { SummaryCopy } from '../../src/summary/summary-copy.js';
import { Link, regionsFor, seeded } from './link.js';

const NOTHING = { added: [], removed: [] };
const adding = (...filters: unknown[]) => encodeDelta({ added: filters.flatMap(regionsFor), removed: [] });

describe('a change', () => {
  test('that is covered sends nothing', () => {
    const link = new Link(8);
    link.add({ x: [0, 100] });
    link.add({ x: [0, 1] });
    link.send();
    for (let x = 1; x < 100; x++) {
      link.add({ x: [x, x + 1] });
      link.remove({ x: [x - 1, x] });
      Array.from(link.summary.compact());
      expect(link.summary.changed).toBe(false);
    }
  });

  test('that goes on in one direction is covered ahead, and the lead is given up once it stops', () => {
    const link = new Link(8);
    const view = (x: number) => ({ x: [x, x + 10], y: [0, null] });
    let widenings = 0;
    link.add(view(0));
    link.send();
    for (let x = 1; x <= 20; x++) {
      link.summary.widenAhead(regionsFor(view(x - 1))[0], regionsFor(view(x))[0], 4);
      link.add(view(x));
      link.remove(view(x - 1));
      if (link.summary.widened) widenings++;
      link.settle(1);
      expect(link.passes([x, x + 10].map((x) => ({ x, y: 5 })))).toEqual([true, true]);
    }
    link.settle(10);
    expect([widenings, link.copy.regions().map(({ bounds }) => bounds)]).toEqual([
      4,
      [[20, 30, 0, Infinity]],
    ]);
  });

  test('that jumps claims nothing on the way', () => {
    const link = new Link(8);
    link.summary.widenAhead(regionsFor({ x: [0, 1] })[0], regionsFor({ x: [5, 6] })[0], 4);
    expect(link.send()).toEqual(NOTHING);
  });

  test('stops at the first broker where it is covered', () => {
    const parent = new Link(8);
    const child = new Link(8, parent);
    parent.add({ x: [0, 100] });
    parent.send();
    child.add({ x: [5, 6] });
    expect(child.send().added).toHaveLength(1);
    expect(parent.settle()).toEqual(NOTHING);
  });

  test('widens at once, by one region, and shrinks only at the next compaction', () => {
    const link = new Link(100);
    for (let x = 0; x < 50; x++) link.add({ x: [2 * x, 2 * x + 1] });
    link.send();
    link.add({ x: [200, 201] });
    link.remove({ x: [0, 1] });
    expect(link.summary.widened).toBe(true);
    expect(link.send()).toMatchObject({ added: [{ bounds: [200, 201] }], removed: [] });
    Array.from(link.summary.compact());
    expect(link.summary.widened).toBe(false);
    expect(link.send()).toMatchObject({ added: [], removed: [{ bounds: [0, 1] }] });
    expect(link.passes([{ x: 0 }, { x: 2 }, { x: 200 }])).toEqual([false, true, true]);
  });

  test('that is undone before the next compaction sends nothing', () => {
    const link = new Link(8);
    link.add({ net: 'ci' });
    link.send();
    link.remove({ net: 'ci' });
    link.add({ net: 'ci' });
    expect(link.settle()).toEqual(NOTHING);
  });

  test('is the last for a while: a merged summary comes to rest', () => {
    const random = seeded(1);
    const link = new Link(32);
    for (let i = 0; i < 2000; i++) {
      const [x, y] = [random(), random()];
      link.add({ x: [x, x + 0.001], y: [y, y + 0.001] });
    }
    link.settle(60);
    for (let second = 0; second < 60; second++) expect(link.settle(1)).toEqual(NOTHING);
  });
});

describe('a copy', () => {
  test.each(['addition', 'removal'])(
    'shows a lost %s in its digest, and a whole summary repairs it',
    (lost) => {
      const link = new Link(8);
      for (const x of [0, 2, 4]) link.add({ x: [x, x + 1] });
      link.send();
      if (lost === 'addition') link.add({ x: [6, 7] });
      else link.remove({ x: [0, 1] });
      Array.from(link.summary.compact());
      link.summary.take();
      link.add({ x: [8, 9] });
      link.send();
      expect(link.copy.digest).not.toBe(link.summary.digest);

      const fresh = new SummaryCopy(8);
      fresh.apply(encodeDelta({ added: link.summary.regions(), removed: [] }));
      expect(fresh.digest).toBe(link.summary.digest);
      expect(fresh.size).toBe(lost === 'addition' ? 5 : 3);
    },
  );

  test('has another digest for everything than for nothing', () => {
    const copy = new SummaryCopy(8);
    const empty = copy.digest;
    copy.apply(adding({}));
    expect(copy.digest).not.toBe(empty);
    copy.apply(encodeDelta({ added: [], removed: copy.regions() }));
    expect(copy.digest).toBe(empty);
  });

  test('ignores a change that it has had already', () => {
    const copy = new SummaryCopy(2);
    const change = adding({ x: [0, 1] }, { net: 'ci' });
    copy.apply(change);
    const { digest } = copy;
    expect(copy.apply(change)).toEqual(NOTHING);
    expect(copy.digest).toBe(digest);
  });

  test('refuses to pass its limit, and stays as it was', () => {
    const copy = new SummaryCopy(2);
    copy.apply(adding({ x: [0, 1] }));
    expect(() => copy.apply(adding({ x: [2, 3] }, { x: [4, 5] }))).toThrow(
      /3 regions is past the limit of 2/,
    );
    expect(copy.regions()).toMatchObject([{ bounds: [0, 1] }]);
  });

  test('takes damaged bytes whole or not at all, and fails only with a coded error', () => {
    const bytes = adding({ x: [0, null], net: { in: ['a', 'b'] } }, { at: { lt: '2020-01-01T00:00:00Z' } });
    for (let length = 0; length < bytes.length; length++)
      expect(() => new SummaryCopy(8).apply(bytes.subarray(0, length))).toThrow(RangecastError);
    fc.assert(
      fc.property(fc.nat(bytes.length - 1), fc.nat(255), (at, byte) => {
        const copy = new SummaryCopy(8);
        let added = 0;
        try {
          added = copy.apply(Uint8Array.from(bytes).with(at, byte)).added.length;
        } catch (error) {
          expect(error).toBeInstanceOf(RangecastError);
        }
        expect(copy.size).toBe(added);
      }),
      { seed: 1, numRuns: 1000 },
    );
  });
});

test.each([0, 1.5, Number.NaN])('a budget of %d is refused', (budget) => {
  expect(() => new Summary(budget)).toThrow(/whole number of regions/);
});
