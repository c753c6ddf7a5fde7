import { type Clock, coalesced } from './clock.js';

/** After a turn that took this many times its length, the queue sits out one round. */
const LONG_TURNS = 3;

/** Long work, cut into steps between which the broker serves other traffic. */
export type Steps<T = void> = Generator<void, T>;

/**
 * Shares the event loop. A turn begins when work first asks whether it is `spent`, and ends when the loop has come
 * round. Work that finds it spent joins a queue, which gets one turn of each round, first come first served.
 */
export class Scheduler {
  /** Units of work that callers have done in this turn, for those that go by the amount as well as the time. */
  work = 0;
  /** Rises each time that the loop has come round after a turn. */
  round = 0;
  /** When the present turn began. Absent between turns. */
  private began: number | undefined;
  private queue: (() => void)[] = [];
  private next = 0;
  /** The queue sat out the last round, which it never does twice in a row. */
  private skipped = false;
  private readonly schedule: () => void;

  constructor(
    private readonly clock: Clock,
    private readonly turnMs: number,
  ) {
    this.schedule = coalesced(clock, () => this.runQueue());
  }

  get spent(): boolean {
    const now = this.clock.now();
    if (this.began === undefined) {
      this.began = now;
      this.schedule();
    }
    return now - this.began >= this.turnMs;
  }

  /** The tasks in the queue. */
  get waiting(): number {
    return this.queue.length - this.next;
  }

  /** Runs a task in a later turn. It must get something done before it looks at `spent`, and must not throw. */
  defer(task: () => void): void {
    this.queue.push(task);
    this.schedule();
  }

  /** Takes steps now and in later turns. `done` may be called before this returns. The steps must not throw. */
  run<T>(steps: Steps<T>, done?: (result: T) => void): void {
    const go = (): void => {
      let step: IteratorResult<void, T>;
      do step = steps.next();
      while (!step.done && !this.spent);
      if (step.done) done?.(step.value);
      else this.defer(go);
    };
    if (this.spent) this.defer(go);
    else go();
  }

  private runQueue(): void {
    const now = this.clock.now();
    // After one long piece of work, timers and sockets go first.
    this.skipped = !this.skipped && now - (this.began ?? now) > LONG_TURNS * this.turnMs;
    this.began = now;
    this.round++;
    this.work = 0;
    for (const end = this.skipped ? 0 : this.queue.length; this.next < end; ) {
      const task = this.queue[this.next];
      this.queue[this.next++] = DONE;
      task();
      if (this.spent) break;
    }
    this.began = undefined;
    this.work = 0;
    if (this.next > 0 && 2 * this.next >= this.queue.length) {
      this.queue = this.queue.slice(this.next);
      this.next = 0;
    }
    if (this.next < this.queue.length) this.schedule();
  }
}

/** Stands in the queue for a task that has run, so that what it held can be freed. */
const DONE = (): void => {};

export function runToEnd<T>(steps: Steps<T>): T {
  for (;;) {
    const step = steps.next();
    if (step.done) return step.value;
  }
}
