import { expect, test } from 'vitest';
import { WatchedBroker } from '../../src/dashboard/watched-broker.js';

const status = (id: string, published: number, others = [...'abc'].filter((other) => other !== id)) => ({
  id,
  members: others.length + 1,
  neighbors: others.map((other) => ({ id: other })),
  counters: { published },
});

test('polls that reach three brokers in turn give the rate of one', () => {
  const watched = new WatchedBroker();
  const totals = (second) => ({ a: 24 * second, b: 1e6, c: 0 });
  for (let second = 0; second < 30; second++) {
    const id = 'abc'[second % 3];
    expect(watched.accept(status(id, totals(second)[id]), second * 1000)).toBe(id === 'a');
    expect(watched.rates.perSecond('published')).toBe(second < 3 ? 0 : 24);
  }
});

test('another broker is shown, with no rate yet, once the first has left or is silent', () => {
  const watched = new WatchedBroker();
  watched.accept(status('a', 0), 0);
  expect(watched.accept({ ...status('b', 500, ['c']), members: 20 }, 500)).toBe(false);
  expect(watched.accept(status('b', 500, ['c']), 1000)).toBe(true);
  expect(watched.rates.perSecond('published')).toBe(0);
  expect(watched.accept(status('c', 900), 10_000)).toBe(false);
  expect(watched.accept(status('c', 900), 11_000)).toBe(true);
});
