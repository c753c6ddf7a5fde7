import type { Clock } from '../core/clock.js';
import type { ClientOptions, Gap } from './types.js';

const REPEAT_MS = 1000;

/** Tells the application what went wrong, and keeps its exceptions out of the protocol's way. */
export class Reporter {
  private lastWarning = '';
  private lastWarned = 0;

  constructor(
    private readonly options: ClientOptions,
    private readonly clock: Clock,
  ) {}

  error(thrown: unknown): void {
    const error = toError(thrown);
    if (!this.options.onError) {
      this.warn(error.message, error);
      return;
    }
    try {
      this.options.onError(error);
    } catch (failure) {
      this.warn('onError threw', failure);
    }
  }

  gap(gap: Gap): void {
    if (this.options.onGap) {
      this.guard(() => this.options.onGap?.(gap));
      return;
    }
    const text = `events on stream ${JSON.stringify(gap.stream)} may have been missed (${gap.reason})`;
    this.warn(text, text);
  }

  /** Runs a callback of the application. */
  guard(callback: () => void): void {
    try {
      callback();
    } catch (error) {
      this.error(error);
    }
  }

  /** A fault may recur for every event, so the same warning is printed once a second. */
  private warn(kind: string, detail: unknown): void {
    const now = this.clock.now();
    if (kind === this.lastWarning && now - this.lastWarned < REPEAT_MS) return;
    this.lastWarning = kind;
    this.lastWarned = now;
    console.warn('rangecast:', detail);
  }
}

export function toError(thrown: unknown): Error {
  if (thrown instanceof Error) return thrown;
  return new Error(typeof thrown === 'string' ? thrown : 'A callback threw a value.', { cause: thrown });
}
