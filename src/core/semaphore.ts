import type { Clock } from './clock.js';

/** Snapshots that one connection may have under way. */
const AT_ONCE = 8;

/** Lets one connection's snapshots run a few at a time, so that many views neither stall nor fill the broker. */
export class Semaphore {
  private free = AT_ONCE;
  private readonly waiting: (() => void)[] = [];

  constructor(private readonly clock: Clock) {}

  /** The task must lead to one `release`. */
  acquire(task: () => void): void {
    if (this.free === 0) this.waiting.push(task);
    else {
      this.free--;
      task();
    }
  }

  /** A turn comes free only after a look at the sockets, even if its task ended at once. */
  release(): void {
    this.clock.soon(() => {
      const next = this.waiting.shift();
      if (next === undefined) this.free++;
      else next();
    });
  }
}
