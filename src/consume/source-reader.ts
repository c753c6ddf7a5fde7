import type { FailureDetector } from '../log/failure-detector.js';
import type { LogContext } from '../log/journal.js';
import type { JournalMonitor } from '../log/journal-monitor.js';
import { type Dependency, type RecordBatch, reaches, type Segment } from '../log/record-batch.js';
import type { Loss, ReplayClient, ReplayPage } from '../log/replay-client.js';
import type { SourceDirectory } from '../log/source-directory.js';
import { endedBefore, isStopped, type SourceInfo, stateOf } from '../log/source-info.js';
import type { TreeTable } from '../routing/tree-table.js';
import { HoleFetcher } from './hole-fetcher.js';
import { ReorderBuffer } from './reorder-buffer.js';

/** Where readers learn of sources, and get the events that no tree has brought. */
export interface Upstream {
  readonly directory: Pick<
    SourceDirectory,
    'find' | 'of' | 'isLive' | 'knownSince' | 'currentEra' | 'remembers' | 'predatesEras' | 'get' | 'synced'
  >;
  readonly detector: Pick<FailureDetector, 'incomplete' | 'recentlySplit'>;
  readonly monitor?: Pick<JournalMonitor, 'cursorMark'>;
  readonly trees: Pick<TreeTable, 'positionOf' | 'isFlowing'>;
  readonly replay: Pick<ReplayClient, 'fetch'>;
}

/** The source whose events are lost, and its state then. */
export interface LossOrigin {
  readonly source: string;
  readonly state: number;
}

/** Where a reader's events go. */
export interface EventSink {
  /** It has subscribers. While it has none, nothing is owed, and readers only keep up with the trees. */
  readonly active: boolean;
  /** It cannot take more for now. */
  readonly congested: boolean;
  /** An encoded summary of what it wants, if that is less than everything. */
  wanted(): Uint8Array | undefined;
  /**
   * The batch's events beyond the sequence number `position` are next. If they are more than one step's work, it
   * delivers some, and returns the sequence number of the last.
   */
  deliver(
    source: string,
    batch: RecordBatch,
    position: number,
    used: Uint8Array | undefined,
  ): number | undefined;
  /** Without an origin, the loss may concern any source. */
  gap(loss: Loss, origin?: LossOrigin): void;
  /** Events have come by replay, so those of different sources may be far out of step. */
  replayed(): void;
}

/** What the reader of one source needs from the reader of the stream. */
export interface ReaderHost {
  readonly context: LogContext;
  readonly upstream: Upstream;
  readonly stream: string;
  readonly sink: EventSink;
  /** It serves one resuming group, so a long wait in it holds up nobody else. */
  readonly resuming: boolean;
  /** A source that the directory does not know may only be cut off. Otherwise it is from before the directory's memory. */
  readonly mayTurnUp: boolean;
  /** All that was accepted from this moment on is owed, whatever the source's clock says. */
  readonly owedFrom: number;
  /** Whether another source has been read up to a position. If not, `waiter` is pumped when it may have. */
  hasPassed(dependency: Dependency, waiter: SourceReader, waitingSince: number): boolean;
  advanced(): void;
  /** Whether delivery has to pause, for other work or for memory. If so, `resume` is called when it may go on. */
  pauses(resume: () => void): boolean;
  /** A loss of this source's events has been reported. */
  lost(source: string): void;
}

/**
 * Reads one source in order for one sink: drops repeats and fetches holes. `position` passes a sequence
 * number only when its event has been delivered, is not owed, or has been reported as a gap.
 */
export class SourceReader {
  /**
   * Set while nothing more is expected and any loss has been reported: since when, and the source's state then.
   * If replay had no more to give, `seen` is how far the source was known to have got.
   */
  closed: { readonly at: number; readonly state: number; readonly seen?: number } | undefined;
  private readonly buffer = new ReorderBuffer();
  private readonly fetcher: HoleFetcher;
  /** The highest sequence number that the source is known to have reached. */
  seen: number;
  /** How far to read. It may be a number that a client has named, and that does not exist. */
  target: number;
  /** What the source last gave as its highest number, and when it was asked. */
  private confirmed = { head: 0, at: Number.NEGATIVE_INFINITY };
  /** The next batch, while it waits for another source, and since when. */
  blocked: { readonly batch: RecordBatch; readonly at: number } | undefined;
  /** It has reported a loss. */
  lossy = false;
  private paused = false;

  /**
   * @param since Nothing is fetched from before this time of day. It is 0 unless the subscriber asked for a time.
   * @param deadline When to stop waiting for a source that the directory does not know.
   */
  constructor(
    private readonly host: ReaderHost,
    readonly source: string,
    public position: number,
    private since: number,
    private readonly deadline: number,
  ) {
    this.seen = position;
    this.target = position;
    this.fetcher = new HoleFetcher(host.context, host.upstream.replay);
  }

  /** Nothing is held or under way. */
  get idle(): boolean {
    return !this.fetcher.busy && this.buffer.empty;
  }

  get heldBytes(): number {
    return this.buffer.bytes;
  }

  /** It has events to read, or has yet to find out whether its source left any. */
  get behind(): boolean {
    const { info } = this;
    const live = info !== undefined && this.host.upstream.directory.isLive(info);
    return this.closed === undefined && (this.position < this.target || !live);
  }

  get info(): SourceInfo | undefined {
    return this.host.upstream.directory.find(this.source, this.host.stream);
  }

  /** Takes a segment from the tree, and marks in `used` the rows that were or may be wanted. */
  offer(segment: Segment, used: Uint8Array | undefined): void {
    this.see(segment.to);
    if (segment.to <= this.position) return;
    this.closed = undefined;
    if (this.buffer.empty && this.pass(segment, used)) {
      this.host.advanced();
      return;
    }
    used?.fill(1);
    const { memory } = this.host.context;
    this.buffer.hold(segment, memory.passing > memory.passingLimit ? 0 : undefined);
    this.pump();
  }

  /** Whether all is read up to `seq`. A client may name a number that does not exist, so all that existed at `time` will do. */
  hasPassed(seq: number, time: number): boolean {
    const { position, confirmed } = this;
    return (
      position >= seq || this.closed !== undefined || (confirmed.at >= time && position >= confirmed.head)
    );
  }

  /** Events up to `seq` exist, and should be fetched if the tree has not brought them. */
  expect(seq: number): void {
    if (seq <= this.target) return;
    this.target = seq;
    this.fetchHole();
  }

  /** Delivers what is in order, then fetches what is not there. */
  readonly pump = (): void => {
    const before = this.position;
    this.buffer.drain((segment) => this.pass(segment, undefined));
    const wasOpen = this.closed === undefined;
    this.updateClosed();
    this.fetchHole();
    if (this.position > before || (wasOpen && this.closed !== undefined)) this.host.advanced();
  };

  close(): void {
    this.closed = { at: this.host.context.clock.now(), state: stateOf(this.info) };
  }

  /** Another reader has got to `seq`. A source that was given up as silent may have gone on writing to the journal. */
  reopenFor(seq: number): void {
    const { closed } = this;
    if (closed?.seen === undefined || seq <= closed.seen || isStopped(closed.state)) return;
    this.closed = undefined;
    this.see(seq);
  }

  private see(seq: number): void {
    if (seq > this.seen) this.seen = seq;
    if (seq > this.target) this.target = seq;
  }

  /** Closes if the source is over and owes nothing more, and reopens if it has come back, even briefly. */
  private updateClosed(): void {
    const { info } = this;
    if (info === undefined) return;
    const { context, upstream, sink } = this.host;
    const live = upstream.directory.isLive(info);
    this.see(info.last ?? 0);
    if (this.closed !== undefined) {
      if (!live && stateOf(info) <= this.closed.state && this.position >= (info.last ?? 0)) return;
      this.closed = undefined;
    }
    if (live || (sink.active && !this.idle)) return;
    const since = Math.min(this.since, this.startBy(context.clock.wall()));
    const owesNothing = !sink.active || endedBefore(info, since, context.clock, context.timers.replayWindow);
    if (owesNothing) this.position = Math.max(this.position, this.seen);
    if (owesNothing || this.position >= (info.last ?? Number.POSITIVE_INFINITY)) this.close();
  }

  /** Delivers a segment if it is next, and says whether the reader is now past it. */
  private pass({ from, to, batch }: Segment, used: Uint8Array | undefined): boolean {
    if (to <= this.position) return true;
    const { sink, context } = this.host;
    if (sink.active) {
      if (from > this.position) return false;
      if (batch !== undefined) {
        if (batch.after !== undefined && batch.base - 1 > this.position) {
          // The events skipped before the batch are passed now, since the awaited source may wait for them.
          this.position = batch.base - 1;
          this.host.advanced();
        }
        if (sink.congested || (batch.after !== undefined && !this.mayFollow(batch, batch.after)))
          return false;
        const { info } = this;
        const inReach = info === undefined || reaches(batch, info.origin, context.mesh.self);
        if (inReach && !this.deliver(batch, used)) return false;
        if (batch.gap)
          sink.gap({ reason: 'source_unreachable', upTo: batch.base }, { source: this.source, state: -1 });
      }
    }
    this.position = to;
    return true;
  }

  /** Returns false if it has paused with some of the batch left. */
  private deliver(batch: RecordBatch, used: Uint8Array | undefined): boolean {
    for (;;) {
      this.paused ||= this.host.pauses(this.resume);
      if (this.paused) return false;
      const reached = this.host.sink.deliver(this.source, batch, this.position, used);
      if (reached === undefined) return true;
      this.position = reached;
    }
  }

  private readonly resume = (): void => {
    this.paused = false;
    this.pump();
  };

  /** A publisher's or a key's earlier events, on other sources, go first. */
  private mayFollow(batch: RecordBatch, after: readonly Dependency[]): boolean {
    const { clock, timers } = this.host.context;
    const blockedAt = this.blocked?.at ?? clock.now();
    this.blocked = { batch, at: blockedAt };
    // Not `some`: asking about a dependency also starts its fetch, so all are asked about.
    if (after.filter((dependency) => !this.host.hasPassed(dependency, this, blockedAt)).length > 0) {
      // All of an owner's keys share a source, so they cannot wait out an outage as one publisher can.
      if (batch.keyed === undefined || this.host.resuming || clock.now() - blockedAt < timers.keyOrder)
        return false;
      this.host.sink.gap({ reason: 'source_unreachable', upTo: Number.POSITIVE_INFINITY });
    }
    this.blocked = undefined;
    return true;
  }

  /** Asks for the hole before the held segments, or polls a source whose tree is silent. */
  private fetchHole(): void {
    const { context, upstream, stream, sink } = this.host;
    if (!this.fetcher.ready || this.buffer.hasFetched || this.closed !== undefined || sink.congested) return;
    if (this.paused) return;
    const { source, position: after, since } = this;
    const { heldFrom } = this.buffer;
    const upTo = Math.max(after, heldFrom ?? this.target);
    if (upTo === after && (heldFrom !== undefined || upstream.trees.isFlowing(source))) return;
    if (!sink.active) return;
    const now = context.clock.now();
    // Outside a split, gossip is quick. A client whose connections are short would otherwise never get past the wait.
    const spared = upstream.detector.recentlySplit
      ? 0
      : context.timers.replayWindow - 2 * context.timers.request;
    const deadline = this.host.mayTurnUp ? this.deadline - Math.max(0, spared) : now;
    // There is nobody to ask about an unknown source until gossip brings it, or the deadline passes.
    if (this.info === undefined && context.journal === undefined && now < deadline) return;
    const state = stateOf(this.info);
    const wanted = upTo > after ? sink.wanted() : undefined;
    this.fetcher.fetch({ stream, source, after, upTo, since, wanted, deadline }, this.target, (page) => {
      // If the source's clock is slow, the page starts too late and is asked for again.
      if (page?.wall !== undefined) this.since = Math.min(since, this.startBy(page.wall));
      if (page !== undefined && this.since === since)
        this.accept(page, after, page.loss === undefined ? state : stateOf(this.info));
      if (page?.exact) this.confirm(page.head, upTo, now);
      this.pump();
    });
  }

  /** The host's `owedFrom`, by a clock that now shows `wall`. */
  private startBy(wall: number): number {
    return Math.max(0, Math.floor(wall - (this.host.context.clock.now() - this.host.owedFrom)));
  }

  /** The source has said how far it had got at the time `at`. Numbers beyond that do not exist, whoever named them. */
  private confirm(head: number, asked: number, at: number): void {
    this.confirmed = { head, at };
    if (head >= asked) return;
    if (this.target === asked) this.target = Math.max(head, this.position);
    this.host.advanced();
  }

  /**
   * @param state The source's state that the page settles: for a loss the present one, and otherwise the one when the
   * page was asked for, since a source that has come back meanwhile may have more.
   */
  private accept({ segments, head, loss, final }: ReplayPage, after: number, state: number): void {
    const { sink } = this.host;
    // The tree may have filled the hole meanwhile. Ask again rather than report what was not lost.
    if ((loss !== undefined || final) && this.position !== after) return;
    if (loss !== undefined) {
      this.lossy = true;
      sink.gap(loss, { source: this.source, state });
      this.host.lost(this.source);
    }
    if (segments.length > 0 || final) sink.replayed();
    this.see(head);
    this.buffer.fill(segments);
    if (!final) return;
    const { heldFrom } = this.buffer;
    if (heldFrom !== undefined) this.position = Math.max(this.position, heldFrom);
    else {
      this.see(this.info?.last ?? 0);
      this.position = Math.max(this.position, this.info?.last ?? 0);
      this.closed = { at: this.host.context.clock.now(), state, seen: this.seen };
      this.host.advanced();
    }
  }
}
