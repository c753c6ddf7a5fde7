import type { Axis } from '../filter/box.js';
import type { LogContext } from '../log/journal.js';
import type { Segment } from '../log/record-batch.js';
import { EVERY_STREAM, type SourceInfo } from '../log/source-info.js';
import { RangecastError } from '../protocol/errors.js';
import type { SegmentListener } from '../routing/tree-table.js';
import { LargeSnapshots } from '../views/large-snapshots.js';
import type { ViewTotals } from '../views/view.js';
import { Fanout } from './fanout.js';
import type { Services } from './services.js';

const NO_AXES: readonly Axis[] = [];

/** The streams that have subscribers on this broker. It passes each what the trees bring for it. */
export class FanoutTable implements SegmentListener {
  readonly byStream = new Map<string, Fanout>();
  /** On all connections, pending ones included. */
  subscriptions = 0;
  private readonly tracked: ViewTotals;

  constructor(
    private readonly context: LogContext,
    private readonly services: Services,
  ) {
    this.tracked = { keys: 0, cacheBytes: 0, large: new LargeSnapshots(context) };
  }

  /** The attributes that local subscriptions, or else views or fences, filter on. They are read while a frame is scanned. */
  readonly axesOf = (stream: string): readonly Axis[] => {
    const live = this.byStream.get(stream)?.live;
    if (live?.index.filters.axes.length) return live.index.filters.axes;
    if (live?.views.axes.length) return live.views.axes;
    return this.services.fences.directory.sets.get(stream)?.axes ?? NO_AXES;
  };

  /** The most keys that a new view may have now. */
  get roomForView(): number {
    const { trackedKeys, allTrackedKeys } = this.context.limits;
    return Math.min(trackedKeys, allTrackedKeys - this.tracked.keys);
  }

  /** A fan-out lasts until a tick finds it without groups. */
  open(stream: string): Fanout {
    const { context, byStream } = this;
    let fanout = byStream.get(stream);
    if (fanout !== undefined) return fanout;
    const limit = context.limits.streams;
    if (byStream.size >= limit)
      throw new RangecastError(
        'too_many',
        `This broker already has subscribers to its limit of ${limit} streams.`,
      );
    fanout = new Fanout(context, this.services, stream, this.tracked);
    byStream.set(stream, fanout);
    return fanout;
  }

  offer({ stream, id }: SourceInfo, segment: Segment, used: Uint8Array | undefined): void {
    this.byStream.get(stream)?.offer(id, segment, used);
  }

  isBehind(stream: string): boolean {
    return this.byStream.get(stream)?.reader.paused === true;
  }

  notice({ stream, id }: SourceInfo): void {
    const concerned = stream === EVERY_STREAM ? this.byStream.values() : [this.byStream.get(stream)];
    for (const fanout of concerned) fanout?.notice(id);
  }

  invalidateViews(): void {
    for (const { live } of this.byStream.values()) live.snapshots.invalidate();
  }

  tick(): void {
    for (const [stream, fanout] of this.byStream) {
      if (fanout.groups.size === 0) this.byStream.delete(stream);
      else fanout.tick();
    }
  }
}
