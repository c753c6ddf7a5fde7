import type { SendBuffer } from '../broker/wire/send-buffer.js';
import type { Context } from '../log/context.js';
import type { Journal } from '../log/journal.js';
import type { RecordBatch } from '../log/record-batch.js';
import type { Cursor, GapReason } from '../protocol/messages.js';
import type { Router } from '../routing/router.js';
import { encodeDelta } from '../summary/delta.js';
import { regionsOf } from '../summary/region.js';
import type { EventSink } from './reorder-buffer.js';
import { StreamReader } from './stream-reader.js';
import { reportGap, SubscriptionIndex } from './subscription-index.js';

/** Replay waits while this much is on its way to the client, so a slow one can catch up at its own pace. */
const PACE_BYTES = 1024 * 1024;
const PACE_POLL = 5;
/** A group with more subscriptions is sent everything, and filters it here. */
const MAX_WANTED = 2000;

/** A resuming group's own way through a stream, from its cursor to the present. */
export class CatchUp implements EventSink {
  readonly audience = new SubscriptionIndex();
  /** The whole group has subscribed. Those that join later start at the present. */
  complete = false;
  /** Absent until the whole group is active. */
  sequencer: StreamReader | undefined;
  readonly since = Number.NEGATIVE_INFINITY;
  /** Whether the sources that only the journal knows have been looked up. */
  private history: 'due' | 'running' | 'known' = 'due';
  private pacing = false;
  private stopped = false;

  constructor(
    private readonly context: Context,
    private readonly router: Router,
    private readonly stream: string,
    private readonly outbox: SendBuffer,
    private readonly from: Cursor,
  ) {}

  /** It keeps the original time, so a second resume also looks that far back for what may be missing. */
  get cursor(): Cursor {
    return { ...this.from, ...this.sequencer?.positions() };
  }

  get congested(): boolean {
    if (this.stopped) return true;
    // Events may have to follow those of a source that only the journal knows.
    if (this.history !== 'known' && this.from.floor < this.router.directory.knownSince) return true;
    if (this.outbox.pending < Math.min(PACE_BYTES, this.context.limits.pendingBytes / 4)) return false;
    if (!this.pacing) {
      this.pacing = true;
      this.context.clock.after(PACE_POLL, () => {
        this.pacing = false;
        this.sequencer?.pump();
      });
    }
    return true;
  }

  start(): void {
    const { context, router, from } = this;
    if (this.sequencer !== undefined || this.stopped) return;
    this.sequencer = new StreamReader(context, router, this.stream, this, from);
    if (context.journal === undefined) this.learnHistory([], router.directory.knownSince);
    this.advance(undefined);
  }

  stop(): void {
    this.stopped = true;
  }

  /** Goes on replaying. Returns true once `live` can take over. */
  advance(live: StreamReader | undefined): boolean {
    const { sequencer, context } = this;
    if (sequencer === undefined) return false;
    if (this.history === 'due' && context.journal) this.readHistory(context.journal);
    if (this.history === 'known' && live?.isLevelWith(sequencer)) return true;
    sequencer.pump();
    return false;
  }

  wanted(): Uint8Array | undefined {
    if (this.audience.index.size > MAX_WANTED) return undefined;
    const regions = this.audience.members.flatMap(({ filter }) => regionsOf(filter));
    const added = [...new Map(regions.map((region) => [region.id, region])).values()];
    return added.length > MAX_WANTED ? undefined : encodeDelta({ added, removed: [] });
  }

  deliver(source: string, run: RecordBatch, after: number, time: number, used: Uint8Array | undefined): void {
    this.audience.deliver(source, run, after, time, used);
  }

  gap(reason: GapReason, until: number): void {
    reportGap(this.audience.members, reason, until);
  }

  replayed(): void {}

  private readHistory(journal: Journal): void {
    this.history = 'running';
    Promise.all([journal.sources(this.stream, this.from.floor), journal.keptSince()]).then(
      ([sources, keptSince]) => this.learnHistory(sources, keptSince),
      () => {
        this.history = 'due';
      },
    );
  }

  /** Before `knownSince`, whole sources may have come and gone without a trace. */
  private learnHistory(sources: readonly string[], knownSince: number): void {
    this.history = 'known';
    if (this.from.time < knownSince) this.gap('cursor_expired', knownSince);
    this.sequencer?.include(sources);
  }
}
