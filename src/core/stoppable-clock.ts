import type { Clock } from './clock.js';

/** A clock whose timers can all be cancelled, so that a stopped broker keeps no process alive. */
export class StoppableClock implements Clock {
  stopped = false;
  private readonly cancels = new Set<() => void>();

  constructor(private readonly clock: Clock) {}

  now(): number {
    return this.clock.now();
  }

  wall(): number {
    return this.clock.wall();
  }

  after(ms: number, task: () => void): () => void {
    if (this.stopped) return () => {};
    const cancel = this.clock.after(ms, () => {
      this.cancels.delete(cancel);
      task();
    });
    this.cancels.add(cancel);
    return () => {
      this.cancels.delete(cancel);
      cancel();
    };
  }

  soon(task: () => void): void {
    if (!this.stopped) this.clock.soon(task);
  }

  stop(): void {
    this.stopped = true;
    for (const cancel of this.cancels) cancel();
    this.cancels.clear();
  }
}
