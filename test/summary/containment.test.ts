import fc from 'fast-check';
import { expect, test } from 'vitest';
import { matches } from '../../src/filter/evaluate.js';
import { parseFilter } from '../../src/filter/parse.js';
import { blockOf, Link, seeded } from './link.js';

const NUMBERS = [
  -Number.MAX_VALUE,
  -1e9,
  -3,
  -0,
  Number.MIN_VALUE,
  1,
  2,
  3,
  4,
  5,
  7,
  9,
  1e9,
  Number.MAX_VALUE,
];
const WORDS = ['a', 'b', 'c', 'w1', 'w2', 'w299', '', '1', 1, 0, true, false];
const DAYS = [1, 2, 3, 4].map((day) => `2020-01-0${day}T00:00:00Z`);
const LONG_LIST = Array.from({ length: 300 }, (_, i) => `w${i}`);

const number = fc.constantFrom(...NUMBERS);
const word = fc.constantFrom(...WORDS);
const ends = fc.tuple(number, number).map((pair) => pair.sort((a, b) => a - b));
const range = fc.oneof(
  { weight: 5, arbitrary: ends },
  { weight: 1, arbitrary: number },
  { weight: 1, arbitrary: number.map((low) => [low, null]) },
  { weight: 1, arbitrary: fc.constantFrom(1, 3, 5).map((lt) => ({ lt })) },
  { weight: 1, arbitrary: fc.constant({ wrap: [7, 1] }) },
);
const equality = fc.oneof(
  word,
  word.map((ne) => ({ ne })),
  fc.uniqueArray(word, { minLength: 1, maxLength: 3 }).map((values) => ({ in: values })),
  fc.constant({ in: LONG_LIST }),
  fc.oneof(
    word.map((has) => ({ has })),
    fc.boolean().map((exists) => ({ exists })),
  ),
  fc.constantFrom({ prefix: '' }, { prefix: 'a' }, { prefix: 'w' }, { prefix: 'w2' }, { nin: ['a', 'b'] }),
);
const since = fc.constantFrom(...DAYS).map((gte) => ({ gte }));
const filter = fc.oneof(
  { weight: 3, arbitrary: fc.record({ x: range, y: range }) },
  { weight: 2, arbitrary: fc.record({ x: range, s: equality }) },
  { weight: 1, arbitrary: fc.record({ s: equality, t: equality }) },
  {
    weight: 1,
    arbitrary: fc.record({ y: range, z: range, at: since, t: equality }, { requiredKeys: ['z'] }),
  },
);
const value = fc.oneof({ weight: 3, arbitrary: word }, fc.array(word, { maxLength: 4 }), fc.constant(null));
const event = fc.record(
  { x: number, y: number, z: fc.oneof(number, word), s: value, t: value, at: fc.constantFrom(...DAYS) },
  { requiredKeys: ['x', 's'] },
);
const step = fc.record({
  action: fc.constantFrom('add', 'add', 'add', 'remove', 'remove', 'compact', 'learn', 'send'),
  node: fc.nat(3),
  filter,
  pick: fc.nat(),
});

test('every link passes every event wanted beyond it, through any adds, removals, compactions and learning', () => {
  const events = fc.sample(event, { numRuns: 100, seed: 1 });
  const budgets = fc.array(fc.constantFrom(1, 2, 3, 5, 8, 40), { minLength: 4, maxLength: 4 });
  const steps = fc.array(step, { minLength: 20, maxLength: 120, size: 'max' });
  fc.assert(
    fc.property(budgets, steps, (budgets, steps) => {
      const root = new Link(budgets[3]);
      const middle = new Link(budgets[2], root);
      const links = [new Link(budgets[0], middle), new Link(budgets[1], middle), middle, root];
      const beyond = [[0], [1], [0, 1, 2], [0, 1, 2, 3]];
      const held = links.map(() => []);
      const wanted = (node, row) => beyond[node].some((n) => held[n].some(({ rows }) => rows[row]));

      for (const { action, node, filter, pick } of steps) {
        const link = links[node];
        if (action === 'add') {
          const parsed = parseFilter(filter);
          held[node].push({ filter, rows: events.map((event) => matches(parsed, event)) });
          link.add(filter);
        } else if (action === 'remove' && held[node].length > 0) {
          link.remove(held[node].splice(pick % held[node].length, 1)[0].filter);
        } else if (action === 'learn') {
          const dead = link
            .passes(events)
            .flatMap((passed, row) => (passed && !wanted(node, row) ? [row] : []));
          link.summary.recordDeadEnds(blockOf(events), dead);
        } else if (action === 'compact') Array.from(link.summary.compact());
        else if (action === 'send') link.send();

        // Only what says that it has widened is sent: the rest must be covered already.
        links.forEach((link, n) => {
          if (link.summary.widened) link.send();
          const lost = link.passes(events).findIndex((passed, row) => !passed && wanted(n, row));
          expect(events[lost]).toBeUndefined();
          expect(link.copy.size).toBeLessThanOrEqual(link.budget);
          expect(link.copy.digest).toBe(link.summary.digest);
        });
      }

      links.forEach((link, n) => {
        for (const { filter } of held[n]) link.remove(filter);
        link.settle(1);
        expect(link.copy.size).toBe(0);
      });
    }),
    { seed: 4, numRuns: 50 },
  );
}, 120_000);

test.each([1, 3, 50])(
  'a cluster too large for one compaction stays covered while it changes (budget %i)',
  (budget) => {
    const random = seeded(budget);
    const link = new Link(budget);
    const held = [];
    const add = (spread) => {
      const x = random() * spread;
      const y = random() * spread;
      held.push({ x, y });
      link.add({ x: [x, x + 0.01], y: [y, y + 0.01] });
    };
    const removeLast = () => {
      const { x, y } = held.pop();
      link.remove({ x: [x, x + 0.01], y: [y, y + 0.01] });
    };
    const all = { x: [0, 1000], y: [0, 1000] };
    link.add(all);
    for (let i = 0; i < 25_000; i++) add(100);
    link.remove(all);
    for (let round = 0; round < 8; round++) {
      Array.from(link.summary.compact());
      for (let i = 0; i < 1500; i++) removeLast();
      for (let i = 0; i < 5; i++) add(2000);
      link.send();
      expect(link.fraction(held)).toBe(1);
    }
    while (held.length > 0) removeLast();
    link.settle(1);
    expect(link.copy.size).toBe(0);
  },
  60_000,
);
