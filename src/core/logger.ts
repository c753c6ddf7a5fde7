import type { Clock } from './clock.js';
import { RecentMap } from './recent-map.js';

/** Structured logging, in the shape that `pino` has. Users' text goes in the fields, never the message. */
export interface Logger {
  debug(fields: object, message: string): void;
  info(fields: object, message: string): void;
  warn(fields: object, message: string): void;
  error(fields: object, message: string): void;
}

const ignore = (): void => {};

export const silentLogger: Logger = { debug: ignore, info: ignore, warn: ignore, error: ignore };

/** Kinds of line that a throttle tells apart. */
const MAX_KINDS = 256;

/** Lets each kind of line through `burst` times in a period, since a fault may recur for every message. */
export class LogThrottle {
  private readonly kinds = new RecentMap<string, { since: number; written: number; suppressed: number }>(
    MAX_KINDS,
  );

  constructor(
    private readonly clock: Clock,
    private readonly periodMs: number,
    private readonly burst = 1,
  ) {}

  /** Calls `write` unless the line must be suppressed, with how many were since the last one. */
  pass(kind: string, write: (suppressed: number) => void): void {
    const now = this.clock.now();
    const state = this.kinds.get(kind) ?? { since: now, written: 0, suppressed: 0 };
    this.kinds.set(kind, state);
    if (now - state.since >= this.periodMs) Object.assign(state, { since: now, written: 0 });
    if (state.written++ >= this.burst) state.suppressed++;
    else {
      write(state.suppressed);
      state.suppressed = 0;
    }
  }
}
