/** All of a client's subscriptions and live views: opens them, routes messages to them, resumes them. */

import { Deferred } from '../../core/deferred.js';
import type { FilterInput } from '../../filter/parse.js';
import { parseInstant } from '../../filter/time.js';
import { RangecastError } from '../../protocol/errors.js';
import type { CursorMessage, EventsMessage, GapReason, Id } from '../../protocol/messages.js';
import { checkAmount, checkStream, filterJson } from '../arguments.js';
import type { FrameSender } from '../connection/frame-sender.js';
import type { Reporter } from '../reporter.js';
import type { EventHandler, LiveView, SubscribeOptions, Subscription, TrackOptions } from '../types.js';
import type { BaseSubscription } from './base-subscription.js';
import { ClientCursor } from './cursor.js';
import { ClientCursorGroup, type GroupHost, type Start } from './cursor-group.js';
import { IteratedSubscription } from './iterated-subscription.js';
import { TrackedView } from './live-view.js';
import { HandledSubscription } from './subscription.js';

export class Consumer implements GroupHost {
  readonly interests = new Map<Id, BaseSubscription>();
  readonly parked = new Set<BaseSubscription>();
  /** Default groups by stream, and the others by name, which is unique across streams. */
  private readonly defaultGroups = new Map<string, ClientCursorGroup>();
  private readonly namedGroups = new Map<string, ClientCursorGroup>();
  private readonly leaving = new Map<Id, Deferred>();

  constructor(
    readonly link: FrameSender,
    readonly reporter: Reporter,
    readonly reconnect: (cause: string) => void,
  ) {}

  subscribe(
    stream: string,
    filter: FilterInput,
    handler: EventHandler | undefined,
    options: SubscribeOptions,
  ): Promise<Subscription> {
    const json = this.checked(stream, filter);
    checkAmount('buffer', options.buffer);
    const start = startOf(stream, options);
    const group = start ? this.ownGroup(stream, start) : this.defaultGroup(stream);
    const subscription = handler
      ? new HandledSubscription(this, group, handler, options)
      : new IteratedSubscription(this, group, options);
    return subscription.request(json).then(() => subscription);
  }

  track(stream: string, filter: FilterInput, options: TrackOptions): Promise<LiveView> {
    const json = this.checked(stream, filter);
    const view = new TrackedView(this, stream, options);
    return view.request(json).then(() => view);
  }

  ownGroup(stream: string, start: Start): ClientCursorGroup {
    const group = new ClientCursorGroup(this, stream, `g${this.link.nextId()}`, start);
    this.namedGroups.set(group.name, group);
    return group;
  }

  forget(group: ClientCursorGroup): void {
    if (group.name === '') this.defaultGroups.delete(group.stream);
    else this.namedGroups.delete(group.name);
  }

  unsubscribe(id: number): Promise<void> {
    if (!this.link.up) return Promise.resolve();
    const done = new Deferred();
    this.leaving.set(id, done);
    this.link.send(`{"op":"unsub","id":${id}}`);
    return done.promise;
  }

  /** What the broker had confirmed goes first, so that each group's cursor is what creates the group. */
  resume(): void {
    for (const group of this.defaultGroups.values()) group.resume();
    for (const group of this.namedGroups.values()) group.resume();
    for (const interest of this.interests.values()) {
      if (interest instanceof TrackedView) interest.resume();
      interest.advance();
    }
  }

  /** Takes back what a lost connection did not answer. */
  recall(): void {
    for (const interest of this.interests.values()) interest.recall();
    for (const done of this.leaving.values()) done.resolve();
    this.leaving.clear();
  }

  endAll(cause: RangecastError, failed: boolean): void {
    for (const interest of [...this.interests.values(), ...this.parked]) interest.end(cause, failed);
    this.recall();
  }

  answer(id: Id, error?: RangecastError): void {
    this.interests.get(id)?.answer(error);
    this.leaving.get(id)?.resolve();
    this.leaving.delete(id);
  }

  events(message: EventsMessage): void {
    const { events, subs, changes, keys } = message;
    if (!changes || !keys) {
      this.groupOf(message)?.deliver(message);
      return;
    }
    const touched = new Set<TrackedView>();
    for (let i = 0; i < events.length; i++) {
      for (const id of subs[i]) {
        const view = this.interests.get(id);
        if (!(view instanceof TrackedView)) continue;
        view.apply(changes[i], events[i], keys[i]);
        touched.add(view);
      }
    }
    for (const view of touched) view.notify();
  }

  cursor(message: CursorMessage): void {
    this.groupOf(message)?.replaceCursor(message.cursor);
  }

  /** The client's own `onGap` hears of a gap once, however many subscriptions it concerns. */
  gap(stream: string, ids: readonly Id[], reason: GapReason): void {
    const gap = { stream, reason };
    let unheard = false;
    for (const id of ids) {
      const interest = this.interests.get(id);
      if (!interest) continue;
      if (interest instanceof TrackedView) interest.repair(reason);
      if (interest.onGap) this.reporter.guard(() => interest.onGap?.(gap));
      else unheard = true;
    }
    if (unheard) this.reporter.gap(gap);
  }

  /** Refuses before anything is registered. */
  private checked(stream: string, filter: FilterInput): string {
    checkStream(stream);
    const json = filterJson(filter);
    this.link.checkSize(json);
    return json;
  }

  private defaultGroup(stream: string): ClientCursorGroup {
    let group = this.defaultGroups.get(stream);
    if (!group) {
      group = new ClientCursorGroup(this, stream, '', {
        progress: ClientCursor.since(Math.floor(this.link.clock.now())),
      });
      this.defaultGroups.set(stream, group);
    }
    return group;
  }

  private groupOf({ stream, group }: EventsMessage | CursorMessage): ClientCursorGroup | undefined {
    return group ? this.namedGroups.get(group) : this.defaultGroups.get(stream);
  }
}

function startOf(stream: string, { cursor, since }: SubscribeOptions): Start | undefined {
  if (cursor !== undefined && since !== undefined) {
    throw new RangecastError('bad_cursor', 'Give either "cursor" or "since", not both.');
  }
  if (cursor !== undefined) return { progress: ClientCursor.parse(cursor, stream) };
  if (since === undefined) return undefined;
  const time =
    typeof since === 'string' ? parseInstant(since) : since instanceof Date ? since.getTime() : since;
  if (!Number.isFinite(time)) {
    throw new RangecastError('bad_cursor', '"since" must be a Date, milliseconds since 1970, or ISO 8601.');
  }
  return { progress: ClientCursor.since(time), since: time };
}
