import type { LossOrigin } from '../consume/source-reader.js';
import type { StreamReader } from '../consume/stream-reader.js';
import { reportGap, SubscriptionIndex } from '../consume/subscription-index.js';
import type { RecordBatch } from '../log/record-batch.js';
import type { Loss } from '../log/replay-client.js';
import type { MeshContext } from '../overlay/context.js';
import type { QueryService } from '../store/query-service.js';
import { Snapshots } from '../views/snapshots.js';
import { ViewIndex } from '../views/view-index.js';
import type { Registration } from './registration.js';

/** The active subscriptions and views that one reader serves: the live one, or a resuming group's. */
export class Feed {
  readonly index = new SubscriptionIndex<Registration>();
  readonly views: ViewIndex;
  readonly snapshots: Snapshots;
  /** The subscriptions that have a view. The index lists the others. */
  private readonly tracking = new Set<Registration>();

  constructor(
    context: MeshContext,
    queries: Pick<QueryService, 'ask'>,
    stream: string,
    tracked: { keys: number },
    hasRead: StreamReader['hasRead'],
  ) {
    this.views = new ViewIndex(context, tracked, (view) => this.snapshots.invalidate(view));
    this.snapshots = new Snapshots(context, queries, stream, this.views, hasRead);
  }

  get size(): number {
    return this.index.filters.size + this.tracking.size;
  }

  get members(): Registration[] {
    return [...this.index.members, ...this.tracking];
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

  deliver(source: string, batch: RecordBatch, position: number, used: Uint8Array | undefined): void {
    this.index.deliver(source, batch, position, used);
    if (batch.keyed === undefined || this.views.views.size === 0) return;
    this.snapshots.note(batch);
    this.views.apply(source, batch, batch.keyed, position, used);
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
