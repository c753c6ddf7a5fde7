import { randomId } from '../core/clock.js';
import { samePoint } from '../overlay/peer.js';
import { RangecastError } from '../protocol/errors.js';
import type { JournalMark, Position } from '../protocol/messages.js';
import type { FailureDetector } from './failure-detector.js';
import type { LogContext } from './journal.js';
import { LogSizes } from './log-sizes.js';
import type { Dependency, RecordBatch, RecordDraft } from './record-batch.js';
import type { ReplayLog } from './replay-log.js';
import { Source, type SourceSink } from './source.js';
import { MAX_SOURCES, type SourceDirectory } from './source-directory.js';
import { isSourceId, type SourceInfo } from './source-info.js';

/** Sources of one stream on one broker. Past this, publishers that have moved here share one. */
const MAX_PARTITIONS = 16;
export const KEYED_PARTITION = '(keyed)';
/** The events of stored fences. */
export const VISIT_PARTITION = '(visits)';
const SPARE_PARTITION = '(spare)';
/** A source ends when the time of day steps back by more than this, since its own times may not fall. */
const MAX_STEP_BACK = 1000;

/** The sources that this broker runs, and the memory that their logs share. */
export class SourceTable {
  private readonly sizes = new LogSizes();
  /** Ended sources stay here for as long as they can still replay. */
  private readonly byId = new Map<string, Source>();
  private readonly visitSources = new Set<string>();
  private readonly byStream = new Map<string, Map<string, Source>>();

  constructor(
    private readonly context: LogContext,
    private readonly directory: SourceDirectory,
    /** Tells the mesh of a new source, and starts its tree. */
    private readonly announce: (info: SourceInfo) => SourceSink,
    private readonly detector: Pick<FailureDetector, 'alone'>,
    private readonly journalMark: () => JournalMark | undefined,
  ) {
    let { point } = context.mesh.self;
    context.mesh.onChange(() => {
      const moved = !samePoint(context.mesh.self.point, point);
      point = context.mesh.self.point;
      if (moved) for (const source of this.byId.values()) directory.reassert(source.info);
    });
  }

  get size(): number {
    return this.byId.size;
  }

  get logBytes(): number {
    return this.context.memory.used.logs;
  }

  get streams(): Iterable<string> {
    return this.byStream.keys();
  }

  get(id: string): Source | undefined {
    return this.byId.get(id);
  }

  /**
   * The open source for a stream, begun if need be. Events that may have to wait for another
   * source's go in a partition named by that source's id, so that they hold up nobody else's.
   */
  open(stream: string, partition: string): Source {
    const partitions = this.byStream.get(stream) ?? new Map<string, Source>();
    const open = partitions.get(partition);
    if (open !== undefined) return open;
    if (partitions.size >= MAX_PARTITIONS && isSourceId(partition)) return this.open(stream, SPARE_PARTITION);
    const { clock, random, mesh, limits } = this.context;
    if (partitions.size === 0 && this.byStream.size >= limits.streams) {
      throw new RangecastError(
        'too_many',
        `This broker already publishes its limit of ${limits.streams} streams.`,
      );
    }
    if (this.directory.size >= MAX_SOURCES) {
      throw new RangecastError('too_many', `The mesh already has its limit of ${MAX_SOURCES} sources.`);
    }
    const info: SourceInfo = {
      id: randomId(random),
      stream,
      origin: mesh.self,
      revision: 0,
      heardAt: clock.now(),
      stoppedAt: undefined,
      last: undefined,
      journal: this.journalMark(),
    };
    const source = new Source(this.context, info, partition, this.announce(info), this.detector);
    this.byId.set(source.id, source);
    if (partition === VISIT_PARTITION) this.visitSources.add(source.id);
    this.byStream.set(stream, partitions.set(partition, source));
    return source;
  }

  /** What makes new events follow an earlier one, if anyone can still be owed that. */
  dependency([source, seq]: Position, recent = true): Dependency | undefined {
    if (recent && this.directory.get(source) !== undefined) return [source, seq];
    return this.context.journal !== undefined && isSourceId(source) ? [source, seq, true] : undefined;
  }

  /** Appends to a source, and keeps the logs within their budget by cutting the longest. */
  append(source: Source, draft: RecordDraft): RecordBatch {
    const before = source.log.bytes;
    const batch = source.append(draft);
    if (source.log.bytes !== before) this.resized(source.log, before);
    this.trim();
    return batch;
  }

  /**
   * Runs a task once the journal has all that these sources have accepted so far, and all that fences have published.
   * Other brokers' sources are skipped.
   */
  whenStored(ids: Iterable<string>, task: () => void): void {
    const waits = this.context.journal
      ? [...new Set([...ids, ...this.visitSources])].flatMap((id) => this.byId.get(id)?.stored ?? [])
      : [];
    if (waits.length === 0) task();
    else
      Promise.all(waits).then(
        () => this.context.clock.soon(task),
        () => {},
      );
  }

  /** How far this broker's sources of a stream's keyed events have got. */
  keyedPositions(stream: string): Position[] {
    const source = this.byStream.get(stream)?.get(KEYED_PARTITION);
    return source === undefined ? [] : [[source.id, source.position]];
  }

  endAll(): void {
    for (const source of this.byId.values()) this.end(source);
  }

  tick(): void {
    // Twice the window, so that an outage of a whole window leaves time to notice and to replay.
    const expiry = this.context.clock.now() - 2 * this.context.timers.replayWindow;
    const wall = this.context.clock.wall();
    for (const source of this.byId.values()) {
      if (source.time > wall + MAX_STEP_BACK) this.end(source);
      if (!source.ended) source.beat();
      while (source.log.oldestTime < expiry) this.dropOldest(source.log);
      if (source.activeAt >= expiry || source.stored !== undefined) continue;
      this.end(source);
      this.byId.delete(source.id);
      this.visitSources.delete(source.id);
    }
    this.trim();
  }

  /** Logs give way to what cannot be dropped, and have what the caches leave. */
  private trim(): void {
    const { limits, memory } = this.context;
    const room = Math.max(memory.droppableLimit - memory.used.caches, memory.droppableLimit / 3);
    while (memory.used.logs > Math.min(limits.logBytes, room))
      this.dropOldest(this.sizes.longest as ReplayLog);
  }

  private dropOldest(log: ReplayLog): void {
    const before = log.bytes;
    log.dropOldest();
    this.resized(log, before);
  }

  private resized(log: ReplayLog, before: number): void {
    this.context.memory.add('logs', log.bytes - before);
    this.sizes.update(log, before);
  }

  private end(source: Source): void {
    if (source.ended) return;
    const { info, position } = source;
    source.beat(true);
    this.directory.stop(info, position);
    const partitions = this.byStream.get(info.stream);
    partitions?.delete(source.partition);
    if (partitions?.size === 0) this.byStream.delete(info.stream);
  }
}
