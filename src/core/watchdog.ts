import type { Clock } from './clock.js';

const STEPS = 6;

/**
 * A timeout that does not blame the other side for this process's own pauses. It counts short timers
 * instead of reading the clock: a freeze of any length costs one step, and input is read between steps.
 */
export class Watchdog {
  private steps = 0;
  private cancel: (() => void) | undefined;

  constructor(private readonly clock: Clock) {}

  /** Runs `expired` once `ms` have passed without `feed`. Replaces any earlier watch. */
  start(ms: number, expired: () => void): void {
    this.stop();
    this.steps = 0;
    const step = (): void => {
      if (++this.steps >= STEPS) expired();
      else this.cancel = this.clock.after(ms / STEPS, step);
    };
    this.cancel = this.clock.after(ms / STEPS, step);
  }

  feed(): void {
    // The step under way has partly passed, so it does not count.
    this.steps = -1;
  }

  stop(): void {
    this.cancel?.();
    this.cancel = undefined;
  }
}
