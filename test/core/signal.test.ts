import { expect, it, vi } from 'vitest';
import { Signal } from '../../src/core/signal.js';
import { manualClock } from './manual-clock.js';

it('runs a waiting task once, at the next notification', () => {
  const signal = new Signal();
  const task = vi.fn();
  signal.wait(task);
  signal.wait(task);
  signal.notify();
  signal.notify();
  expect(task).toHaveBeenCalledTimes(1);
});

it('checks the condition again at each notification', () => {
  const signal = new Signal();
  const seen = [];
  let n = 0;
  signal.when(
    () => n >= 2,
    () => seen.push(n),
  );
  for (n = 1; n < 5; n++) signal.notify();
  expect(seen).toEqual([2]);
});

it.each([
  [30, 30],
  [200, 100],
])('with a deadline of 100, a condition that holds at %i runs the task once, at %i', (holdsAt, runsAt) => {
  const clock = manualClock();
  const signal = new Signal();
  const seen = [];
  signal.whenOrAt(
    clock,
    100,
    () => clock.now() >= holdsAt,
    () => seen.push(clock.now()),
  );
  for (const at of [10, holdsAt]) clock.after(at, () => signal.notify());
  clock.advance(1000);
  expect(seen).toEqual([runsAt]);
});
