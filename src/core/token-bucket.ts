import type { Clock } from './clock.js';

/** A rate limit with a burst of one second's worth. It may be overdrawn, so that a batch of any size can pass. */
export class TokenBucket {
  private tokens: number;
  private filledAt: number;

  constructor(
    private readonly clock: Clock,
    private readonly perSecond: number,
  ) {
    this.tokens = perSecond;
    this.filledAt = clock.now();
  }

  get empty(): boolean {
    const now = this.clock.now();
    this.tokens = Math.min(this.perSecond, this.tokens + ((now - this.filledAt) * this.perSecond) / 1000);
    this.filledAt = now;
    return this.tokens < 1;
  }

  take(count: number): void {
    this.tokens -= count;
  }
}
