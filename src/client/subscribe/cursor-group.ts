/** Subscriptions that share a cursor. Their events pass through here, which is the receiving hot path. */

import { readAttribute } from '../../filter/attribute.js';
import type { Cursor, EventsMessage, Id } from '../../protocol/messages.js';
import type { EventHandler } from '../types.js';
import type { BaseSubscription, Host } from './base-subscription.js';
import type { ClientCursor } from './cursor.js';
import { Delivery, numberOf, progressAt } from './delivery.js';
import { HighWaterMarks } from './high-water-marks.js';
import { RecentNumbers } from './recent-numbers.js';

/** Long enough for the broker's other refusals to arrive, so that one reconnect deals with all. */
const RESTART_MS = 250;

export interface Member extends BaseSubscription {
  readonly handler: EventHandler;
}

/** Where a group starts. The default group starts live, so it has `progress` only as a stand-in. */
export interface Start {
  progress: ClientCursor;
  since?: number | string;
  marks?: HighWaterMarks;
}

export class ClientCursorGroup {
  readonly members = new Map<Id, Member>();
  /** The field that names the group in a `sub`. */
  readonly field: string;
  private progress: ClientCursor;
  /** Until the first event or cursor: the time to start from, as it was given. */
  private since: number | string | undefined;
  private marks: HighWaterMarks | undefined;
  private recent: RecentNumbers | undefined;
  /** The event that is being handed out, and to whom. */
  private current: Delivery | undefined;
  private currentId = 0;
  /** The connection on which a resume went wrong. What it sends for this group is not to be trusted. */
  private spoiledEpoch = -1;
  /** The members that opened and ended the latest resume. */
  private ends: Member[] = [];
  /** Tasks for the end of the message at hand. */
  private afterwards: (() => void)[] = [];

  constructor(
    private readonly host: GroupHost,
    readonly stream: string,
    readonly name: string,
    start: Start,
  ) {
    this.field = name === '' ? '' : `,"group":"${name}"`;
    this.progress = start.progress;
    this.since = start.since;
    this.marks = start.marks;
  }

  /** The field that tells a broker where to start. */
  get startField(): string {
    if (this.since !== undefined) return `,"since":${JSON.stringify(this.since)}`;
    return `,"cursor":${JSON.stringify(this.progress.toCursor())}`;
  }

  /** How far a member has been served, also while handlers are running. */
  progressOf(id: number): ClientCursor {
    if (!this.current) return this.progress;
    return this.current.comesLater(id, this.currentId) ? this.current.before : this.current.after;
  }

  /** A start for a member that goes on alone from here. */
  fork(): Start {
    return { progress: this.progress, marks: this.members.size > 1 ? this.marks?.copy() : this.marks };
  }

  leave(id: number): void {
    if (this.members.delete(id) && this.members.size === 0) this.host.forget(this);
  }

  /** Replay starts with the last member, so that one pass over the log serves them all. */
  resume(): void {
    const members = [...this.members.values()].filter((member) => member.established);
    const last = members.length - 1;
    this.ends = [members[0], members[last]];
    members.forEach((member, i) => {
      member.restore(this.field + (i === 0 ? this.startField : '') + (i < last ? ',"more":true' : ''));
    });
  }

  /** Whether a member's `sub` carried the cursor or was to start the replay. */
  leadsResume(member: Member): boolean {
    return this.ends.includes(member);
  }

  /** Gives up on this connection's resume, and tries it again on a new one. */
  restart(cause: string, progress = this.progress): void {
    const { link } = this.host;
    const { epoch } = link;
    this.progress = progress;
    if (this.spoiledEpoch === epoch) return;
    this.spoiledEpoch = epoch;
    link.clock.after(RESTART_MS, () => {
      if (link.up && link.epoch === epoch && this.members.size > 0) this.host.reconnect(cause);
    });
  }

  afterMessage(task: () => void): void {
    this.afterwards.push(task);
  }

  replaceCursor(cursor: Cursor): void {
    if (this.spoiledEpoch === this.host.link.epoch) return;
    this.progress = this.progress.replace(cursor);
    this.since = undefined;
  }

  deliver(message: EventsMessage): void {
    const { events, subs, publisher, key } = message;
    if (events.length === 0 || this.spoiledEpoch === this.host.link.epoch) return;
    const { members, progress } = this;
    this.marks ??= new HighWaterMarks();
    const { marks } = this;
    // Numbers rise within a message, so one look-up serves all its unkeyed events.
    const unkeyed = publisher !== undefined && key === undefined;
    let mark = unkeyed ? marks.raise('', publisher, numberOf(message, events.length - 1)) : -Infinity;
    const scope = publisher === undefined || key === undefined ? undefined : JSON.stringify([publisher, key]);
    const dropped: number[] = [];

    for (let i = 0; i < events.length; i++) {
      const event = events[i];
      const number = numberOf(message, i);
      if (scope !== undefined) mark = marks.raise(scope, readAttribute(event, key as string), number);
      if (number <= mark) {
        if (scope !== undefined && number < mark) dropped.push(i);
        continue;
      }
      const delivery = new Delivery(message, i, progress);
      const ids = subs[i];
      this.current = delivery;
      for (let j = 0; j < ids.length; j++) {
        const member = members.get(ids[j]);
        if (member === undefined) continue;
        this.currentId = member.id;
        try {
          member.handler(event, delivery);
        } catch (error) {
          this.host.reporter.error(error);
        }
      }
    }

    this.current = undefined;
    this.progress = progressAt(progress, message, events.length - 1);
    this.since = undefined;
    if (scope !== undefined) this.checkOrder(message, dropped);
    if (this.afterwards.length > 0) for (const task of this.afterwards.splice(0)) task();
  }

  /** A keyed event that was dropped for its number is a loss, unless it has been here before. */
  private checkOrder(
    { publisher = '', numbers = [], subs }: EventsMessage,
    dropped: readonly number[],
  ): void {
    this.recent ??= new RecentNumbers();
    const unseen = dropped.length > 0 ? this.recent.unseen(publisher, numbers) : undefined;
    this.recent.note(publisher, numbers);
    const ids = dropped.flatMap((i) => (unseen?.has(numbers[i]) ? subs[i] : []));
    if (ids.length > 0) this.host.gap(this.stream, [...new Set(ids)], 'source_unreachable');
  }
}

export interface GroupHost extends Host {
  /** A group for one subscription alone. */
  ownGroup(stream: string, start: Start): ClientCursorGroup;
  forget(group: ClientCursorGroup): void;
  /** Subscriptions that have left the broker until their reader catches up. */
  readonly parked: Set<BaseSubscription>;
}
