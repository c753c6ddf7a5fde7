import type { BrokerContext } from '../protocol/context.js';
import type { Cursor, JournalMark } from '../protocol/messages.js';
import type { Positions, StreamReader } from './stream-reader.js';

/** How far clocks may differ where only `floor` tells what is owed, as on a broker of commit 06d38f0. */
const CLOCK_MARGIN = 2000;

/**
 * Issues one group's cursors. A resume from one misses nothing: each source is either listed with a position, or
 * is read from its start. The era and the journal's mark tell another broker where to look for such sources.
 */
export class GroupCursor {
  /** What gives the cursor until a resuming group has caught up. */
  catchUp: { readonly cursor: Cursor } | undefined;
  /** Closed sources that this group's replay has read further than the live reader, and since when they may age. */
  private history: { positions: Positions; at: number } | undefined;

  /** @param floor For a resuming group, the floor of its cursor. Otherwise `begin` sets it. */
  constructor(
    private readonly context: BrokerContext,
    private readonly live: Pick<StreamReader, 'positions' | 'upstream'>,
    private readonly journalMark: () => JournalMark | undefined,
    private floor: number | undefined,
  ) {}

  /** A subscription of the group has become active. */
  begin(): void {
    this.floor ??= this.context.clock.wall() - CLOCK_MARGIN;
  }

  /** Keeps the replay's own sources listed until the mark has passed them, or the next resume would repeat them. */
  caughtUp(positions: Positions | undefined): void {
    this.catchUp = undefined;
    if (positions?.closed.length) this.history = { positions, at: this.context.clock.now() };
  }

  /** Nothing until the group has begun. */
  issue(): Cursor | undefined {
    if (this.floor === undefined || this.catchUp !== undefined) return this.catchUp?.cursor;
    const { clock, timers } = this.context;
    const time = Math.floor(clock.wall());
    // Sources that stopped long ago leave the cursor, so the floor must have passed them by then.
    const memory = timers.sourceMemory * 0.9;
    // They may still run beyond a split.
    if (this.history !== undefined && this.live.upstream.detector.incomplete) this.history.at = clock.now();
    if (this.history !== undefined && clock.now() - this.history.at > memory + CLOCK_MARGIN)
      this.history = undefined;
    const past = this.history?.positions;
    const { sources, closed, revisions } = this.live.positions();
    // A source is the live reader's once that has got as far.
    const pastClosed =
      past?.closed.filter((source) => (sources[source] ?? -1) < (past.sources[source] ?? 0)) ?? [];
    for (const source of pastClosed) if (past?.sources[source]) sources[source] = past.sources[source];
    return {
      v: 1,
      time,
      floor: Math.floor(Math.max(this.floor, time - memory)),
      sources,
      closed: [...new Set([...pastClosed, ...closed])],
      era: this.live.upstream.directory.currentEra(),
      journal: this.journalMark(),
      revisions: (revisions ?? past?.revisions) && { ...past?.revisions, ...revisions },
    };
  }
}
