import { encodeCborDelivery } from '../broker/wire/encode.js';
import { writeJsonDelivery } from '../broker/wire/json-delivery.js';
import type { SendBuffer } from '../broker/wire/send-buffer.js';
import type { Context } from '../log/context.js';
import type { RecordBatch } from '../log/record-batch.js';
import type { Change, Cursor, EventsMessage, GapReason, Id } from '../protocol/messages.js';
import type { VersionedValue, ViewSink } from '../views/view.js';
import { type DeliveryBatch, rowsOf } from './delivery.js';
import type { Positions, StreamReader } from './stream-reader.js';

/** Brokers' clocks may differ by this much without a resume missing a source that it has not met. */
const CLOCK_MARGIN = 2000;
const GAP_IDS = 10_000;

/** The connection of a group. */
export interface Recipient {
  readonly outbox: SendBuffer;
  /** It has said `hello`, and so gets event ids and cursors. */
  readonly greeted: boolean;
}

/** The subscriptions of one connection to one stream that share a cursor, and the messages to them. */
export class CursorGroup implements ViewSink {
  /** Subscriptions, pending ones included. */
  size = 0;
  /** Belongs to the audience that is dealing out a run: a count of hits, then a place among them. */
  dealt = 0;
  /** What gives the cursor until a resuming group has caught up. */
  replay: { readonly cursor: Cursor } | undefined;
  /** Set when the first subscription becomes active. */
  floor: number | undefined;
  private cursorFrame = -1;
  /** Finished sources that only this group's replay has met, and when that was. */
  private history: { positions: Positions; at: number } | undefined;

  constructor(
    private readonly context: Context,
    private readonly recipient: Recipient,
    private readonly live: StreamReader,
    readonly name: string,
  ) {}

  get stream(): string {
    return this.live.stream;
  }

  get outbox(): SendBuffer {
    return this.recipient.outbox;
  }

  begin(now: number): void {
    this.floor ??= now - CLOCK_MARGIN;
  }

  get pending(): number {
    return this.outbox.pending;
  }

  /** Keeps them in the cursor until its floor has passed them, or the next resume would read them again. */
  remember(positions: Positions | undefined): void {
    if (positions?.closed.length) this.history = { positions, at: this.context.clock.now() };
  }

  sendParcel(source: string, run: RecordBatch, parcel: DeliveryBatch): void {
    const { outbox, greeted } = this.recipient;
    const head: Partial<EventsMessage> = { op: 'events', stream: this.stream };
    if (greeted) {
      const { keyed } = run;
      if (this.name !== '') head.group = this.name;
      head.source = source;
      head.base = run.base;
      head.publisher = run.publisher;
      if (keyed === undefined) head.first = run.first;
      else {
        head.key = keyed.attribute;
        head.numbers = rowsOf(parcel).map((row) => keyed.numbers[row]);
      }
    }
    this.context.counters.delivered += parcel.count;
    if (outbox.format === 'cbor')
      outbox.compose((frame) => frame.append(encodeCborDelivery(head, run, parcel, greeted)));
    else outbox.compose((frame) => writeJsonDelivery(frame, JSON.stringify(head), run, parcel, greeted));
  }

  sendGap(ids: readonly Id[], reason: GapReason): void {
    const { stream } = this;
    for (let first = 0; first < ids.length; first += GAP_IDS) {
      this.context.counters.gaps++;
      this.outbox.send({ op: 'gap', stream, subs: ids.slice(first, first + GAP_IDS), reason });
    }
  }

  /** At most one for each frame, however many subscriptions are answered in it. */
  sendCursor(): void {
    const { floor, outbox, name } = this;
    if (!this.recipient.greeted || floor === undefined || this.cursorFrame === outbox.frames) return;
    this.cursorFrame = outbox.frames;
    const cursor = this.replay?.cursor ?? this.liveCursor(floor);
    outbox.send({ op: 'cursor', stream: this.stream, group: name === '' ? undefined : name, cursor });
  }

  change(id: Id, change: Change, key: string, seen: VersionedValue): void {
    this.outbox.change(this.stream, id, change, key, seen);
  }

  doubt(id: Id, reason: GapReason): void {
    this.sendGap([id], reason);
  }

  private liveCursor(floor: number): Cursor {
    const { clock, timers } = this.context;
    const time = Math.floor(clock.now());
    // Sources that stopped long ago leave the cursor, so the floor must have passed them by then.
    const horizon = time - timers.sourceMemory * 0.9;
    const { sources, closed } = this.live.positions();
    if (this.history !== undefined && this.history.at < horizon - CLOCK_MARGIN) this.history = undefined;
    const past = this.history?.positions;
    return {
      v: 1,
      time,
      floor: Math.floor(Math.max(floor, horizon)),
      sources: { ...past?.sources, ...sources },
      closed: [...new Set([...(past?.closed ?? []), ...closed])],
    };
  }
}
