import { type Clock, coalesced } from './clock.js';

/** A condition variable. Whoever changes the state notifies it, and whoever waits checks the state again. */
export class Signal {
  private waiters = new Set<() => void>();
  private readonly wake: () => void;

  /** With a clock, waiters run at the end of the tick, so `notify` is safe in the middle of a change. */
  constructor(clock?: Clock) {
    const wake = (): void => {
      const { waiters } = this;
      this.waiters = new Set();
      for (const task of waiters) task();
    };
    this.wake = clock === undefined ? wake : coalesced(clock, wake);
  }

  /** Runs a task at the next `notify`: once, however often it is passed until then. */
  wait(task: () => void): void {
    this.waiters.add(task);
  }

  notify(): void {
    if (this.waiters.size > 0) this.wake();
  }

  /** Runs a task once the condition holds, which may be before this returns. */
  when(condition: () => boolean, task: () => void): void {
    if (condition()) task();
    else this.wait(() => this.when(condition, task));
  }

  /** As `when`, but at the deadline the task runs in any case. */
  whenOrAt(clock: Clock, deadline: number, condition: () => boolean, task: () => void): void {
    let cancel: (() => void) | undefined;
    const finish = (): void => {
      cancel?.();
      this.waiters.delete(check);
      task();
    };
    const check = (): void => {
      if (condition() || clock.now() >= deadline) finish();
      else {
        cancel ??= clock.after(deadline - clock.now(), finish);
        this.wait(check);
      }
    };
    check();
  }

  until(condition: () => boolean): Promise<void> {
    return new Promise((resolve) => this.when(condition, resolve));
  }
}
