import { expect, it } from 'vitest';
import { BatchQueue } from '../../src/core/batch-queue.js';
import { manualClock } from './manual-clock.js';

function setUp(linger) {
  const clock = manualClock();
  const rounds = [];
  const ends = [];
  const send = (items, done) => {
    rounds.push(items.join(''));
    ends.push(done);
  };
  return { clock, rounds, ends, queue: new BatchQueue({ clock, roundBytes: 2, linger, send }) };
}

it('has one round in flight, and keeps the order', () => {
  const { clock, rounds, ends, queue } = setUp(false);
  for (const item of 'abcd') queue.add(item, 1);
  clock.advance();
  expect([rounds, queue.bytes, queue.idle]).toEqual([['a'], 4, false]);
  while (ends.length > 0) {
    expect(ends).toHaveLength(1);
    ends.pop()();
    clock.advance();
  }
  expect([rounds, queue.bytes, queue.idle]).toEqual([['a', 'bc', 'd'], 0, true]);
});

it('lets the rest of the tick join the first round, if it lingers', () => {
  const { clock, rounds, queue } = setUp(true);
  for (const item of 'ab') queue.add(item, 1);
  clock.advance();
  expect(rounds).toEqual(['ab']);
});

it('wakes a reader as soon as the round that held it up has ended', () => {
  const { ends, queue } = setUp(false);
  for (const item of 'abcd') queue.add(item, 1);
  let woken = false;
  queue.roundEnded.when(
    () => !queue.full,
    () => {
      woken = true;
    },
  );
  expect(woken).toBe(false);
  ends[0]();
  expect(woken).toBe(true);
});
