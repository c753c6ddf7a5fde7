import type { Clock, Random } from '../core/clock.js';
import type { Logger } from '../core/logger.js';
import type { MemoryBudget } from '../core/memory-budget.js';
import type { Scheduler } from '../core/scheduler.js';
import type { Signal } from '../core/signal.js';
import type { Limits, Timers } from './limits.js';
import type { Counters } from './status.js';

/** What every part of one broker shares. `MeshContext` and `LogContext` add to it for the layers that need more. */
export interface BrokerContext {
  readonly clock: Clock;
  readonly random: Random;
  readonly log: Logger;
  readonly limits: Limits;
  readonly timers: Timers;
  readonly counters: Counters;
  readonly memory: MemoryBudget;
  readonly scheduler: Scheduler;
  /**
   * Notified when something that work waits for may have changed: the neighbours, a tree, a hand-over, or
   * the backlog of a link or the journal, or the memory in use. Each tick notifies it too, for what changes with time alone.
   */
  readonly stateChanged: Signal;
}
