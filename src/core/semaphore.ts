import type { Clock } from './clock.js';

/** Lets a few tasks run at once, and the rest in order of arrival. */
export class Semaphore {
  private readonly waiting: (() => void)[] = [];

  constructor(
    private readonly clock: Clock,
    private permits: number,
  ) {}

  /** The task must lead to one `release`. */
  acquire(task: () => void): void {
    if (this.permits === 0) this.waiting.push(task);
    else {
      this.permits--;
      task();
    }
  }

  /** The permit comes back at the end of the tick, so tasks that end at once cannot keep input from being read. */
  release(): void {
    this.clock.soon(() => {
      const next = this.waiting.shift();
      if (next === undefined) this.permits++;
      else next();
    });
  }
}
