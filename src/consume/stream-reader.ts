import { RecentMap } from '../core/recent-map.js';
import { Signal } from '../core/signal.js';
import { isDeath } from '../log/failure-detector.js';
import type { LogContext } from '../log/journal.js';
import type { Dependency, RecordBatch, Segment } from '../log/record-batch.js';
import { isStopped, stateOf } from '../log/source-info.js';
import type { Cursor, Position } from '../protocol/messages.js';
import { type EventSink, type ReaderHost, SourceReader, type Upstream } from './source-reader.js';
import { SourceSearch } from './source-search.js';

/** A source's clock that is less slow than this is taken at its word, so that transit times do not blur `since`. */
const CLOCK_SLACK = 1000;
/** Sources that have lost their reader, whose positions are kept in case they turn up again. */
const FORGOTTEN_SOURCES = 1000;
/** Delivery gives up a turn that is spent only after this share of a step's work. */
const TURN_SHARE = 0.2;

export type Positions = Pick<Cursor, 'sources' | 'closed' | 'revisions'>;

/**
 * For each source that a reader is behind on: the last sequence number that exists, and the source's state if it
 * has stopped. A subscription that is made now is owed none of that.
 */
export type Lag = ReadonlyMap<string, { readonly seq: number; readonly stoppedIn: number | undefined }>;

/**
 * Reads all sources of a stream, and lets no batch pass before the positions that it must follow. A broker's
 * subscribers share one reader, which starts at the present. A resuming group has its own, from its cursor,
 * until it has caught up with that one.
 */
export class StreamReader implements ReaderHost {
  private readonly readers = new Map<string, SourceReader>();
  private readonly forgotten = new RecentMap<string, number>(FORGOTTEN_SOURCES);
  /** Some source has been read further. */
  private readonly progress: Signal;
  private readonly search: SourceSearch;
  /** The directory has every source that has run since the cursor was issued. */
  readonly remembered: boolean;
  readonly owedFrom: number;
  private pausedReaders = 0;

  /** Without `from`, what the trees have brought so far is not owed. */
  constructor(
    readonly context: LogContext,
    readonly upstream: Upstream,
    readonly stream: string,
    readonly sink: EventSink,
    private readonly from?: Cursor,
  ) {
    const { clock } = context;
    const { directory, trees } = upstream;
    this.progress = new Signal(clock);
    this.search = new SourceSearch(context, stream, (sources) => {
      // Their broker is dead, so there is nothing to wait for.
      for (const source of sources) if (!this.readers.has(source)) this.open(source, 0, 0);
      this.pump();
    });
    this.owedFrom = clock.now() - Math.max(0, clock.wall() - (from?.floor ?? 0) - CLOCK_SLACK);
    // A time, or a cursor from a broker that has no eras, can only be compared with the clock.
    this.remembered =
      from?.era === undefined
        ? clock.wall() - (from?.time ?? Number.POSITIVE_INFINITY) <= clock.now() - directory.knownSince
        : directory.remembers(from.era);
    for (const [source, seq] of Object.entries(from?.sources ?? {})) this.open(source, seq);
    for (const source of from?.closed ?? []) {
      const reader = this.readerOf(source);
      reader.closed = { at: clock.now(), state: from?.revisions?.[source] ?? stateOf(reader.info) };
      if (from?.era === undefined) reader.position = Math.max(reader.position, reader.info?.last ?? 0);
    }
    for (const info of directory.of(stream)) {
      const position = trees.positionOf(info.id);
      const over = from?.era !== undefined && this.remembered && directory.predatesEras(info);
      if (from === undefined) this.open(info.id, position);
      else if (over && !this.readers.has(info.id)) this.open(info.id, info.last ?? 0).close();
      else this.readerOf(info.id).expect(position);
    }
  }

  /** It has events that wait for their turn, or for memory. */
  get paused(): boolean {
    return this.pausedReaders > 0;
  }

  get heldBytes(): number {
    let bytes = 0;
    for (const reader of this.readers.values()) bytes += reader.heldBytes;
    return bytes;
  }

  get resuming(): boolean {
    return this.from !== undefined;
  }

  /** The cursor's era is unknown here, but may have begun beyond a split that is about to heal. */
  get awaitsEra(): boolean {
    const { directory, detector } = this.upstream;
    const era = this.from?.era;
    return (
      era !== undefined && directory.get(era) === undefined && (detector.recentlySplit || !directory.synced)
    );
  }

  get mayTurnUp(): boolean {
    const era = this.from?.era;
    return this.remembered || this.awaitsEra || (era !== undefined && this.upstream.directory.remembers(era));
  }

  /** Nothing while the reader has all that is known to exist. */
  get lag(): Lag | undefined {
    let lag: Map<string, { seq: number; stoppedIn: number | undefined }> | undefined;
    for (const [source, { closed, position, seen, target, info }] of this.readers) {
      const stopped = info?.stoppedAt !== undefined;
      if (closed !== undefined || (position >= target && !stopped)) continue;
      lag ??= new Map();
      lag.set(source, {
        seq: Math.max(seen, info?.last ?? 0),
        stoppedIn: stopped ? stateOf(info) : undefined,
      });
    }
    return lag;
  }

  /** Whether it is behind on no source, and has passed these positions. */
  hasRead(positions: readonly Position[]): boolean {
    const passed = ([source, seq]: Position): boolean =>
      seq === 0 || this.readers.get(source)?.hasPassed(seq, Number.POSITIVE_INFINITY) === true;
    return this.lag === undefined && positions.every(passed);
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
    this.search.tick();
    for (const [source, reader] of this.readers) {
      if (this.mayForget(reader)) {
        this.readers.delete(source);
        this.forgotten.set(source, reader.position);
      } else reader.pump();
    }
  }

  hasPassed([source, seq, old]: Dependency, waiter: SourceReader, waitingSince: number): boolean {
    if (old && !this.readers.has(source)) {
      const { clock, timers } = this.context;
      const cutOff = old === 'unknown' && this.upstream.detector.recentlySplit;
      return (!cutOff || clock.now() - waitingSince >= timers.replayWindow) && this.isOldest(waiter);
    }
    const reader = this.readerOf(source);
    if (reader === waiter) return true;
    if (reader.hasPassed(seq, waitingSince)) return !reader.lossy || this.isOldest(waiter);
    reader.expect(seq);
    this.progress.wait(waiter.pump);
    return false;
  }

  /** A broker that died out of reach may have begun sources that only the journal knows of. */
  lost(source: string): void {
    const mark = this.from?.journal ?? this.upstream.monitor?.cursorMark;
    if (mark !== undefined && isDeath(source)) this.search.start(mark);
  }

  /** A turn that is long only because the machine is busy pauses nothing, so a light load is delivered as it comes. */
  pauses(resume: () => void): boolean {
    const { scheduler, memory, limits, stateChanged } = this.context;
    const { congested } = memory;
    if (!congested && !(scheduler.spent && scheduler.work >= TURN_SHARE * limits.stepDeliveries))
      return false;
    const goOn = (): void => {
      this.pausedReaders--;
      resume();
      if (!this.paused) stateChanged.notify();
    };
    this.pausedReaders++;
    if (congested) stateChanged.wait(() => scheduler.defer(goOn));
    else scheduler.defer(goOn);
    return true;
  }

  advanced(): void {
    this.progress.notify();
  }

  /**
   * The readers' part of a cursor. A source of which nothing has been read need not be listed.
   * @param except Leaves out the sources that this other reader has read as far.
   */
  positions(except?: StreamReader): Positions {
    const positions: Positions = { sources: {}, closed: [] };
    for (const [source, { position, closed, info }] of this.readers) {
      if (position <= (except?.readers.get(source)?.position ?? -1)) continue;
      if (position > 0) positions.sources[source] = position;
      if (closed === undefined) continue;
      positions.closed.push(source);
      if (info?.last !== undefined) continue;
      positions.revisions ??= {};
      positions.revisions[source] = closed.state;
    }
    return positions;
  }

  /**
   * Whether another reader stands exactly where this one does, so that this one can take over. Segments
   * held here may predate the other's subscriptions, so nothing may be held. The other may be further
   * on in a source that both have closed, and its subscriptions must then skip the difference.
   */
  isLevelWith(other: StreamReader): boolean {
    if (other.search.pending) return false;
    for (const source of new Set([...this.readers.keys(), ...other.readers.keys()])) {
      const ours = this.readers.get(source);
      if (ours?.closed !== undefined && ours.info === undefined && !other.readers.has(source)) continue;
      const theirs = other.readerOf(source);
      theirs.reopenFor(ours?.position ?? 0);
      const closed = theirs.closed !== undefined;
      if (!theirs.idle) return false;
      if (ours === undefined ? !closed : !ours.idle || closed !== (ours.closed !== undefined)) return false;
      if (!closed && ours?.position !== theirs.position) return false;
    }
    return true;
  }

  /**
   * What a lost event had to follow is lost with it. So in a replay, a batch that follows one lets every source go
   * first that may have older events. The wait is short, since only clocks tell which those are.
   */
  private isOldest(waiter: SourceReader): boolean {
    const { clock, timers } = this.context;
    const { blocked } = waiter;
    if (!this.resuming || blocked === undefined || clock.now() - blocked.at >= timers.keyOrder) return true;
    const unread = ([source, seq]: Dependency): boolean =>
      this.readers.get(source)?.hasPassed(seq, Number.POSITIVE_INFINITY) === false;
    for (const reader of this.readers.values()) {
      if (reader === waiter || !reader.behind) continue;
      const next = reader.blocked?.batch;
      // One that waits for another source may be waiting for this batch, whatever the clocks say.
      if (next !== undefined && (next.after?.some(unread) || !precedes(next, blocked.batch))) continue;
      this.progress.wait(waiter.pump);
      return false;
    }
    return true;
  }

  /** While a broker is out of reach, sources may run on beyond the split, and cursors must keep their positions. */
  private mayForget(reader: SourceReader): boolean {
    const { closed } = reader;
    if (this.resuming || closed === undefined) return false;
    const { clock, timers } = this.context;
    const overdue = clock.now() - closed.at - timers.sourceMemory;
    if (overdue <= 0 || reader.info !== undefined) return false;
    // The far side remembers a source for a window longer if it has not heard that it stopped.
    return (
      !this.upstream.detector.incomplete || (isStopped(closed.state) && overdue > 2 * timers.replayWindow)
    );
  }

  private readerOf(source: string): SourceReader {
    return this.readers.get(source) ?? this.open(source, 0);
  }

  private open(source: string, start: number, patience = this.context.timers.replayWindow): SourceReader {
    const { from, context } = this;
    const position = Math.max(start, this.forgotten.get(source) ?? 0);
    this.forgotten.delete(source);
    // A position is exact, and with an era an unlisted source is new. Only otherwise does the time decide.
    const since = from === undefined || position > 0 || from.era !== undefined ? 0 : Math.max(0, from.floor);
    const reader = new SourceReader(this, source, position, since, context.clock.now() + patience);
    this.readers.set(source, reader);
    return reader;
  }
}

function precedes(a: RecordBatch, b: RecordBatch): boolean {
  const numbered = a.publisher === b.publisher && a.keyed === undefined && b.keyed === undefined;
  return numbered ? a.first < b.first : a.time < b.time;
}
