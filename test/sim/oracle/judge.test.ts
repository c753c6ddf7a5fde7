/** The oracles have teeth: each test takes the history of a sound run, falsifies it, and expects the verdict. */

import { describe, expect, it } from 'vitest';
import { runSchedule } from '../schedule/run-schedule.js';
import { judge } from './judge.js';

const box = [0, 50, 0, 50];
const put = (at, x, more = {}) => ({ at, do: 'put', client: 0, key: 'k', x, y: 1, ...more });
const publish = (at, client, x = 1) => ({ at, do: 'publish', client, stream: 'e', x, y: 1 });

/** Clients 0 and 1 publish through brokers 0 and 1. Client 2 listens at broker 2. */
async function run(steps, kind = 'library') {
  const all = [
    ...[0, 1, 2, 3].map((broker) => ({
      at: 0,
      do: 'start',
      broker,
      position: [broker * 40, (broker % 2) * 40],
    })),
    ...[0, 1, 2].map((client) => ({ at: 1000, do: 'connect', client, kind, broker: client })),
    { at: 1500, do: 'subscribe', client: 2, id: 0, stream: 'e', box },
    { at: 1500, do: 'track', client: 2, id: 1, box, margin: 10 },
    ...steps,
  ];
  const { failures, history } = await runSchedule({ seed: 1, limits: {}, steps: all });
  expect(failures).toEqual([]);
  const current = history.queries.at(-1).result.events;
  const verdict = () => [...new Set(Array.from(judge(history, current), ({ kind }) => kind))];
  return { history, subscription: history.subscriptions[0], view: history.views[0], verdict };
}

describe.each(['library', 'bare'])('events for a %s client', (kind) => {
  it.each([
    ['lost in silence', ([first]) => [first]],
    ['repeated', ([first, second]) => [first, second, second]],
    ['reordered', ([first, second]) => [second, first]],
    ['unwanted', (both) => [...both, { n: 2, at: 7100 }]],
  ])('may not be %s', async (failure, falsify) => {
    const { subscription, verdict } = await run(
      [publish(5000, 0), publish(6000, 0), publish(7000, 0, 90)],
      kind,
    );
    subscription.received = falsify(subscription.received);
    expect(verdict()).toEqual([failure]);
  });
});

describe('a gap', () => {
  const crash = [publish(5000, 1), publish(8900, 0), publish(8900, 1), { at: 9000, do: 'crash', broker: 1 }];

  it.each([
    ['what the dead broker had just taken', 2, []],
    ['not what it took long before', 0, ['lost without cause']],
    ['not what another broker took', 1, ['lost without cause']],
  ])('excuses %s', async (_, lost, failures) => {
    const { subscription, verdict } = await run(crash);
    expect(subscription.gaps).toHaveLength(1);
    subscription.received = subscription.received.filter(({ n }) => n !== lost);
    expect(verdict()).toEqual(failures);
  });

  it.each([8000, 20_000])('is needless at %i ms, for a crash at 9000', async (at) => {
    const { subscription, verdict } = await run(crash);
    subscription.gaps.push({ reason: 'source_lost', at });
    expect(verdict()).toEqual(['needless gap']);
  });

  it('is needless after a short split, and excuses nothing', async () => {
    const split = { at: 6000, do: 'partition', brokers: [0], clients: [0], ms: 5000 };
    const { subscription, verdict } = await run([publish(5000, 0), split, publish(7000, 0)]);
    subscription.received.pop();
    subscription.gaps.push({ reason: 'source_unreachable', at: 11_000 });
    expect(verdict()).toEqual(['lost without cause', 'needless gap']);
  });
});

describe('a view', () => {
  // Enter, move, move within the margin, exit, enter.
  const journey = [put(5000, 1), put(6000, 2), put(7000, 55), put(8000, 90), put(9000, 3)];

  it.each([
    ['change out of turn', (changes) => changes.toSpliced(3, 1)],
    ['view went backward', (changes) => changes.toSpliced(3, 0, { ...changes[1], at: 7500 })],
    ['false exit', (changes) => changes.toSpliced(2, 2, { ...changes[2], change: 'exit' })],
    ['entry missed', (changes) => changes.slice(4)],
    ['unwanted change', (changes) => changes.toSpliced(3, 0, { ...changes[3], change: 'move' })],
    ['wrong view', (changes) => changes.slice(0, 4)],
  ])('fails for: %s', async (failure, falsify) => {
    const { view, verdict } = await run(journey);
    view.changes = falsify(view.changes);
    expect(verdict()).toContain(failure);
  });
});

describe('an answer', () => {
  const query = { at: 12_000, do: 'query', client: 2 };
  const first = { n: 0, key: 'k', x: 1, y: 1 };

  it.each([
    ['stale value', [put(5000, 1), put(6000, 2)], [first]],
    ['stale value', [put(5000, 1), { at: 6000, do: 'delete', client: 1, key: 'k' }], [first]],
    ['expired value', [put(5000, 1, { ttl: 2 })], [first]],
    ['missing value', [put(5000, 1, { ttl: 10 })], []],
    ['missing value', [put(5000, 1), { at: 6000, do: 'crash', broker: 0 }], []],
  ])('may have a %s only if it is partial', async (failure, steps, events) => {
    const { history, verdict } = await run([...steps, query]);
    history.queries[0].result = { events, partial: false };
    expect(verdict()).toEqual([failure]);
    history.queries[0].result.partial = true;
    expect(verdict()).toEqual([]);
  });
});
