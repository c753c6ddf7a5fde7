import type { CatchUp } from '../consume/catch-up.js';
import type { CursorGroup } from '../consume/cursor-group.js';
import type { EventSink } from '../consume/reorder-buffer.js';
import { StreamReader } from '../consume/stream-reader.js';
import { reportGap, SubscriptionIndex } from '../consume/subscription-index.js';
import type { Context } from '../log/context.js';
import type { RecordBatch, Segment } from '../log/record-batch.js';
import type { GapReason } from '../protocol/messages.js';
import type { Interest } from '../routing/interest.js';
import type { Router } from '../routing/router.js';
import type { ValueService } from '../store/value-service.js';
import { Snapshots } from '../views/snapshots.js';
import { ViewIndex } from '../views/view-index.js';
import type { Registration } from './registration.js';

const CURSOR_PERIOD = 5000;

/** One stream's subscribers on this broker, and the order in which its events reach them. */
export class Fanout implements EventSink {
  readonly sequencer: StreamReader;
  readonly audience = new SubscriptionIndex();
  readonly tracking: ViewIndex;
  readonly snapshots: Snapshots;
  readonly groups = new Set<CursorGroup>();
  /** A live client never slows the stream. */
  readonly congested = false;
  since = Number.POSITIVE_INFINITY;
  private readonly resuming = new Map<CursorGroup, CatchUp>();
  private readonly tracked = new Set<Registration>();
  private nextCursor = 0;

  constructor(
    private readonly context: Context,
    private readonly router: Router,
    { queries, tracked }: ValueService,
    readonly stream: string,
  ) {
    this.sequencer = new StreamReader(context, router, stream, this);
    this.tracking = new ViewIndex(context, tracked);
    this.snapshots = new Snapshots(context, queries, stream, this.tracking);
  }

  get interest(): Interest {
    return this.router.forest.interest(this.stream);
  }

  join(group: CursorGroup, catchUp: CatchUp | undefined): void {
    this.groups.add(group);
    group.replay = catchUp;
    if (catchUp !== undefined) this.resuming.set(group, catchUp);
  }

  /** Present until a resuming group has caught up. */
  catchUpOf(group: CursorGroup): CatchUp | undefined {
    return this.resuming.get(group);
  }

  leave(group: CursorGroup): void {
    this.catchUpOf(group)?.stop();
    this.groups.delete(group);
    this.resuming.delete(group);
  }

  /** From now on the subscription is owed events. */
  admit(subscription: Registration): void {
    const { group, view: tracker } = subscription;
    const catchUp = tracker ? undefined : this.catchUpOf(group);
    if (catchUp === undefined) this.since = Math.min(this.since, subscription.since);
    if (tracker === undefined) (catchUp ?? this).audience.add(subscription);
    else {
      this.tracked.add(subscription);
      this.tracking.views.add(tracker);
    }
  }

  dismiss(subscription: Registration): void {
    if (subscription.handle >= 0) (this.catchUpOf(subscription.group) ?? this).audience.remove(subscription);
    this.tracked.delete(subscription);
    if (this.audience.index.size === 0 && this.tracked.size === 0) this.since = Number.POSITIVE_INFINITY;
  }

  offer(source: string, batch: Segment, used: Uint8Array | undefined): void {
    this.sequencer.offer(source, batch, used);
    for (const { sequencer } of this.resuming.values()) sequencer?.offer(source, batch, used);
  }

  notice(source: string): void {
    this.sequencer.notice(source);
    for (const { sequencer } of this.resuming.values()) sequencer?.notice(source);
  }

  wanted(): Uint8Array | undefined {
    return this.interest.encode();
  }

  deliver(source: string, run: RecordBatch, after: number, time: number, used: Uint8Array | undefined): void {
    this.audience.deliver(source, run, after, time, used);
    if (run.keyed === undefined || this.tracked.size === 0) return;
    this.snapshots.note(run);
    this.tracking.apply(run, run.keyed, after, used);
  }

  gap(reason: GapReason, until: number): void {
    const views = [...this.tracked].filter(({ pending }) => pending === undefined);
    reportGap([...this.audience.members, ...views], reason, until);
    this.snapshots.invalidateAll();
  }

  replayed(): void {
    this.snapshots.invalidateAll();
  }

  repair(): void {
    this.sequencer.pump();
    this.snapshots.repair();
    for (const [group, catchUp] of this.resuming)
      if (catchUp.advance(this.sequencer)) this.takeOver(group, catchUp);
    const now = this.context.clock.now();
    if (now < this.nextCursor) return;
    this.nextCursor = now + CURSOR_PERIOD;
    for (const group of this.groups) group.sendCursor();
  }

  private takeOver(group: CursorGroup, catchUp: CatchUp): void {
    catchUp.stop();
    group.remember(catchUp.sequencer?.positions(this.sequencer));
    group.replay = undefined;
    this.resuming.delete(group);
    for (const subscription of catchUp.audience.members) {
      subscription.since = Math.max(subscription.since, group.floor ?? 0);
      this.admit(subscription);
    }
    group.sendCursor();
  }
}
