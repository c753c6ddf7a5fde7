import type { FailureDetector } from './failure-detector.js';
import type { LogContext } from './journal.js';
import { encodeBatch, makeBatch, type RecordBatch, type RecordDraft, type Segment } from './record-batch.js';
import { ReplayLog } from './replay-log.js';
import type { SourceInfo } from './source-info.js';

/** Where a source's segments go: the root of its tree. */
export interface SourceSink {
  /** A neighbour has attached, and so knows of the source. */
  readonly hasChild: boolean;
  /** The tree has formed, and none of its links is busy. */
  readonly writable: boolean;
  /** A segment with no batch is a heartbeat, which waits for those of other sources until the tick ends. */
  forward(segment: Segment): void;
  /** Sends waiting heartbeats now. */
  flush(): void;
}

/**
 * One numbering of events on one stream, begun by this broker. Numbers start at 1 and have no hole, and a
 * batch is in the log before it is sent, so whoever sees a number can ask for its event.
 */
export class Source {
  readonly log: ReplayLog;
  /** The sequence number of the last event. */
  position = 0;
  /** When it last accepted an event. */
  activeAt: number;
  /** The time of day of the last batch. It never falls, so the log and the journal can be searched by it. */
  time = Number.NEGATIVE_INFINITY;
  /** Resolves when the journal has stored everything accepted so far. Absent once it has. */
  stored: Promise<void> | undefined;
  private beatAt = Number.NEGATIVE_INFINITY;
  /** If this broker crashed now, another would know that events may be lost. */
  private known = false;

  /** @param partition Tells apart this broker's sources of one stream. */
  constructor(
    private readonly context: LogContext,
    readonly info: SourceInfo,
    readonly partition: string,
    private readonly sink: SourceSink,
    private readonly detector: Pick<FailureDetector, 'alone'>,
  ) {
    this.log = new ReplayLog(context.limits.logBytes / 16);
    this.activeAt = context.clock.now();
  }

  get id(): string {
    return this.info.id;
  }

  get ended(): boolean {
    return this.info.stoppedAt !== undefined;
  }

  /**
   * A new source waits for its tree, so that the mesh knows of it before any event is acknowledged,
   * and no event crosses a link only because nobody had reported yet.
   */
  get accepting(): boolean {
    this.known ||= this.sink.hasChild || this.detector.alone;
    return this.known && this.sink.writable && (this.context.journal?.writable ?? true);
  }

  /** Numbers, logs and sends the events. */
  append(draft: RecordDraft): RecordBatch {
    const { clock, journal, stateChanged } = this.context;
    const time = Math.max(this.time, clock.wall());
    const from = this.position;
    const to = from + draft.events.count;
    const batch = makeBatch(draft, time, from + 1);
    const entry = { from, to, time, bytes: encodeBatch(batch) };
    this.position = to;
    this.time = time;
    this.activeAt = clock.now();
    this.log.append(entry, this.activeAt);
    const stored = journal?.append(this.info.stream, this.id, entry);
    this.stored = stored;
    // Whoever needs the outcome waits on `stored`. It fails only when the broker closes.
    stored?.then(
      () => {
        if (this.stored === stored) this.stored = undefined;
        stateChanged.notify();
      },
      () => {},
    );
    this.sink.forward({ from, to, batch });
    return batch;
  }

  /** Shows the whole tree, pruned branches too, that the source lives and how far it has got. */
  beat(force = false): void {
    const now = this.context.clock.now();
    this.info.heardAt = now;
    if (!force && now - this.beatAt < this.context.timers.heartbeat) return;
    this.beatAt = now;
    this.sink.forward({ from: this.position, to: this.position, batch: undefined });
    if (force) this.sink.flush();
  }
}
