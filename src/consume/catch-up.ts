import type { Journal, LogContext } from '../log/journal.js';
import { isTrace, TRACE_LAG, tracedSource } from '../log/journal-monitor.js';
import type { RecordBatch } from '../log/record-batch.js';
import type { Loss } from '../log/replay-client.js';
import type { Cursor } from '../protocol/messages.js';
import type { SubscriptionFilter } from '../routing/interest.js';
import { encodeDelta } from '../summary/delta.js';
import { regionsOf } from '../summary/region.js';
import type { Backlog } from './delivery.js';
import type { EndTime } from './end-time.js';
import type { EventSink, LossOrigin, Upstream } from './source-reader.js';
import { StreamReader } from './stream-reader.js';

/** Replay waits while this much is on its way to the client, so a slow one can catch up at its own pace. */
const PACE_BYTES = 1024 * 1024;
/** A group with more subscriptions is sent everything, and filters it here. */
const MAX_WANTED = 2000;

/** The subscriptions of a resuming group. */
export interface CatchUpTarget extends Pick<EventSink, 'deliver' | 'gap'> {
  readonly size: number;
  readonly members: readonly SubscriptionFilter[];
}

/**
 * Replays a stream to one resuming group, from its cursor to the present. The group gets nothing from the
 * live reader until this one stands at exactly the same positions, so no event is missed or repeated. Sources
 * that ran since the cursor are found in the directory, or else in the journal, or else the group gets a gap.
 * A group with an end time never leaves it for the live reader.
 */
export class CatchUp<T extends CatchUpTarget = CatchUpTarget> implements EventSink {
  /** The whole group has subscribed. Those that join later start at the present. */
  complete = false;
  /** Absent until the whole group is active. */
  reader: StreamReader | undefined;
  readonly active = true;
  /** Whether the sources that the directory has forgotten have been looked up. */
  private history: 'due' | 'running' | 'known' = 'due';
  /** Sources may have come and gone without a trace, and the group has not had its gap yet. */
  private mayOweGap = false;
  private stopped = false;
  /** The sources that the journal has named. */
  private journalled: readonly string[] = [];
  /** With its times by this broker's clock, if that is known to be slower than the last one's. */
  private readonly from: Cursor;
  private readonly resume = (): void => this.reader?.pump();

  constructor(
    private readonly context: LogContext,
    private readonly upstream: Upstream,
    private readonly stream: string,
    readonly target: T,
    private readonly client: Backlog,
    from: Cursor,
    readonly end?: EndTime,
  ) {
    const { clock, timers } = context;
    const behind = from.era === undefined ? (from.replayedAt ?? 0) - clock.wall() : 0;
    // It is further behind by however long the client was away.
    const floor = from.floor - behind - timers.replayWindow;
    this.from = behind > 0 ? { ...from, time: from.time - behind, floor } : from;
  }

  /** It keeps the original era, mark and times, so a second resume looks as far back for what may be missing. */
  get cursor(): Cursor {
    const positions = this.reader?.positions();
    const cursor = { ...this.from, ...(positions && this.end ? this.end.limit(positions) : positions) };
    if (cursor.era === undefined) cursor.replayedAt = Math.floor(this.context.clock.wall());
    return cursor;
  }

  get congested(): boolean {
    // Events may have to follow those of a source that only the journal knows.
    if (this.stopped || this.history !== 'known') return true;
    if (this.client.pending < Math.min(PACE_BYTES, this.context.limits.pendingBytes / 4)) return false;
    this.client.whenDrained(this.resume);
    return true;
  }

  start(): void {
    const { context, upstream, from } = this;
    if (this.reader !== undefined || this.stopped) return;
    this.reader = new StreamReader(context, upstream, this.stream, this, from);
    if (this.reader.remembered || context.journal === undefined)
      this.learnHistory([], this.reader.remembered);
    this.advance(undefined);
  }

  stop(): void {
    this.stopped = true;
  }

  /** Goes on replaying. Returns true once `live` can take over. */
  advance(live: StreamReader | undefined): boolean {
    const { reader, context } = this;
    if (reader === undefined) return false;
    if (this.history === 'due' && context.journal) this.readHistory(context.journal);
    this.sendGapIfOwed();
    if (this.history === 'known' && !this.mayOweGap && live?.isLevelWith(reader)) return true;
    reader.pump();
    return false;
  }

  /** Whether the group has had all that is owed up to its end time, or a gap in its place. */
  hasEnded(): boolean {
    const { reader, end } = this;
    if (reader === undefined || this.history !== 'known' || this.mayOweGap) return false;
    if (!end?.isReached(reader, this.journalled)) return false;
    // A broker that is out of reach may have begun sources that nobody here knows of.
    const { incomplete, recentlySplit } = this.upstream.detector;
    if (incomplete && recentlySplit) return false;
    if (incomplete) this.gap({ reason: 'source_unreachable', upTo: Number.POSITIVE_INFINITY });
    return true;
  }

  wanted(): Uint8Array | undefined {
    if (this.target.size > MAX_WANTED) return undefined;
    const regions = this.target.members.flatMap(({ filter }) => regionsOf(filter));
    const added = [...new Map(regions.map((region) => [region.id, region])).values()];
    return added.length > MAX_WANTED ? undefined : encodeDelta({ added, removed: [] });
  }

  deliver(
    source: string,
    batch: RecordBatch,
    position: number,
    used: Uint8Array | undefined,
  ): number | undefined {
    if (this.end?.admits(source, batch, position) === false) return undefined;
    return this.target.deliver(source, batch, position, used);
  }

  gap(loss: Loss, origin?: LossOrigin): void {
    const late = origin !== undefined && this.end?.hasStopped(origin.source);
    if (!this.stopped && !late) this.target.gap(loss, origin);
  }

  replayed(): void {}

  private readHistory(journal: Journal): void {
    const { era, time, floor, journal: mark } = this.from;
    const read = async (): Promise<[sources: string[], whole: boolean]> => {
      const before = await journal.inspect();
      const marked = mark?.[0] === before.id;
      // All of a journal that has replaced the cursor's is newer than the cursor.
      const sources = await journal.sources(this.stream, mark ? 0 : floor, marked ? mark[1] : 0);
      if (!mark) {
        const earlier = Math.max(0, floor - TRACE_LAG * this.context.timers.replayWindow);
        sources.push(...(await journal.sources(this.stream, earlier, 0)).filter(isTrace));
      }
      const { id, first, keptSince } = await journal.inspect();
      const kept = era === undefined ? keptSince <= Math.max(0, time) : marked && first <= mark[1] + 1;
      return [sources.map(tracedSource), kept && id === before.id];
    };
    this.history = 'running';
    read().then(
      (found) => this.context.clock.soon(() => this.learnHistory(...found)),
      () => {
        this.history = 'due';
      },
    );
  }

  /** @param whole No source has come and gone since the cursor without a trace. */
  private learnHistory(sources: readonly string[], whole: boolean): void {
    this.history = 'known';
    this.mayOweGap = !whole;
    this.journalled = sources;
    this.sendGapIfOwed();
    this.reader?.include(sources);
  }

  private sendGapIfOwed(): void {
    if (!this.mayOweGap || this.reader?.awaitsEra) return;
    this.mayOweGap = false;
    const { era } = this.from;
    if (era === undefined || !this.upstream.directory.remembers(era))
      this.gap({ reason: 'cursor_expired', upTo: Number.POSITIVE_INFINITY });
  }
}
