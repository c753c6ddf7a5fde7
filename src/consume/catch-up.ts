import type { Journal, LogContext } from '../log/journal.js';
import type { RecordBatch } from '../log/record-batch.js';
import type { Cursor, GapReason } from '../protocol/messages.js';
import { encodeDelta } from '../summary/delta.js';
import { regionsOf } from '../summary/region.js';
import type { Backlog } from './delivery.js';
import type { EventSink, Upstream } from './source-reader.js';
import { StreamReader } from './stream-reader.js';
import { type IndexedSubscription, reportGap, SubscriptionIndex } from './subscription-index.js';

/** Replay waits while this much is on its way to the client, so a slow one can catch up at its own pace. */
const PACE_BYTES = 1024 * 1024;
/** A group with more subscriptions is sent everything, and filters it here. */
const MAX_WANTED = 2000;

/**
 * Replays a stream to one resuming group, from its cursor to the present. The group gets nothing from the
 * live reader until this one stands at exactly the same positions, so no event is missed or repeated.
 */
export class CatchUp<S extends IndexedSubscription = IndexedSubscription> implements EventSink {
  readonly index = new SubscriptionIndex<S>();
  /** The whole group has subscribed. Those that join later start at the present. */
  complete = false;
  /** Absent until the whole group is active. */
  reader: StreamReader | undefined;
  readonly since = Number.NEGATIVE_INFINITY;
  /** Whether the sources that only the journal knows have been looked up. */
  private history: 'due' | 'running' | 'known' = 'due';
  private stopped = false;
  private readonly resume = (): void => this.reader?.pump();

  constructor(
    private readonly context: LogContext,
    private readonly upstream: Upstream,
    private readonly stream: string,
    private readonly client: Backlog,
    private readonly from: Cursor,
  ) {}

  /** It keeps the original time, so a second resume also looks that far back for what may be missing. */
  get cursor(): Cursor {
    return { ...this.from, ...this.reader?.positions() };
  }

  get congested(): boolean {
    if (this.stopped) return true;
    // Events may have to follow those of a source that only the journal knows.
    if (this.history !== 'known' && this.from.floor < this.upstream.directory.knownSince) return true;
    if (this.client.pending < Math.min(PACE_BYTES, this.context.limits.pendingBytes / 4)) return false;
    this.client.whenDrained(this.resume);
    return true;
  }

  start(): void {
    const { context, upstream, from } = this;
    if (this.reader !== undefined || this.stopped) return;
    this.reader = new StreamReader(context, upstream, this.stream, this, from);
    if (context.journal === undefined) this.learnHistory([], upstream.directory.knownSince);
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
    if (this.history === 'known' && live?.isLevelWith(reader)) return true;
    reader.pump();
    return false;
  }

  wanted(): Uint8Array | undefined {
    if (this.index.filters.size > MAX_WANTED) return undefined;
    const regions = this.index.members.flatMap(({ filter }) => regionsOf(filter));
    const added = [...new Map(regions.map((region) => [region.id, region])).values()];
    return added.length > MAX_WANTED ? undefined : encodeDelta({ added, removed: [] });
  }

  deliver(
    source: string,
    batch: RecordBatch,
    after: number,
    time: number,
    used: Uint8Array | undefined,
  ): void {
    this.index.deliver(source, batch, after, time, used);
  }

  gap(reason: GapReason, until: number): void {
    reportGap(this.index.members, reason, until);
  }

  replayed(): void {}

  private readHistory(journal: Journal): void {
    this.history = 'running';
    Promise.all([journal.sources(this.stream, this.from.floor, 0), journal.inspect()]).then(
      ([sources, { keptSince }]) => this.context.clock.soon(() => this.learnHistory(sources, keptSince)),
      () => {
        this.history = 'due';
      },
    );
  }

  /** Before `knownSince`, whole sources may have come and gone without a trace. */
  private learnHistory(sources: readonly string[], knownSince: number): void {
    this.history = 'known';
    if (this.from.time < knownSince) this.gap('cursor_expired', knownSince);
    this.reader?.include(sources);
  }
}
