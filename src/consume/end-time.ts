import type { LogContext } from '../log/journal.js';
import type { RecordBatch } from '../log/record-batch.js';
import type { Upstream } from './source-reader.js';
import type { Positions } from './stream-reader.js';

/** How long after the time a source that began just before it may still be unknown here. */
const GOSSIP_MARGIN = 1000;

/**
 * Where a group with `until` stops in each source. An event is in time by the clock of the source that accepted it.
 * A source's times never fall, so it owes no more once one of its batches is late, or once it has been read as far
 * as it had got when its own clock was past the time.
 */
export class EndTime {
  /** For each source that has had a late batch: the sequence number before that. */
  private readonly stops = new Map<string, number>();
  /** For each source whose clock has passed the time: its last sequence number then. */
  private readonly heads = new Map<string, number>();
  private readonly asking = new Set<string>();

  /** @param time Milliseconds since 1970. */
  constructor(
    private readonly context: LogContext,
    private readonly upstream: Upstream,
    private readonly stream: string,
    private readonly time: number,
  ) {}

  /** No clock is known to have reached the time. */
  get ahead(): boolean {
    return this.stops.size === 0 && this.context.clock.wall() < this.time;
  }

  /** Whether the source's next batch is owed to a reader that has passed `position`. */
  admits(source: string, batch: RecordBatch, position: number): boolean {
    if (batch.time > this.time && !this.hasStopped(source))
      this.stops.set(source, Math.max(position, batch.base - 1));
    return !this.hasStopped(source);
  }

  hasStopped(source: string): boolean {
    return this.stops.has(source);
  }

  /** Moves a reader's positions back before the late batches that it has passed, so that a resume gets those. */
  limit(positions: Positions): Positions {
    const sources = { ...positions.sources };
    for (const [source, seq] of this.stops) {
      if (seq > 0) sources[source] = seq;
      else delete sources[source];
    }
    return { ...positions, sources, closed: positions.closed.filter((source) => !this.hasStopped(source)) };
  }

  /**
   * Whether no source owes more to a reader at these positions. It asks those that may.
   * @param forgotten Sources that the directory may not list.
   */
  isReached(reader: { positions(): Positions }, forgotten: readonly string[]): boolean {
    const { directory } = this.upstream;
    if (this.context.clock.wall() <= this.time + GOSSIP_MARGIN || !directory.synced) return false;
    const { sources, closed } = reader.positions();
    const over = new Set([...closed, ...this.stops.keys()]);
    const listed = directory.of(this.stream);
    for (const info of listed)
      if (!over.has(info.id) && directory.isLive(info)) this.askHead(info.id, sources[info.id] ?? 0);
    return [...listed.map(({ id }) => id), ...Object.keys(sources), ...forgotten].every(
      (source) => over.has(source) || (sources[source] ?? 0) >= (this.heads.get(source) ?? Infinity),
    );
  }

  /** A request for an empty range is answered with the source's last number and its time of day. */
  private askHead(source: string, position: number): void {
    if (this.heads.has(source) || this.asking.has(source)) return;
    this.asking.add(source);
    const range = { after: position, upTo: position, since: 0, wanted: undefined };
    const request = { stream: this.stream, source, ...range, failures: 0, deadline: Infinity };
    this.upstream.replay.fetch(request, (page) => {
      this.asking.delete(source);
      if (page?.wall !== undefined && page.wall > this.time) this.heads.set(source, page.head);
    });
  }
}
