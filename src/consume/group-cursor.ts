import type { BrokerContext } from '../protocol/context.js';
import type { Cursor } from '../protocol/messages.js';
import type { Positions, StreamReader } from './stream-reader.js';

/** Brokers' clocks may differ by this much without a resume missing a source that it has not met. */
const CLOCK_MARGIN = 2000;

/**
 * Issues one group's cursors. A resume from one misses nothing: each source is either listed with a
 * position, or read again from the time `floor`.
 */
export class GroupCursor {
  /** What gives the cursor until a resuming group has caught up. */
  catchUp: { readonly cursor: Cursor } | undefined;
  /** Finished sources that only this group's replay has met, and when that was. */
  private history: { positions: Positions; at: number } | undefined;

  /** @param floor That of the cursor that the group resumes from. Otherwise `begin` sets it. */
  constructor(
    private readonly context: BrokerContext,
    private readonly live: Pick<StreamReader, 'positions'>,
    public floor: number | undefined,
  ) {}

  /** A subscription of the group has become active. */
  begin(now: number): void {
    this.floor ??= now - CLOCK_MARGIN;
  }

  /** Keeps the replay's own sources listed until the floor has passed them, or the next resume would repeat them. */
  caughtUp(positions: Positions | undefined): void {
    this.catchUp = undefined;
    if (positions?.closed.length) this.history = { positions, at: this.context.clock.now() };
  }

  /** Nothing until the group has begun. */
  issue(): Cursor | undefined {
    if (this.floor === undefined || this.catchUp !== undefined) return this.catchUp?.cursor;
    const { clock, timers } = this.context;
    const time = Math.floor(clock.now());
    // Sources that stopped long ago leave the cursor, so the floor must have passed them by then.
    const horizon = time - timers.sourceMemory * 0.9;
    const { sources, closed } = this.live.positions();
    if (this.history !== undefined && this.history.at < horizon - CLOCK_MARGIN) this.history = undefined;
    const past = this.history?.positions;
    return {
      v: 1,
      time,
      floor: Math.floor(Math.max(this.floor, horizon)),
      sources: { ...past?.sources, ...sources },
      closed: [...new Set([...(past?.closed ?? []), ...closed])],
    };
  }
}
