import type { Axis } from '../filter/box.js';
import type { Context } from '../log/context.js';
import type { Segment } from '../log/record-batch.js';
import { EVERY_STREAM, type SourceInfo } from '../log/source-info.js';
import { RangecastError } from '../protocol/errors.js';
import { Router } from '../routing/router.js';
import type { SegmentListener } from '../routing/tree-table.js';
import { ValueService } from '../store/value-service.js';
import { Fanout } from './fanout.js';

const NO_AXES: readonly Axis[] = [];

/** The streams that have subscribers on this broker, with the routing and the values that feed them. */
export class FanoutTable implements SegmentListener {
  readonly router: Router;
  readonly values: ValueService;
  /** On all connections, pending ones included. */
  subscriptions = 0;
  private readonly byStream = new Map<string, Fanout>();

  constructor(private readonly context: Context) {
    this.router = new Router(context, this);
    this.values = new ValueService(context, this.router, () => {
      for (const channel of this.byStream.values()) channel.snapshots.invalidateAll();
    });
  }

  get streams(): Iterable<string> {
    return this.byStream.keys();
  }

  /** The attributes that local subscribers filter on, which are worth reading while a frame is scanned. */
  readonly axesOf = (stream: string): readonly Axis[] =>
    this.byStream.get(stream)?.audience.index.axes ?? NO_AXES;

  /** A channel lasts until the repair loop finds it without groups. */
  open(stream: string): Fanout {
    const { context, byStream } = this;
    let channel = byStream.get(stream);
    if (channel !== undefined) return channel;
    if (byStream.size >= context.limits.streams) {
      const limit = context.limits.streams;
      throw new RangecastError(
        'too_many',
        `This broker already has subscribers to its limit of ${limit} streams.`,
      );
    }
    channel = new Fanout(context, this.router, this.values, stream);
    byStream.set(stream, channel);
    return channel;
  }

  offer({ stream, id }: SourceInfo, batch: Segment, used: Uint8Array | undefined): void {
    this.byStream.get(stream)?.offer(id, batch, used);
  }

  notice({ stream, id }: SourceInfo): void {
    const concerned = stream === EVERY_STREAM ? this.byStream.values() : [this.byStream.get(stream)];
    for (const channel of concerned) channel?.notice(id);
  }

  repair(): void {
    this.router.repair();
    this.values.repair();
    for (const [stream, channel] of this.byStream) {
      if (channel.groups.size === 0) this.byStream.delete(stream);
      else channel.repair();
    }
  }
}
