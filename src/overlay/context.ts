import type { Clock, Random } from '../protocol/clock.js';
import type { Log } from '../protocol/log.js';
import type { Peer } from './peer.js';
import type { OverlayTimers } from './timers.js';

/** What the parts of one broker's overlay share. */
export interface Context {
  /** Replaced, never changed in place, when the broker's point moves. */
  self: Peer;
  readonly clock: Clock;
  readonly random: Random;
  readonly log: Log;
  readonly timers: OverlayTimers;
}
