import type { Clock } from '../core/clock.js';
import { LogThrottle } from '../core/logger.js';
import { RecentMap } from '../core/recent-map.js';
import type { Warning } from '../protocol/messages.js';
import type { ClientOptions, Gap } from './types.js';

const REPEAT_MS = 1000;
const REMEMBERED_WARNINGS = 256;

/** Tells the application what went wrong, and keeps its callbacks' exceptions from the protocol code. */
export class Reporter {
  private readonly throttle: LogThrottle;
  private readonly shown = new RecentMap<string, true>(REMEMBERED_WARNINGS);

  constructor(
    private readonly options: ClientOptions,
    clock: Clock,
  ) {
    this.throttle = new LogThrottle(clock, REPEAT_MS);
  }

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

  /** Tells of each different warning once. A view that pans would repeat one with other numbers, so those do not count. */
  warnings(warnings: readonly Warning[]): void {
    for (const warning of warnings) {
      const kind = warning.code + warning.message.replace(/-?\d+(\.\d+)?(e[+-]?\d+)?/g, '');
      if (this.shown.get(kind)) continue;
      this.shown.set(kind, true);
      if (this.options.onWarning) this.guard(() => this.options.onWarning?.(warning));
      else this.warn(kind, warning.message);
    }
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
    this.throttle.pass(kind, () => console.warn('rangecast:', detail));
  }
}

export function toError(thrown: unknown): Error {
  if (thrown instanceof Error) return thrown;
  return new Error(typeof thrown === 'string' ? thrown : 'A callback threw a value.', { cause: thrown });
}
