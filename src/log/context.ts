import type { Clock, Random } from '../core/clock.js';
import type { Logger } from '../core/logger.js';
import type { Mesh } from '../overlay/mesh.js';
import type { Limits, Timers } from '../protocol/limits.js';
import type { Counters } from '../protocol/status.js';
import type { Journal } from './journal.js';

/** What every part of one broker shares. */
export interface Context {
  readonly clock: Clock;
  readonly random: Random;
  readonly log: Logger;
  readonly limits: Limits;
  readonly timers: Timers;
  readonly mesh: Mesh;
  readonly journal: Journal | undefined;
  readonly counters: Counters;
}
