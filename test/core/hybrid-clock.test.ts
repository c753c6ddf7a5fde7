import { expect, test } from 'vitest';
import { HybridClock } from '../../src/core/hybrid-clock.js';
import { seeded } from '../sim/random.js';
import { manualClock } from './manual-clock.js';

test('versions rise, and run on from the highest time seen, whatever the time of day does', () => {
  const random = seeded(1);
  const clock = manualClock();
  let offset = 1.7e12;
  const wall = () => clock.now() + offset;
  const versions = new HybridClock({ ...clock, wall });
  const seen: { version: number; at: number }[] = [];
  let highest = 0;
  for (let step = 0; step < 2000; step++) {
    if (random() < 0.5) clock.advance(Math.floor(random() * 50));
    if (random() < 0.05) offset += Math.round((random() - 0.5) * 10_000);
    if (random() < 0.2) {
      const version = Math.round((wall() + (random() - 0.5) * 10_000) * 1000);
      versions.observe(version);
      seen.push({ version, at: clock.now() });
      highest = Math.max(highest, version);
    }
    seen.push({ version: wall() * 1000, at: clock.now() });
    const running = Math.max(...seen.map(({ version, at }) => version + (clock.now() - at) * 1000));
    highest = Math.max(highest + 1, running);
    expect(versions.next()).toBe(highest);
  }
});

test('what is not a version is ignored', () => {
  const versions = new HybridClock({ ...manualClock(), wall: () => 5 });
  for (const value of [Number.NaN, 1 / 0, 1e300, 9000.5]) versions.observe(value);
  expect(versions.next()).toBe(5000);
});
