import type { Clock } from '../core/clock.js';
import { LogThrottle } from '../core/logger.js';
import { RecentMap } from '../core/recent-map.js';
import type { Warning } from '../protocol/messages.js';
import { type MethodWithOptions, unknownOptions } from './option-names.js';
import type { ClientOptions, Gap } from './types.js';

const REPEAT_MS = 1000;
const REMEMBERED_WARNINGS = 256;

/** Tells the application what went wrong, and keeps its callbacks' exceptions from the protocol code. */
export class Reporter {
  private readonly throttle: LogThrottle;
  private readonly shown = new RecentMap<string, true>(REMEMBERED_WARNINGS);
  /** A handler that returns a failed publish must not report it a second time. */
  private readonly reported = new WeakSet<Error>();

  constructor(
    private readonly options: ClientOptions,
    clock: Clock,
  ) {
    this.throttle = new LogThrottle(clock, REPEAT_MS);
  }

  /** A failure in the library. */
  error(error: Error): void {
    this.reported.add(error);
    this.thrown(error);
  }

  /** What a callback of the application threw. */
  thrown(thrown: unknown): void {
    const error = toError(thrown);
    if (!this.options.onError) {
      this.warn(error.message, error);
      return;
    }
    const failed = (failure: unknown): void => this.warn('onError threw', failure);
    try {
      Promise.resolve(this.options.onError(error)).catch(failed);
    } catch (failure) {
      failed(failure);
    }
  }

  /** Takes what a callback has returned. For a promise it reports the rejection, and gives one that never rejects. */
  returned(result: unknown): Promise<void> | undefined {
    if (typeof (result as Promise<void> | undefined)?.then !== 'function') return undefined;
    return Promise.resolve(result as Promise<void>).catch(this.rejected);
  }

  checkOptions(method: MethodWithOptions, options: unknown): void {
    const warnings = unknownOptions(method, options);
    if (warnings) this.warnings(warnings);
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

  /** Runs a callback of the application. If that is `async`, the promise says when it has ended. */
  guard(callback: () => unknown): Promise<void> | undefined {
    try {
      return this.returned(callback());
    } catch (error) {
      this.thrown(error);
      return undefined;
    }
  }

  private readonly rejected = (reason: unknown): void => {
    if (!this.reported.has(reason as Error)) this.thrown(reason);
  };

  /** A fault may recur for every event, so the same warning is printed once a second. */
  private warn(kind: string, detail: unknown): void {
    this.throttle.pass(kind, () => console.warn('rangecast:', detail));
  }
}

export function toError(thrown: unknown): Error {
  if (thrown instanceof Error) return thrown;
  return new Error(typeof thrown === 'string' ? thrown : 'A callback threw a value.', { cause: thrown });
}
