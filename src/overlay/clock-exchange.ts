import { malformed } from './codec.js';
import type { OverlayContext } from './context.js';

/** What a broker adds to its handshake and its checks. All but `lead` are whole milliseconds. */
export type ClockStamp = readonly [
  wall: number,
  /** Microseconds by which the sender's hybrid clock is ahead of `wall`. */
  lead: number,
  /** The age of the connection at the sender's end. */
  age: number,
  /** The last `age` that the sender was told, plus the time since. Absent until it has been told one. */
  echo?: number,
];

/** Compares the clocks at the two ends of one connection, and keeps their hybrid clocks together. */
export class ClockExchange {
  /**
   * How far the other end's time of day is ahead of ours. It leaves out whatever the round trip could
   * explain, so a slow or congested link never passes for a wrong clock.
   */
  skew = 0;
  private readonly openedAt: number;
  /** When the connection opened at the other end, in our elapsed time, plus the last stamp's delay. */
  private theirStart: number | undefined;

  constructor(private readonly context: OverlayContext) {
    this.openedAt = context.clock.now();
  }

  stamp(): ClockStamp {
    const { clock, versions } = this.context;
    const now = clock.now();
    const wall = Math.floor(clock.wall());
    const stamp = [wall, versions.next() - wall * 1000, Math.floor(now - this.openedAt)] as const;
    return this.theirStart === undefined ? stamp : [...stamp, Math.floor(now - this.theirStart)];
  }

  /** Takes in the other end's clocks, if its message has them. */
  read(stamp: ClockStamp | undefined): void {
    if (stamp === undefined) return;
    if (!Array.isArray(stamp) || stamp.length < 3 || !stamp.every(Number.isSafeInteger)) {
      throw malformed('a clock reading is not a list of whole numbers');
    }
    const { clock, versions } = this.context;
    const [wall, lead, age, echo] = stamp;
    const now = clock.now();
    versions.observe(wall * 1000 + lead);
    this.theirStart = now - age;
    if (echo === undefined) return;
    // The stamp was written between one round trip ago and now.
    const least = wall - Math.floor(clock.wall());
    const most = least + Math.max(0, Math.ceil(now - this.openedAt - echo)) + 1;
    this.skew = Math.max(least, Math.min(0, most));
  }
}
