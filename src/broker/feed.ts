import type { LossOrigin } from '../consume/source-reader.js';
import type { StreamReader } from '../consume/stream-reader.js';
import { reportGap, SubscriptionIndex } from '../consume/subscription-index.js';
import { extentOf } from '../log/block-bytes.js';
import { offsetOf, type RecordBatch, rowAfter } from '../log/record-batch.js';
import type { Loss } from '../log/replay-client.js';
import type { MeshContext } from '../overlay/context.js';
import type { QueryService } from '../store/query-service.js';
import { Snapshots } from '../views/snapshots.js';
import type { ViewTotals } from '../views/view.js';
import { ViewIndex } from '../views/view-index.js';
import type { Registration } from './registration.js';

/** An event of this size counts as one delivery, and a larger one as several. */
const USUAL_EVENT_BYTES = 256;
/** Matching an event is taken to cost as much as so many deliveries, and at worst ten times that. */
const ROW_WORK = 10;

/** The active subscriptions and views that one reader serves: the live one, or a resuming group's. */
export class Feed {
  readonly index = new SubscriptionIndex<Registration>();
  readonly views: ViewIndex;
  readonly snapshots: Snapshots;
  /** The subscriptions that have a view. The index lists the others. */
  private readonly tracking = new Set<Registration>();

  constructor(
    private readonly context: MeshContext,
    queries: Pick<QueryService, 'ask'>,
    stream: string,
    tracked: ViewTotals,
    hasRead: StreamReader['hasRead'],
  ) {
    this.views = new ViewIndex(context, tracked, (view) => this.snapshots.invalidate(view));
    this.snapshots = new Snapshots(context, queries, stream, this.views, tracked.large, hasRead);
  }

  get size(): number {
    return this.index.filters.size + this.tracking.size;
  }

  get members(): Registration[] {
    return [...this.index.members, ...this.tracking];
  }

  get cacheBytes(): number {
    return this.index.cacheBytes + this.views.past.bytes;
  }

  shrinkCaches(): void {
    this.index.shrinkCaches();
    this.views.past.age();
  }

  add(subscription: Registration): void {
    const { view } = subscription;
    if (view === undefined) this.index.add(subscription);
    else {
      this.tracking.add(subscription);
      if (!this.views.views.has(view)) this.views.add(view);
    }
  }

  /** Its view stays, since a new filter may be about to take it over. */
  remove(subscription: Registration): void {
    if (subscription.handle >= 0) this.index.remove(subscription);
    this.tracking.delete(subscription);
  }

  /** One step of a delivery. Subscriptions and views stop at the same event, so a cursor holds for both. */
  deliver(
    source: string,
    batch: RecordBatch,
    position: number,
    used: Uint8Array | undefined,
  ): number | undefined {
    const { limits, scheduler } = this.context;
    const { events, keyed } = batch;
    const first = rowAfter(batch, position);
    const weight = Math.max(1, extentOf(events) / (USUAL_EVENT_BYTES * (events.count || 1)));
    const maxHits = limits.stepDeliveries / weight;
    let end = Math.min(events.count, first + Math.ceil(limits.stepDeliveries / (10 * ROW_WORK)));
    const matches = this.index.match(batch, first, end, maxHits);
    end = matches?.end ?? end;
    if (keyed !== undefined && this.views.views.size > 0) {
      end = this.views.apply(source, batch, keyed, { first, end, maxHits }, used);
      this.snapshots.note(batch, first, end);
    }
    scheduler.work += ROW_WORK * (end - first);
    if (matches !== undefined) {
      scheduler.work += weight * (matches.offsets[end] - matches.offsets[first]);
      this.index.deliver(source, batch, matches, first, end, used);
    }
    return end < events.count ? batch.base + offsetOf(batch, end - 1) : undefined;
  }

  /** A view that is waiting for its first snapshot has missed nothing. */
  gap(loss: Loss, origin?: LossOrigin): void {
    const begun = this.members.filter(({ view, pending }) => view === undefined || pending === undefined);
    reportGap(begun, loss, origin);
    for (const view of this.views.views) {
      view.takesPartialAt = 0;
      if (loss.reason === 'cursor_expired') view.forgetVersions();
    }
    this.snapshots.invalidate();
  }
}
