import type { Context } from '../log/context.js';
import { type Dependency, type RecordBatch, reaches, type Segment } from '../log/record-batch.js';
import type { ReplayPage } from '../log/replay-client.js';
import { GOSSIP_SLACK } from '../log/source-directory.js';
import { endOf, type SourceInfo } from '../log/source-info.js';
import type { GapReason } from '../protocol/messages.js';
import type { Router } from '../routing/router.js';

/** Batches held behind a hole. Past this they are let go, and fetched again when their turn comes. */
const MAX_HELD_BYTES = 16 * 1024 * 1024;
const BATCH_OVERHEAD = 512;

/** Where a sequencer's events go. Times are by this broker's clock. */
export interface EventSink {
  /** Nothing older is owed to anyone. Infinite while there is nobody. */
  readonly since: number;
  /** It cannot take more for now. */
  readonly congested: boolean;
  /** An encoded summary of what it wants, if that is less than everything. */
  wanted(): Uint8Array | undefined;
  /** The run's events beyond `after` are next. None was published later than `time`. */
  deliver(source: string, run: RecordBatch, after: number, time: number, used: Uint8Array | undefined): void;
  /** Events published up to `until` may be missing. */
  gap(reason: GapReason, until: number): void;
  /** Events have come by replay, so those of different sources may be far out of step. */
  replayed(): void;
}

/** What a lane needs from its sequencer. */
export interface LaneHost {
  readonly context: Context;
  readonly router: Router;
  readonly stream: string;
  readonly sink: EventSink;
  /** It serves one resuming group, so a long wait in it holds up nobody else. */
  readonly patient: boolean;
  /** Whether another source has been dealt with up to a position. If not, `waiter` is pumped when it may have. */
  hasPassed(dependency: Dependency, waiter: ReorderBuffer, waitingSince: number): boolean;
  advanced(): void;
}

/** Puts one source's batches in order for one sink: drops repeats, fetches holes, reports losses. */
export class ReorderBuffer {
  /** Nothing more is expected, and whatever was lost before this time has been reported. */
  closedAt: number | undefined;
  /** The highest sequence number known to exist. */
  private target: number;
  /** What the source last gave as its highest number, and when it was asked. */
  private confirmed = { head: 0, at: Number.NEGATIVE_INFINITY };
  /** From the tree, and from replay. Each list ascends. */
  private held: Segment[] = [];
  private fetched: Segment[] = [];
  private heldBytes = 0;
  private fetching = false;
  private failures = 0;
  private retryAt = 0;
  /** When the next run began to wait for another source. */
  private blockedAt: number | undefined;
  private readonly deadline: number;

  /**
   * @param cursor Every event up to this has been delivered, or was not owed.
   * @param floor Overrides the sink's `since`.
   * @param patience How long to wait for a source that the directory does not know.
   */
  constructor(
    private readonly host: LaneHost,
    readonly source: string,
    public cursor: number,
    private readonly floor: number | undefined,
    patience: number,
  ) {
    this.target = cursor;
    this.deadline = host.context.clock.now() + patience;
  }

  /** Nothing is held or under way. */
  get idle(): boolean {
    return !this.fetching && this.held.length === 0 && this.fetched.length === 0;
  }

  private get record(): SourceInfo | undefined {
    return this.host.router.directory.find(this.source, this.host.stream);
  }

  private get since(): number {
    return this.floor ?? this.host.sink.since;
  }

  offer(batch: Segment, used: Uint8Array | undefined): void {
    this.closedAt = undefined;
    this.target = Math.max(this.target, batch.to);
    if (batch.to <= this.cursor) return;
    if (this.held.length === 0 && this.fetched.length === 0 && this.pass(batch, used)) {
      this.host.advanced();
      return;
    }
    used?.fill(1);
    this.heldBytes += sizeOf(batch);
    this.held.push(batch);
    if (this.heldBytes > MAX_HELD_BYTES) {
      this.held = [];
      this.heldBytes = 0;
    }
    this.pump();
  }

  /** Whether all is dealt with up to `seq`, or up to what existed at `time`: a publisher may name any number. */
  hasPassed(seq: number, time: number): boolean {
    const { cursor, confirmed } = this;
    return cursor >= seq || this.closedAt !== undefined || (confirmed.at >= time && cursor >= confirmed.head);
  }

  /** Events up to `seq` exist, and should be fetched if the tree has not brought them. */
  expect(seq: number): void {
    if (seq <= this.target) return;
    this.target = seq;
    this.request();
  }

  /** Delivers what is in order, then fetches what is not there. */
  pump(): void {
    const before = this.cursor;
    this.fetched.splice(0, this.passAll(this.fetched));
    if (this.fetched.length === 0) {
      for (const batch of this.held.splice(0, this.passAll(this.held))) this.heldBytes -= sizeOf(batch);
    }
    const wasOpen = this.closedAt === undefined;
    this.review();
    this.request();
    if (this.cursor > before || (wasOpen && this.closedAt !== undefined)) this.host.advanced();
  }

  /** Closes the lane of a source that owes nothing, and reopens that of one that has come back. */
  private review(): void {
    const { record } = this;
    if (record === undefined) return;
    const { clock, timers } = this.host.context;
    if (this.closedAt !== undefined) {
      if ((record.stoppedAt ?? record.heardAt) <= this.closedAt + GOSSIP_SLACK) return;
      this.closedAt = undefined;
    }
    this.target = Math.max(this.target, record.last ?? 0);
    const end = endOf(record, timers.replayWindow);
    if (end > clock.now() || !this.idle) return;
    if (end < this.since) this.cursor = this.target;
    if (end < this.since || this.cursor >= (record.last ?? Number.POSITIVE_INFINITY)) this.closedAt = end;
  }

  private passAll(batches: readonly Segment[]): number {
    let passed = 0;
    while (passed < batches.length && this.pass(batches[passed], undefined)) passed++;
    return passed;
  }

  /** Deals with a batch if it is next. */
  private pass({ from, to, batch: run }: Segment, used: Uint8Array | undefined): boolean {
    if (to <= this.cursor) return true;
    const { sink, context } = this.host;
    if (this.since !== Number.POSITIVE_INFINITY) {
      if (from > this.cursor) return false;
      if (run !== undefined) {
        if (run.after !== undefined && run.base - 1 > this.cursor) {
          // What the batch skipped before the run is dealt with, and the awaited source may wait for that.
          this.cursor = run.base - 1;
          this.host.advanced();
        }
        if (sink.congested || (run.after !== undefined && !this.mayFollow(run, run.after))) return false;
        const { record } = this;
        const time = run.time + (record?.skew ?? 0);
        const inReach = record === undefined || reaches(run, record.origin, context.mesh.self);
        if (inReach && time >= this.since) sink.deliver(this.source, run, this.cursor, time, used);
      }
    }
    this.cursor = to;
    return true;
  }

  /** A publisher's or a key's earlier events, on other sources, go first. */
  private mayFollow(run: RecordBatch, after: readonly Dependency[]): boolean {
    const { clock, timers } = this.host.context;
    const blockedAt = this.blockedAt ?? clock.now();
    if (after.filter((dependency) => !this.host.hasPassed(dependency, this, blockedAt)).length > 0) {
      this.blockedAt = blockedAt;
      // All of an owner's keys share a source, so they cannot wait out an outage as one publisher can.
      if (run.keyed === undefined || this.host.patient || clock.now() - blockedAt < timers.keyOrder)
        return false;
      this.host.sink.gap('source_unreachable', clock.now());
    }
    this.blockedAt = undefined;
    return true;
  }

  private request(): void {
    const { context, router, stream, sink } = this.host;
    if (this.fetching || this.fetched.length > 0 || this.closedAt !== undefined || sink.congested) return;
    const { source, cursor: after, since, failures, deadline } = this;
    const upTo = Math.max(after, this.held[0]?.from ?? this.target);
    if (this.held.length > 0 ? upTo === after : upTo === after && router.isFlowing(source)) return;
    const now = context.clock.now();
    if (since === Number.POSITIVE_INFINITY || now < this.retryAt) return;
    // There is nobody to ask about an unknown source until news of it comes, or the time for that is over.
    if (this.record === undefined && context.journal === undefined && now < deadline) return;
    this.fetching = true;
    const wanted = upTo > after ? sink.wanted() : undefined;
    router.replay.fetch({ stream, source, after, upTo, since, wanted, failures, deadline }, (page) => {
      this.fetching = false;
      this.failures = page === undefined ? failures + 1 : 0;
      const idle = page === undefined || (page.batches.length === 0 && page.head <= this.target);
      this.retryAt = idle ? context.clock.now() + context.timers.repair : 0;
      if (page !== undefined) this.accept(page, after);
      if (page?.exact) this.confirm(page.head, upTo, now);
      this.pump();
    });
  }

  private confirm(head: number, asked: number, at: number): void {
    this.confirmed = { head, at };
    if (head >= asked) return;
    if (this.target === asked) this.target = Math.max(head, this.cursor);
    this.host.advanced();
  }

  private accept({ batches, head, loss, final }: ReplayPage, after: number): void {
    const { sink, context } = this.host;
    // The tree may have filled the hole meanwhile. Ask again rather than report what was not lost.
    if ((loss !== undefined || final) && this.cursor !== after) return;
    if (loss !== undefined && loss.until >= this.since) sink.gap(loss.reason, loss.until);
    if (batches.length > 0 || final) sink.replayed();
    this.target = Math.max(this.target, head);
    this.fetched = batches;
    if (!final) return;
    if (this.held.length > 0) this.cursor = Math.max(this.cursor, this.held[0].from);
    else {
      this.closedAt = context.clock.now();
      this.host.advanced();
    }
  }
}

function sizeOf({ batch: run }: Segment): number {
  return BATCH_OVERHEAD + (run?.bytes?.length ?? 0);
}
