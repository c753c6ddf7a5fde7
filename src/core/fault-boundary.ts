import type { Clock } from './clock.js';

/**
 * Keeps what one connection's code throws from reaching its caller, which may be a timer, a link or a
 * delivery to other clients. Every callback into a connection goes through `run`, `wrap` or this clock.
 */
export class FaultBoundary implements Clock {
  /** @param failed Gets what was thrown. It must not throw. */
  constructor(
    private readonly clock: Clock,
    private readonly failed: (error: unknown) => void,
  ) {}

  run(task: () => void): void {
    try {
      task();
    } catch (error) {
      this.failed(error);
    }
  }

  wrap<A extends unknown[]>(callback: (...values: A) => void): (...values: A) => void {
    return (...values) => this.run(() => callback(...values));
  }

  now(): number {
    return this.clock.now();
  }

  wall(): number {
    return this.clock.wall();
  }

  after(ms: number, task: () => void): () => void {
    return this.clock.after(ms, this.wrap(task));
  }

  soon(task: () => void): void {
    this.clock.soon(this.wrap(task));
  }
}
