import type { Clock, Random } from '../core/clock.js';
import type { HybridClock } from '../core/hybrid-clock.js';
import type { Logger } from '../core/logger.js';
import type { BrokerContext } from '../protocol/context.js';
import type { Mesh } from './mesh.js';
import type { Peer } from './peer.js';
import type { OverlayTimers } from './timers.js';

/** What the parts of one broker's overlay share. */
export interface OverlayContext {
  /** Replaced, never changed in place, when the broker's point moves. */
  self: Peer;
  /** The broker has yet to learn that its id is free, and makes no link until then. */
  claiming: boolean;
  readonly meshName: string | undefined;
  readonly clock: Clock;
  readonly versions: HybridClock;
  readonly random: Random;
  readonly log: Logger;
  readonly timers: OverlayTimers;
}

/** For the layers above the overlay that talk to other brokers. */
export interface MeshContext extends BrokerContext {
  readonly mesh: Mesh;
}
