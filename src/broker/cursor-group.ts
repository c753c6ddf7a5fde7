import { type DeliveryBatch, type DeliveryTarget, projectDelivery, rowsOf } from '../consume/delivery.js';
import type { GroupCursor } from '../consume/group-cursor.js';
import type { RecordBatch } from '../log/record-batch.js';
import type { Projection } from '../match/projection.js';
import type { BrokerContext } from '../protocol/context.js';
import type { EventsMessage, Id } from '../protocol/messages.js';
import { ChangeWriter } from './change-writer.js';
import type { Caller } from './session.js';
import { sendDelivery } from './wire/delivery-message.js';

/** Writes the messages for the subscriptions of one connection to one stream that share a cursor. */
export class CursorGroup extends ChangeWriter implements DeliveryTarget {
  /** Subscriptions, pending ones included. */
  size = 0;
  hits = 0;
  /** The tick in which the last cursor was sent. */
  private cursorTick = -1;

  /**
   * @param projection What its plain subscriptions are sent of each event.
   * @param until When it ends, in milliseconds since 1970.
   */
  constructor(
    context: Pick<BrokerContext, 'counters' | 'memory'>,
    caller: Pick<Caller, 'output' | 'greeted' | 'movable' | 'work'>,
    stream: string,
    name: string,
    readonly cursor: GroupCursor,
    resumable: boolean,
    readonly projection: Projection | undefined,
    readonly until: number | undefined,
  ) {
    super(context, caller, stream, name, resumable);
  }

  get numbered(): boolean {
    return this.caller.greeted;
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
        // The key may not be among the fields, and a client needs it to tell repeats.
        if (this.projection) head.keys = rowsOf(delivery).map((row) => keyed.keys[row]);
      }
    }
    this.context.counters.delivered += delivery.count;
    this.caller.work += delivery.count;
    if (batch.radius !== undefined) this.caller.movable = false;
    const { memory } = this.context;
    if (this.projection)
      sendDelivery(output, memory, head, ...projectDelivery(this.projection, batch, delivery));
    else sendDelivery(output, memory, head, batch, delivery);
  }

  /** Its last cursor leads to the first events that are later than `until`. */
  sendEnd(subs: Id[]): void {
    const { output, greeted } = this.caller;
    this.cursorTick = -1;
    this.sendCursor();
    output.send({ op: 'end', stream: this.stream, subs, group: greeted ? this.name : undefined });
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
