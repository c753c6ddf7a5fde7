import { expect, it, vi } from 'vitest';
import { Watchdog } from '../../src/core/watchdog.js';
import { manualClock } from './manual-clock.js';

function started() {
  const clock = manualClock();
  const expired = vi.fn();
  const watchdog = new Watchdog(clock);
  watchdog.start(600, expired);
  return { clock, expired, watchdog };
}

it('expires once, no sooner than its time after the last feed', () => {
  const { clock, expired, watchdog } = started();
  clock.advance(550);
  watchdog.feed();
  clock.advance(599);
  expect(expired).not.toHaveBeenCalled();
  clock.advance(5000);
  expect(expired).toHaveBeenCalledTimes(1);
});

it('does not count a freeze of this process, and leaves no timer when stopped', () => {
  const { clock, expired, watchdog } = started();
  clock.freeze(60_000);
  clock.advance(100);
  watchdog.stop();
  expect([expired.mock.calls.length, clock.timers.size]).toEqual([0, 0]);
});
