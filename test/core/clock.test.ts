import { expect, it, vi } from 'vitest';
import { backoff, coalesced } from '../../src/core/clock.js';
import { manualClock } from './manual-clock.js';

it('doubles a back-off up to its limit, with jitter in the upper half', () => {
  expect([0, 1, 2, 3, 5000].map((attempt) => backoff(attempt, 50, 300))).toEqual([50, 100, 200, 300, 300]);
  expect([0, 0.5].map((chance) => backoff(1, 50, 300, () => chance))).toEqual([50, 75]);
});

it('runs a coalesced task once for all calls of a tick', () => {
  const clock = manualClock();
  const task = vi.fn();
  const schedule = coalesced(clock, task);
  for (const ticks of [1, 2]) {
    schedule();
    schedule();
    clock.advance();
    expect(task).toHaveBeenCalledTimes(ticks);
  }
});
