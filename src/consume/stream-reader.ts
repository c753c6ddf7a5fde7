import { Signal } from '../core/signal.js';
import type { LogContext } from '../log/journal.js';
import type { Dependency, Segment } from '../log/record-batch.js';
import type { Cursor } from '../protocol/messages.js';
import { type EventSink, type ReaderHost, SourceReader, type Upstream } from './source-reader.js';

export type Positions = Pick<Cursor, 'sources' | 'closed'>;

/**
 * Reads all sources of a stream, and lets no batch pass before the positions that it must follow. A broker's
 * subscribers share one reader, which starts at the present. A resuming group has its own, from its cursor,
 * until it has caught up with that one.
 */
export class StreamReader implements ReaderHost {
  private readonly readers = new Map<string, SourceReader>();
  /** Some source has been read further. */
  private readonly progress: Signal;

  /** Without `from`, what the trees have brought so far is not owed. */
  constructor(
    readonly context: LogContext,
    readonly upstream: Upstream,
    readonly stream: string,
    readonly sink: EventSink,
    private readonly from?: Cursor,
  ) {
    this.progress = new Signal(context.clock);
    for (const [source, seq] of Object.entries(from?.sources ?? {})) this.open(source, seq);
    for (const source of from?.closed ?? []) this.readerOf(source).closedAt = from?.time;
    for (const { id } of upstream.directory.of(stream)) {
      const position = upstream.trees.positionOf(id);
      if (from === undefined) this.open(id, position);
      else this.readerOf(id).expect(position);
    }
  }

  get resuming(): boolean {
    return this.from !== undefined;
  }

  offer(source: string, segment: Segment, used: Uint8Array | undefined): void {
    this.readerOf(source).offer(segment, used);
  }

  /** A source has appeared, stopped or come back. */
  notice(source: string): void {
    this.readerOf(source).pump();
  }

  /** Adds sources that the directory may not know. All are in place before any event can wait for one. */
  include(sources: readonly string[]): void {
    for (const source of sources) this.readerOf(source);
    this.pump();
  }

  /** Retries, polls silent sources, and forgets those that no cursor needs to list any more. */
  pump(): void {
    const { clock, timers } = this.context;
    const horizon = clock.now() - timers.sourceMemory;
    for (const [source, reader] of this.readers) {
      const forgotten = reader.closedAt !== undefined && reader.closedAt < horizon;
      if (forgotten && !this.resuming && !this.upstream.directory.get(source)) this.readers.delete(source);
      else reader.pump();
    }
  }

  hasPassed([source, seq, old]: Dependency, waiter: SourceReader, waitingSince: number): boolean {
    if (old && !this.readers.has(source)) return true;
    const reader = this.readerOf(source);
    if (reader === waiter || reader.hasPassed(seq, waitingSince)) return true;
    reader.expect(seq);
    this.progress.wait(waiter.pump);
    return false;
  }

  advanced(): void {
    this.progress.notify();
  }

  /** The readers' part of a cursor. A source of which nothing has been read is left to the cursor's floor. */
  positions(except?: StreamReader): Positions {
    const sources: Record<string, number> = {};
    const closed: string[] = [];
    for (const [source, reader] of this.readers) {
      if (except?.readers.has(source)) continue;
      if (reader.position > 0) sources[source] = reader.position;
      if (reader.closedAt !== undefined) closed.push(source);
    }
    return { sources, closed };
  }

  /**
   * Whether another reader stands exactly where this one does, so that this one can take over. Segments
   * held here may predate the other's subscriptions, so nothing may be held.
   */
  isLevelWith(other: StreamReader): boolean {
    for (const source of new Set([...this.readers.keys(), ...other.readers.keys()])) {
      const ours = this.readers.get(source);
      const forgotten = ours?.closedAt !== undefined && this.upstream.directory.get(source) === undefined;
      if (forgotten && !other.readers.has(source)) continue;
      const theirs = other.readerOf(source);
      const closed = theirs.closedAt !== undefined;
      if (!theirs.idle) return false;
      if (ours === undefined ? !closed : !ours.idle || closed !== (ours.closedAt !== undefined)) return false;
      if (!closed && ours?.position !== theirs.position) return false;
    }
    return true;
  }

  private readerOf(source: string): SourceReader {
    return this.readers.get(source) ?? this.open(source, 0);
  }

  private open(source: string, position: number): SourceReader {
    const { from, upstream, context } = this;
    // A position is exact, so the floor applies only where there is none.
    const floor = from && (position > 0 ? Number.NEGATIVE_INFINITY : from.floor);
    // A source from before the directory's memory is not merely cut off, and waiting will not bring it.
    const forgotten = from !== undefined && from.time < upstream.directory.knownSince;
    const deadline = context.clock.now() + (forgotten ? 0 : context.timers.replayWindow);
    const reader = new SourceReader(this, source, position, floor, deadline);
    this.readers.set(source, reader);
    return reader;
  }
}
