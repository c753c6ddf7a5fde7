import { expect, it } from 'vitest';
import { LogSizes } from '../../src/log/log-sizes.js';
import { forSeeds, range } from './world.js';

it('finds a log within a quarter of the longest, and none when all are empty', () =>
  forSeeds(5, ({ int, pick }) => {
    const sizes = new LogSizes();
    const logs = range(8).map(() => ({ bytes: 0 }));
    for (const _ of range(300)) {
      const log = pick(logs);
      const before = log.bytes;
      log.bytes = pick([0, 0, 0, 1, 1 + int(2 ** int(24))]);
      sizes.update(log, before);
      const most = Math.max(...logs.map(({ bytes }) => bytes));
      if (most === 0) expect(sizes.longest).toBeUndefined();
      else expect(1.25 * sizes.longest.bytes).toBeGreaterThanOrEqual(most);
    }
  }));
