import { coalesced } from '../core/clock.js';
import type { Context } from '../log/context.js';
import type { Dependency, Segment } from '../log/record-batch.js';
import type { Cursor } from '../protocol/messages.js';
import type { Router } from '../routing/router.js';
import { type EventSink, type LaneHost, ReorderBuffer } from './reorder-buffer.js';

export type Positions = Pick<Cursor, 'sources' | 'closed'>;

/**
 * One ordered view of a stream: a lane for each source. A broker's subscribers share one that starts
 * at the present. A resuming group has its own, from its cursor, until it has caught up with that.
 */
export class StreamReader implements LaneHost {
  private readonly lanes = new Map<string, ReorderBuffer>();
  private waiters = new Set<ReorderBuffer>();
  private readonly wake: () => void;

  /** Without `from`, what the trees have brought so far is not owed. */
  constructor(
    readonly context: Context,
    readonly router: Router,
    readonly stream: string,
    readonly sink: EventSink,
    private readonly from?: Cursor,
  ) {
    this.wake = coalesced(context.clock, () => {
      const { waiters } = this;
      this.waiters = new Set();
      for (const lane of waiters) lane.pump();
    });
    for (const [source, seq] of Object.entries(from?.sources ?? {})) this.open(source, seq);
    for (const source of from?.closed ?? []) this.lane(source).closedAt = from?.time;
    for (const { id } of router.directory.of(stream)) {
      const position = router.forest.trees.get(id)?.position ?? 0;
      if (from === undefined) this.open(id, position);
      else this.lane(id).expect(position);
    }
  }

  offer(source: string, batch: Segment, used: Uint8Array | undefined): void {
    this.lane(source).offer(batch, used);
  }

  /** Takes up news of a source. */
  notice(source: string): void {
    this.lane(source).pump();
  }

  /** Adds sources that the directory may not know. All are in place before any event can wait for one. */
  include(sources: readonly string[]): void {
    for (const source of sources) this.lane(source);
    this.pump();
  }

  /** Retries, polls silent sources, and forgets those that no cursor needs to list any more. */
  pump(): void {
    const { clock, timers } = this.context;
    const horizon = clock.now() - timers.sourceMemory;
    for (const [source, lane] of this.lanes) {
      const forgotten = lane.closedAt !== undefined && lane.closedAt < horizon;
      if (forgotten && this.from === undefined && !this.router.directory.get(source))
        this.lanes.delete(source);
      else lane.pump();
    }
  }

  get patient(): boolean {
    return this.from !== undefined;
  }

  hasPassed([source, seq, faint]: Dependency, waiter: ReorderBuffer, waitingSince: number): boolean {
    if (faint && !this.lanes.has(source)) return true;
    const lane = this.lane(source);
    if (lane === waiter || lane.hasPassed(seq, waitingSince)) return true;
    lane.expect(seq);
    this.waiters.add(waiter);
    return false;
  }

  advanced(): void {
    if (this.waiters.size > 0) this.wake();
  }

  /** The lanes' part of a cursor. A lane that has seen nothing is left to the cursor's floor. */
  positions(except?: StreamReader): Positions {
    const sources: Record<string, number> = {};
    const closed: string[] = [];
    for (const [source, lane] of this.lanes) {
      if (except?.lanes.has(source)) continue;
      if (lane.cursor > 0) sources[source] = lane.cursor;
      if (lane.closedAt !== undefined) closed.push(source);
    }
    return { sources, closed };
  }

  /**
   * Whether another sequencer stands exactly where this one does, so that this one can take over. Batches
   * held here may predate the other's subscriptions, so nothing may be held.
   */
  isLevelWith(other: StreamReader): boolean {
    for (const source of new Set([...this.lanes.keys(), ...other.lanes.keys()])) {
      const ours = this.lanes.get(source);
      const forgotten = ours?.closedAt !== undefined && this.router.directory.get(source) === undefined;
      if (forgotten && !other.lanes.has(source)) continue;
      const theirs = other.lane(source);
      const closed = theirs.closedAt !== undefined;
      if (!theirs.idle) return false;
      if (ours === undefined ? !closed : !ours.idle || closed !== (ours.closedAt !== undefined)) return false;
      if (!closed && ours?.cursor !== theirs.cursor) return false;
    }
    return true;
  }

  private lane(source: string): ReorderBuffer {
    return this.lanes.get(source) ?? this.open(source, 0);
  }

  private open(source: string, cursor: number): ReorderBuffer {
    const { from, router, context } = this;
    // A position is exact, so the floor applies only where there is none.
    const floor = from && (cursor > 0 ? Number.NEGATIVE_INFINITY : from.floor);
    // A source from before the directory's memory is not merely cut off, and waiting will not bring it.
    const bygone = from !== undefined && from.time < router.directory.knownSince;
    const lane = new ReorderBuffer(this, source, cursor, floor, bygone ? 0 : context.timers.replayWindow);
    this.lanes.set(source, lane);
    return lane;
  }
}
