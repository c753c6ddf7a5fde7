import { type DeliveryBatch, type DeliveryTarget, rowsOf } from '../consume/delivery.js';
import type { GroupCursor } from '../consume/group-cursor.js';
import type { RecordBatch } from '../log/record-batch.js';
import type { BrokerContext } from '../protocol/context.js';
import type { Change, EventsMessage, GapReason, Id } from '../protocol/messages.js';
import type { Cause, VersionedValue, ViewSink } from '../views/view.js';
import type { Caller } from './session.js';
import { sendDelivery } from './wire/delivery-message.js';
import type { SendBuffer } from './wire/send-buffer.js';

/** Subscription ids in one `gap` message. */
const GAP_IDS = 10_000;

/** Writes the messages for the subscriptions of one connection to one stream that share a cursor. */
export class CursorGroup implements DeliveryTarget, ViewSink {
  /** Subscriptions, pending ones included. */
  size = 0;
  hits = 0;
  /** The tick in which the last cursor was sent. */
  private cursorTick = -1;

  constructor(
    private readonly context: Pick<BrokerContext, 'counters' | 'memory'>,
    private readonly caller: Pick<Caller, 'output' | 'greeted' | 'movable' | 'work'>,
    readonly stream: string,
    readonly name: string,
    readonly cursor: GroupCursor,
    /** Its views' changes carry what a client needs to resume them. */
    readonly resumable: boolean,
  ) {}

  get numbered(): boolean {
    return this.caller.greeted;
  }

  get backlog(): SendBuffer {
    return this.caller.output;
  }

  deliver(source: string, batch: RecordBatch, delivery: DeliveryBatch): void {
    const { output, greeted } = this.caller;
    const head: Partial<EventsMessage> = { op: 'events', stream: this.stream };
    if (greeted) {
      const { keyed } = batch;
      if (this.name !== '') head.group = this.name;
      head.source = source;
      head.base = batch.base;
      head.publisher = batch.publisher;
      if (keyed === undefined) {
        head.first = batch.first;
        if (batch.takenFrom !== undefined) head.takenFrom = batch.takenFrom;
      } else {
        head.key = keyed.attribute;
        head.numbers = rowsOf(delivery).map((row) => keyed.numbers[row]);
      }
    }
    this.context.counters.delivered += delivery.count;
    this.caller.work += delivery.count;
    if (batch.radius !== undefined) this.caller.movable = false;
    sendDelivery(output, this.context.memory, head, batch, delivery);
  }

  change(id: Id, change: Change, key: string, value: VersionedValue, cause?: Cause): void {
    this.caller.work++;
    this.caller.output.change(this, id, change, key, value, cause);
  }

  gap(ids: readonly Id[], reason: GapReason): void {
    const { stream } = this;
    for (let first = 0; first < ids.length; first += GAP_IDS) {
      this.context.counters.gaps++;
      this.caller.output.send({ op: 'gap', stream, subs: ids.slice(first, first + GAP_IDS), reason });
    }
  }

  /** At most one in each tick, however many subscriptions are answered in it. */
  sendCursor(): void {
    const { output, greeted } = this.caller;
    const cursor = greeted && this.cursorTick !== output.ticks ? this.cursor.issue() : undefined;
    if (cursor === undefined) return;
    this.cursorTick = output.ticks;
    output.send({
      op: 'cursor',
      stream: this.stream,
      group: this.name === '' ? undefined : this.name,
      cursor,
    });
  }
}
