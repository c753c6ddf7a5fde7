import { expect, it } from 'vitest';
import { LogThrottle } from '../../src/core/logger.js';
import { manualClock } from './manual-clock.js';

it('lets a burst of each kind through in a period, and then says how many it suppressed', () => {
  const clock = manualClock();
  const throttle = new LogThrottle(clock, 1000, 2);
  const lines = [];
  const log = (kind) => throttle.pass(kind, (suppressed) => lines.push(kind + suppressed));
  for (const kind of 'aaabaa') log(kind);
  clock.advance(1000);
  for (const kind of 'aa') log(kind);
  expect(lines).toEqual(['a0', 'a0', 'b0', 'a3', 'a0']);
});
