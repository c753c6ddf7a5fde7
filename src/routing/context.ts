import type { Mesh } from '../overlay/mesh.js';
import type { Clock, Random } from '../protocol/clock.js';
import type { Limits, Timers } from '../protocol/limits.js';
import type { Log } from '../protocol/log.js';
import type { Counters } from '../protocol/status.js';
import type { Journal } from './journal.js';

/** What every part of one broker shares. */
export interface Context {
  readonly clock: Clock;
  readonly random: Random;
  readonly log: Log;
  readonly limits: Limits;
  readonly timers: Timers;
  readonly mesh: Mesh;
  readonly journal: Journal | undefined;
  readonly counters: Counters;
}

/** Returns a trigger that runs `task` once, soon, however often it is pulled before then. */
export function coalesced(clock: Clock, task: () => void): () => void {
  let scheduled = false;
  const run = (): void => {
    scheduled = false;
    task();
  };
  return () => {
    if (scheduled) return;
    scheduled = true;
    clock.soon(run);
  };
}
