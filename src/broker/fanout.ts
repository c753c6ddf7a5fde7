import { CatchUp } from '../consume/catch-up.js';
import type { Backlog } from '../consume/delivery.js';
import { EndTime } from '../consume/end-time.js';
import type { EventSink, LossOrigin } from '../consume/source-reader.js';
import { type Lag, StreamReader } from '../consume/stream-reader.js';
import type { Steps } from '../core/scheduler.js';
import type { LogContext } from '../log/journal.js';
import type { RecordBatch, Segment } from '../log/record-batch.js';
import type { Loss } from '../log/replay-client.js';
import type { SourceInfo } from '../log/source-info.js';
import type { Cursor, Position } from '../protocol/messages.js';
import type { Interest } from '../routing/interest.js';
import { RegionCache, type RegionSource } from '../views/region-cache.js';
import type { ViewTotals } from '../views/view.js';
import type { CursorGroup } from './cursor-group.js';
import { Feed } from './feed.js';
import type { Registration } from './registration.js';
import type { Services } from './services.js';

const CURSOR_PERIOD = 5000;
/** A stopped source's log may soon be gone, and a resume from a cursor before its end would then get a gap. */
const CURSOR_AFTER_STOP = 300;

/** What is kept of a group that has an `until`. */
interface BoundedGroup {
  readonly client: Backlog;
  readonly onEnd: () => void;
  /** When its replay may next start afresh. */
  renewAt: number;
}

/**
 * Delivers one stream to this broker's subscribers: from the live reader, and to each resuming group from its own
 * until that has caught up. A subscription is in exactly one feed.
 */
export class Fanout implements EventSink, RegionSource {
  readonly reader: StreamReader;
  readonly live: Feed;
  readonly regions: RegionCache;
  readonly groups = new Set<CursorGroup>();
  /** The groups that have not caught up yet, and those with an `until`. */
  readonly resuming = new Map<CursorGroup, CatchUp<Feed>>();
  private readonly bounded = new Map<CursorGroup, BoundedGroup>();
  /** No single live client slows the stream. */
  readonly congested = false;
  /** Each reader's lag, worked out once for each tick, so that many new subscriptions share it. */
  private readonly lags = new Map<StreamReader, Lag | undefined>();
  private nextCursor = 0;

  constructor(
    private readonly context: LogContext,
    private readonly services: Services,
    readonly stream: string,
    private readonly tracked: ViewTotals,
  ) {
    this.live = new Feed(context, services.values.queries, stream, tracked, (positions) =>
      this.hasRead(positions),
    );
    this.regions = new RegionCache(context, this, this.live.views, this.live.snapshots, tracked);
    this.reader = new StreamReader(context, services, stream, this);
  }

  get active(): boolean {
    return this.live.size > 0;
  }

  get heldBytes(): number {
    let bytes = this.reader.heldBytes;
    for (const { reader } of this.resuming.values()) bytes += reader?.heldBytes ?? 0;
    return bytes;
  }

  get interest(): Interest {
    return this.services.trees.interest(this.stream);
  }

  get current(): boolean {
    const { directory, detector, trees } = this.services;
    const heard = (info: SourceInfo): boolean =>
      info.stream !== this.stream || !directory.isLive(info) || trees.isFlowing(info.id);
    return !detector.incomplete && this.reader.lag === undefined && directory.of(this.stream).every(heard);
  }

  hasRead(positions: readonly Position[]): boolean {
    return this.reader.hasRead(positions);
  }

  /** A group's plain subscriptions and resumable views are served from its cursor. Other views have none. */
  feedOf({ group, view }: Pick<Registration, 'group' | 'view'>): Feed {
    return (
      (view === undefined || group.resumable ? this.resuming.get(group)?.target : undefined) ?? this.live
    );
  }

  /** @param onEnd Called once the group has had all up to its `until`, and at each tick until it leaves. */
  join(group: CursorGroup, from: Cursor | undefined, client: Backlog, onEnd: () => void): void {
    const { context, services, stream } = this;
    this.groups.add(group);
    if (from === undefined) return;
    // Its views are checked once they are live, so this feed never finds that it has read enough.
    const feed = new Feed(context, services.values.queries, stream, this.tracked, () => false);
    if (group.until !== undefined) this.bounded.set(group, { client, onEnd, renewAt: 0 });
    this.replay(group, feed, client, from);
  }

  leave(group: CursorGroup): void {
    this.resuming.get(group)?.stop();
    this.groups.delete(group);
    this.bounded.delete(group);
    this.resuming.delete(group);
  }

  /** From now on the subscription is owed events. Unless it `continues` another, it is owed none that exist already. */
  add(subscription: Registration, continues: boolean): void {
    const feed = this.feedOf(subscription);
    const reader = feed === this.live ? this.reader : this.resuming.get(subscription.group)?.reader;
    // With nobody to serve, the reader passes all that it has, and closes the sources that are over.
    if (feed === this.live && !this.active) {
      this.lags.delete(this.reader);
      this.reader.pump();
    }
    if (!continues && reader !== undefined) {
      if (!this.lags.has(reader)) this.lags.set(reader, reader.lag);
      subscription.skips = this.lags.get(reader);
      if (subscription.view !== undefined) subscription.view.skips = subscription.skips;
    }
    feed.add(subscription);
  }

  offer(source: string, segment: Segment, used: Uint8Array | undefined): void {
    this.reader.offer(source, segment, used);
    for (const { reader } of this.resuming.values()) reader?.offer(source, segment, used);
  }

  notice(source: string): void {
    this.reader.notice(source);
    for (const { reader } of this.resuming.values()) reader?.notice(source);
    if (this.services.directory.get(source)?.stoppedAt !== undefined)
      this.nextCursor = Math.min(this.nextCursor, this.context.clock.now() + CURSOR_AFTER_STOP);
  }

  wanted(): Uint8Array | undefined {
    return this.interest.encode();
  }

  deliver(
    source: string,
    batch: RecordBatch,
    position: number,
    used: Uint8Array | undefined,
  ): number | undefined {
    return this.live.deliver(source, batch, position, used);
  }

  gap(loss: Loss, origin?: LossOrigin): void {
    this.live.gap(loss, origin);
  }

  replayed(): void {
    this.live.snapshots.invalidate();
  }

  tick(): void {
    this.lags.clear();
    this.reader.pump();
    this.regions.tick();
    this.live.snapshots.tick();
    for (const [group, catchUp] of this.resuming) {
      // A snapshot that is under way belongs to the group's own feed.
      const busy = [...catchUp.target.views.views].some(({ jobs }) => jobs.length > 0);
      const level = catchUp.advance(busy ? undefined : this.reader);
      const bounded = this.bounded.get(group);
      if (bounded === undefined) {
        if (level) this.goLive(group, catchUp);
      } else if (catchUp.hasEnded()) bounded.onEnd();
      else if (level && catchUp.end?.ahead) this.renew(group, catchUp, bounded);
    }
    const now = this.context.clock.now();
    if (now < this.nextCursor) return;
    // A client's latest cursor must be well within reach of a replay, however short that is.
    this.nextCursor = now + Math.min(CURSOR_PERIOD, this.context.timers.replayWindow / 4);
    this.context.scheduler.run(this.sendCursors());
  }

  private *sendCursors(): Steps {
    for (const group of [...this.groups]) {
      if (this.groups.has(group)) group.sendCursor();
      yield;
    }
  }

  private replay(group: CursorGroup, feed: Feed, client: Backlog, from: Cursor): CatchUp<Feed> {
    const { context, services, stream } = this;
    const end = group.until === undefined ? undefined : new EndTime(context, services, stream, group.until);
    const catchUp = new CatchUp(context, services, stream, feed, client, from, end);
    group.cursor.catchUp = catchUp;
    this.resuming.set(group, catchUp);
    return catchUp;
  }

  /** A replay's cursors are as old as its start. So one that waits for its end starts again from the present. */
  private renew(group: CursorGroup, catchUp: CatchUp<Feed>, bounded: BoundedGroup): void {
    const now = this.context.clock.now();
    if (now < bounded.renewAt) return;
    bounded.renewAt = now + CURSOR_PERIOD;
    catchUp.stop();
    group.cursor.caughtUp(catchUp.reader?.positions(this.reader));
    const next = this.replay(group, catchUp.target, bounded.client, group.cursor.issue() ?? catchUp.cursor);
    next.complete = true;
    next.start();
  }

  private goLive(group: CursorGroup, catchUp: CatchUp<Feed>): void {
    const { target, reader } = catchUp;
    catchUp.stop();
    const ahead = reader?.positions(this.reader);
    group.cursor.caughtUp(ahead);
    this.resuming.delete(group);
    for (const view of target.views.views) {
      target.views.remove(view);
      this.live.snapshots.invalidate(view);
    }
    this.live.index.inheritOrder(target.index, Object.keys(ahead?.sources ?? {}).length > 0);
    for (const subscription of target.members) {
      subscription.skips = skipping(subscription.skips, ahead?.sources ?? {});
      if (subscription.view !== undefined) subscription.view.skips = subscription.skips;
      this.live.add(subscription);
    }
    group.sendCursor();
  }
}

/** Adds positions that a subscription has already been served up to. */
function skipping(skips: Lag | undefined, positions: Cursor['sources']): Lag | undefined {
  const further = Object.entries(positions).filter(([source, seq]) => seq > (skips?.get(source)?.seq ?? 0));
  if (further.length === 0) return skips;
  const all = new Map(skips);
  for (const [source, seq] of further) all.set(source, { seq, stoppedIn: skips?.get(source)?.stoppedIn });
  return all;
}
