import type { Backlog } from '../consume/delivery.js';
import type { Steps } from '../core/scheduler.js';
import type { BrokerContext } from '../protocol/context.js';

/** A snapshot goes on only while less than this waits for its client. */
const PACE_BYTES = 1024 * 1024;

export interface PacedSnapshot {
  /** They return whether the snapshot was whole. */
  readonly steps: Steps<boolean>;
  readonly heldBytes: number;
  /** Runs before each step. If it returns false, the rest are given up. */
  prepare(): boolean;
}

export function isCongested({ limits, memory }: BrokerContext, { pending }: Backlog): boolean {
  return pending > (memory.tight ? 0 : Math.min(PACE_BYTES, limits.pendingBytes / 4));
}

/**
 * Takes the steps of sending a snapshot, in turn with other work and as fast as the client reads. `done` hears
 * whether all of a whole snapshot was sent.
 */
export function pace(
  context: BrokerContext,
  backlog: Backlog,
  { steps, heldBytes, prepare }: PacedSnapshot,
  done: (whole: boolean) => void,
): void {
  const { scheduler } = context;
  const step = (): boolean | 'more' | 'congested' => {
    if (!prepare()) return false;
    return isCongested(context, backlog) ? 'congested' : (steps.next().value ?? 'more');
  };
  const advance = (): void => {
    let outcome = step();
    while (outcome === 'more' && !scheduler.spent) outcome = step();
    if (outcome === 'more') scheduler.defer(advance);
    else if (outcome === 'congested') backlog.whenDrained(() => scheduler.defer(advance));
    else {
      backlog.reserved -= heldBytes;
      done(outcome);
    }
  };
  backlog.reserved += heldBytes;
  if (scheduler.spent) scheduler.defer(advance);
  else advance();
}
