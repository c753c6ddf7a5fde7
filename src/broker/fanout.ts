import type { CatchUp } from '../consume/catch-up.js';
import type { EventSink } from '../consume/source-reader.js';
import { StreamReader } from '../consume/stream-reader.js';
import { reportGap, SubscriptionIndex } from '../consume/subscription-index.js';
import type { LogContext } from '../log/journal.js';
import type { RecordBatch, Segment } from '../log/record-batch.js';
import type { GapReason } from '../protocol/messages.js';
import type { Interest } from '../routing/interest.js';
import { Snapshots } from '../views/snapshots.js';
import { ViewIndex } from '../views/view-index.js';
import type { CursorGroup } from './cursor-group.js';
import type { Registration } from './registration.js';
import type { Services } from './services.js';

const CURSOR_PERIOD = 5000;

/**
 * Delivers one stream to this broker's subscribers: plain subscriptions and views from the live reader, and
 * each resuming group from its own until that has caught up. A subscription is in exactly one index.
 */
export class Fanout implements EventSink {
  readonly reader: StreamReader;
  readonly index = new SubscriptionIndex<Registration>();
  readonly views: ViewIndex;
  readonly snapshots: Snapshots;
  readonly groups = new Set<CursorGroup>();
  /** A live client never slows the stream. */
  readonly congested = false;
  since = Number.POSITIVE_INFINITY;
  /** The groups that have not caught up yet. */
  readonly resuming = new Map<CursorGroup, CatchUp<Registration>>();
  /** The subscriptions that have a view. */
  private readonly tracking = new Set<Registration>();
  private nextCursor = 0;

  constructor(
    private readonly context: LogContext,
    private readonly services: Services,
    readonly stream: string,
    tracked: { keys: number },
  ) {
    this.reader = new StreamReader(context, services, stream, this);
    this.views = new ViewIndex(context, tracked);
    this.snapshots = new Snapshots(context, services.values.queries, stream, this.views);
  }

  get interest(): Interest {
    return this.services.trees.interest(this.stream);
  }

  join(group: CursorGroup, catchUp: CatchUp<Registration> | undefined): void {
    this.groups.add(group);
    group.cursor.catchUp = catchUp;
    if (catchUp !== undefined) this.resuming.set(group, catchUp);
  }

  leave(group: CursorGroup): void {
    this.resuming.get(group)?.stop();
    this.groups.delete(group);
    this.resuming.delete(group);
  }

  /** From now on the subscription is owed events. */
  add(subscription: Registration): void {
    const { group, view } = subscription;
    const catchUp = view ? undefined : this.resuming.get(group);
    if (catchUp === undefined) this.since = Math.min(this.since, subscription.since);
    if (view === undefined) (catchUp ?? this).index.add(subscription);
    else {
      this.tracking.add(subscription);
      this.views.views.add(view);
    }
  }

  remove(subscription: Registration): void {
    if (subscription.handle >= 0) (this.resuming.get(subscription.group) ?? this).index.remove(subscription);
    this.tracking.delete(subscription);
    if (this.index.filters.size === 0 && this.tracking.size === 0) this.since = Number.POSITIVE_INFINITY;
  }

  offer(source: string, segment: Segment, used: Uint8Array | undefined): void {
    this.reader.offer(source, segment, used);
    for (const { reader } of this.resuming.values()) reader?.offer(source, segment, used);
  }

  notice(source: string): void {
    this.reader.notice(source);
    for (const { reader } of this.resuming.values()) reader?.notice(source);
  }

  wanted(): Uint8Array | undefined {
    return this.interest.encode();
  }

  deliver(
    source: string,
    batch: RecordBatch,
    after: number,
    time: number,
    used: Uint8Array | undefined,
  ): void {
    this.index.deliver(source, batch, after, time, used);
    if (batch.keyed === undefined || this.tracking.size === 0) return;
    this.snapshots.note(batch);
    this.views.apply(batch, batch.keyed, after, used);
  }

  gap(reason: GapReason, until: number): void {
    const answered = [...this.tracking].filter(({ pending }) => pending === undefined);
    reportGap([...this.index.members, ...answered], reason, until);
    this.snapshots.invalidateAll();
  }

  replayed(): void {
    this.snapshots.invalidateAll();
  }

  tick(): void {
    this.reader.pump();
    this.snapshots.tick();
    for (const [group, catchUp] of this.resuming)
      if (catchUp.advance(this.reader)) this.goLive(group, catchUp);
    const now = this.context.clock.now();
    if (now < this.nextCursor) return;
    this.nextCursor = now + CURSOR_PERIOD;
    for (const group of this.groups) group.sendCursor();
  }

  private goLive(group: CursorGroup, catchUp: CatchUp<Registration>): void {
    catchUp.stop();
    group.cursor.caughtUp(catchUp.reader?.positions(this.reader));
    this.resuming.delete(group);
    for (const subscription of catchUp.index.members) {
      subscription.since = Math.max(subscription.since, group.cursor.floor ?? 0);
      this.add(subscription);
    }
    group.sendCursor();
  }
}
