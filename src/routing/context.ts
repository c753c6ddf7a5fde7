import type { Mesh } from '../overlay/mesh.js';
import type { Clock, Random } from '../protocol/clock.js';
import type { Limits, Timers } from '../protocol/limits.js';
import type { Log } from '../protocol/log.js';
import type { Journal } from './journal.js';

/** Running totals. The first five and `replayed` count events. */
export interface Counters {
  published: number;
  delivered: number;
  /** Once for each link sent on. */
  forwarded: number;
  /** From other brokers. */
  received: number;
  /** Received, then neither delivered nor forwarded. */
  wasted: number;
  /** Fetched from a source's log or the journal. */
  replayed: number;
  /** `gap` messages sent. */
  gaps: number;
  /** Requests answered with an error. */
  refused: number;
  /** Clients closed for not reading. */
  slowClosed: number;
}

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
