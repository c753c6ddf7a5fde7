/** A quick subset. `npm run simulate -- events SEED` replays one, and `1-1000` runs them all. */

import { afterEach, describe, expect, it, vi } from 'vitest';
import { ReplayClient } from '../../src/log/replay-client.js';
import { Ledger } from './delivery-oracle.js';
import { runEventSchedule } from './event-schedule.js';
import { runValueSchedule } from './value-schedule.js';

const seeds = (count: number) => Array.from({ length: count }, (_, i) => i + 1);

afterEach(() => vi.restoreAllMocks());

describe('under a storm of faults', () => {
  it.each(seeds(24))('events are not lost in silence, repeated or reordered (seed %i)', async (seed) => {
    const { faults, delivered } = await runEventSchedule(seed);
    expect(faults).toEqual([]);
    expect(delivered).toBeGreaterThan(100);
  });

  it.each(seeds(6))('views and queries come to equal brute force (seed %i)', async (seed) => {
    const { faults, delivered } = await runValueSchedule(seed);
    expect(faults).toEqual([]);
    expect(delivered).toBeGreaterThan(100);
  });

  it('a seed gives the same run every time', async () => {
    expect(await runEventSchedule(2)).toEqual(await runEventSchedule(2));
  });
});

describe('the checker', () => {
  it('fails with replay switched off', async () => {
    vi.spyOn(ReplayClient.prototype, 'fetch').mockImplementation(function (this, { after, upTo }, done) {
      const batches = upTo > after ? [{ from: after, to: upTo, batch: undefined }] : [];
      Reflect.get(this, 'context').clock.soon(() => done({ segments: batches, head: upTo }));
    });
    const { faults } = await runEventSchedule(1);
    expect(faults.join()).toContain('lost in silence');
  });

  it('names repeated, reordered and unwanted events', () => {
    const ledger = new Ledger();
    ledger.filters.push({ view: { x: [0, 1], y: [0, 1] }, askedAt: 0, answeredAt: 0 });
    for (const [n, x] of [
      [2, 0],
      [2, 0],
      [1, 0],
      [3, 5],
    ])
      ledger.received.push({ event: { n, by: 0, x, y: 0 }, at: 1 });
    expect(ledger.faults([], 0)).toEqual(['repeated 2', 'reordered 1', 'unwanted 3']);
  });
});
