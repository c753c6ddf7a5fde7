import type { Clock } from './clock.js';

/**
 * A hybrid logical clock, in whole microseconds since 1970. It runs on from the highest time that it
 * has seen, its own or another's, so clocks that observe each other all follow the fastest.
 */
export class HybridClock {
  /** The time that it runs on from, and the elapsed time at which that was seen. */
  private base = 0;
  private baseAt: number;
  /** The highest version given out or observed. */
  private highest = 0;

  constructor(private readonly clock: Clock) {
    this.baseAt = clock.now();
  }

  /** Above every version given out or observed so far, and not below the time of day. */
  next(): number {
    this.highest = Math.max(this.highest + 1, this.advanceTo(Math.ceil(this.clock.wall() * 1000)));
    return this.highest;
  }

  /** Ignores what is not a version, since one such value would spoil every later one. */
  observe(version: number): void {
    if (!Number.isSafeInteger(version) || version <= this.highest) return;
    this.highest = version;
    this.advanceTo(version);
  }

  /** Moves the running time up to `least` if it is behind that, and returns it. */
  private advanceTo(least: number): number {
    const now = this.clock.now();
    const running = this.base + Math.floor((now - this.baseAt) * 1000);
    if (running >= least) return running;
    this.base = least;
    this.baseAt = now;
    return least;
  }
}
