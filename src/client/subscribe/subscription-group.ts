import { Signal } from '../../core/signal.js';
import { readAttribute } from '../../filter/attribute.js';
import { stringifyJson } from '../../protocol/json.js';
import type { Cursor, EventsMessage, Id } from '../../protocol/messages.js';
import type { Consumer } from './consumer.js';
import type { ClientCursor } from './cursor.js';
import { ClientCursorGroup } from './cursor-group.js';
import { cursorAt, Delivery, numberOf } from './delivery.js';
import { HighWaterMarks, NO_MARK, SeenIds } from './duplicates.js';
import type { HandledSubscription } from './subscription.js';

/** Long enough for the broker's other refusals to arrive, so that one reconnect deals with all. */
const RESTART_MS = 250;

/** Where a group starts. Without a cursor it starts live. */
export interface GroupStart {
  cursor?: ClientCursor;
  since?: number;
  highWaterMarks?: HighWaterMarks;
  seen?: SeenIds;
}

/**
 * Subscriptions that share a cursor. Their events pass through here, which is the receiving hot path. The
 * cursor covers only events that have been handed to the members, and duplicates are dropped before that.
 */
export class SubscriptionGroup extends ClientCursorGroup<HandledSubscription> {
  /** Notified when all events of a message have been handed out. */
  readonly messageEnded = new Signal();
  /** The members that have an `onCursor`. */
  readonly saving = new Set<HandledSubscription>();
  /** Until the first event or cursor: the time to start from. */
  private since: number | undefined;
  private highWaterMarks: HighWaterMarks | undefined;
  private seen: SeenIds | undefined;
  /** The event that is being handed out, and to whom. */
  private current: Delivery | undefined;
  private currentId = 0;
  /** The connection on which a resume failed. What it sends for this group is ignored, as it may skip events. */
  private failedEpoch = -1;
  /** The first and the last member of the latest resume. */
  private resumeEnds: HandledSubscription[] = [];

  constructor(consumer: Consumer, stream: string, name: string, start: GroupStart) {
    super(consumer, stream, name, start.cursor);
    this.since = start.since;
    this.highWaterMarks = start.highWaterMarks;
    this.seen = start.seen;
  }

  /** The field that tells a broker where to start. */
  get startField(): string {
    if (!this.hasCursor) return '';
    if (this.since !== undefined) return `,"since":${JSON.stringify(this.since)}`;
    return `,"cursor":${stringifyJson(this.cursor.toCursor())}`;
  }

  /** A member's cursor. While handlers run, it covers the current event only if that member has had it. */
  cursorOf(id: number): ClientCursor {
    if (!this.current) return this.cursor;
    return this.current.comesLater(id, this.currentId) ? this.current.before : this.current.after;
  }

  /** The start of a new group, for a member that leaves this one. */
  fork(): GroupStart {
    const { highWaterMarks, seen } = this;
    const cursor = this.hasCursor ? this.cursor : undefined;
    if (this.members.size === 1) return { cursor, highWaterMarks, seen };
    return { cursor, highWaterMarks: highWaterMarks?.copy(), seen: seen?.copy() };
  }

  /** Whether a member's `sub` carried the cursor or was to start the replay. */
  leadsResume(member: HandledSubscription): boolean {
    return this.resumeEnds.includes(member);
  }

  /** Gives up on this connection's resume, and tries it again on a new one. */
  restart(cause: string): void {
    const { sender } = this.consumer;
    const { epoch } = sender;
    if (this.failedEpoch === epoch) return;
    this.failedEpoch = epoch;
    sender.clock.after(RESTART_MS, () => {
      if (sender.up && sender.epoch === epoch && this.members.size > 0) this.consumer.reconnect(cause);
    });
  }

  override replaceCursor(cursor: Cursor): void {
    if (this.failedEpoch === this.consumer.sender.epoch) return;
    super.replaceCursor(cursor);
    this.since = undefined;
    for (const member of this.saving) member.advanced();
  }

  override leave(member: HandledSubscription): void {
    this.saving.delete(member);
    super.leave(member);
  }

  /** These members have reached their `until`. */
  complete(ids: readonly Id[]): void {
    if (this.failedEpoch === this.consumer.sender.epoch) return;
    for (const id of ids) this.members.get(id)?.complete();
  }

  deliver(message: EventsMessage): void {
    const { events, subs, publisher, key } = message;
    if (events.length === 0 || this.failedEpoch === this.consumer.sender.epoch) return;
    this.highWaterMarks ??= new HighWaterMarks();
    const { members, cursor, highWaterMarks } = this;
    // Numbers rise within a message, so one look-up serves all its unkeyed events.
    const unkeyed = publisher !== undefined && key === undefined;
    let mark = unkeyed ? highWaterMarks.raise('', publisher, numberOf(message, events.length - 1)) : NO_MARK;
    const scope = publisher === undefined || key === undefined ? undefined : JSON.stringify([publisher, key]);
    const overtaken: number[] = [];

    for (let i = 0; i < events.length; i++) {
      const event = events[i];
      const number = numberOf(message, i);
      if (scope !== undefined)
        mark = highWaterMarks.raise(scope, message.keys?.[i] ?? readAttribute(event, key as string), number);
      if (number <= mark) {
        if (number < mark) overtaken.push(i);
        continue;
      }
      const delivery = new Delivery(message, i, cursor);
      const ids = subs[i];
      this.current = delivery;
      for (let j = 0; j < ids.length; j++) {
        const member = members.get(ids[j]);
        if (member === undefined) continue;
        this.currentId = member.id;
        try {
          const result = member.handler(event, delivery);
          if (result !== undefined) member.returned(result);
        } catch (error) {
          this.consumer.reporter.thrown(error);
        }
      }
    }

    this.current = undefined;
    this.cursor = cursorAt(cursor, message, events.length - 1);
    this.since = undefined;
    if (publisher !== undefined) this.checkOrder(publisher, message, overtaken);
    for (const member of this.saving) member.advanced();
    this.messageEnded.notify();
  }

  protected restore(members: readonly HandledSubscription[]): void {
    this.resumeEnds = [members[0], members[members.length - 1]];
    this.replay(members, (_, first) => this.field + (first ? this.startField : ''));
  }

  /** An event that was dropped for its number is a repeat only if its very id has been here. Otherwise it is lost. */
  private checkOrder(publisher: string, message: EventsMessage, overtaken: readonly number[]): void {
    this.seen ??= new SeenIds();
    const numbers = overtaken.map((i) => numberOf(message, i));
    const unseen = numbers.length > 0 ? this.seen.unseen(publisher, numbers) : undefined;
    this.seen.add(publisher, message);
    if (!unseen) return;
    const ids = overtaken.flatMap((i, n) => (unseen.has(numbers[n]) ? message.subs[i] : []));
    this.consumer.late(this.stream, [...new Set(ids)]);
  }
}
