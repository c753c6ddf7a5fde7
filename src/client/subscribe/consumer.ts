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
import { ClientCursorGroup, type GroupStart } from './cursor-group.js';
import { IteratedSubscription } from './iterated-subscription.js';
import { TrackedView } from './live-view.js';
import { HandledSubscription } from './subscription.js';

export class Consumer {
  /** Those that the broker holds or is about to, by id. */
  readonly subscriptions = new Map<Id, BaseSubscription>();
  /** Those that have left the broker until their reader catches up. */
  readonly paused = new Set<BaseSubscription>();
  /** Default groups by stream, and the others by name, which is unique across streams. */
  private readonly defaultGroups = new Map<string, ClientCursorGroup>();
  private readonly namedGroups = new Map<string, ClientCursorGroup>();
  private readonly unsubscribing = new Map<Id, Deferred>();

  constructor(
    readonly sender: FrameSender,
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

  /** A group for one subscription alone. */
  ownGroup(stream: string, start: GroupStart): ClientCursorGroup {
    const group = new ClientCursorGroup(this, stream, `g${this.sender.nextId()}`, start);
    this.namedGroups.set(group.name, group);
    return group;
  }

  forget(group: ClientCursorGroup): void {
    if (group.name === '') this.defaultGroups.delete(group.stream);
    else this.namedGroups.delete(group.name);
  }

  /** Resolves when the broker has let go of the id. */
  unsubscribe(id: number): Promise<void> {
    if (!this.sender.up) return Promise.resolve();
    const done = new Deferred();
    this.unsubscribing.set(id, done);
    this.sender.send(`{"op":"unsub","id":${id}}`);
    return done.promise;
  }

  /** What the broker had confirmed goes first, so that each group's cursor is what creates the group. */
  resume(): void {
    for (const group of this.defaultGroups.values()) group.resume();
    for (const group of this.namedGroups.values()) group.resume();
    for (const subscription of this.subscriptions.values()) {
      if (subscription instanceof TrackedView) subscription.resume();
      subscription.advance();
    }
  }

  /** After a lost connection: queues unanswered requests again. Its `unsub`s need no answer any more. */
  requeue(): void {
    for (const subscription of this.subscriptions.values()) subscription.requeue();
    for (const done of this.unsubscribing.values()) done.resolve();
    this.unsubscribing.clear();
  }

  endAll(cause: RangecastError, failed: boolean): void {
    for (const subscription of [...this.subscriptions.values(), ...this.paused])
      subscription.end(cause, failed);
    this.requeue();
  }

  answer(id: Id, error?: RangecastError): void {
    this.subscriptions.get(id)?.answer(error);
    this.unsubscribing.get(id)?.resolve();
    this.unsubscribing.delete(id);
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
        const view = this.subscriptions.get(id);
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

  /** The client's own `onGap` is called once for a gap, however many subscriptions it concerns. */
  gap(stream: string, ids: readonly Id[], reason: GapReason): void {
    const gap = { stream, reason };
    let unhandled = false;
    for (const id of ids) {
      const subscription = this.subscriptions.get(id);
      if (!subscription) continue;
      if (subscription instanceof TrackedView) subscription.resync(reason);
      if (subscription.onGap) this.reporter.guard(() => subscription.onGap?.(gap));
      else unhandled = true;
    }
    if (unhandled) this.reporter.gap(gap);
  }

  /** The filter as JSON. Throws before anything is registered. */
  private checked(stream: string, filter: FilterInput): string {
    checkStream(stream);
    const json = filterJson(filter);
    this.sender.checkSize(json);
    return json;
  }

  private defaultGroup(stream: string): ClientCursorGroup {
    let group = this.defaultGroups.get(stream);
    if (!group) {
      group = new ClientCursorGroup(this, stream, '', {
        cursor: ClientCursor.since(Math.floor(this.sender.clock.now())),
      });
      this.defaultGroups.set(stream, group);
    }
    return group;
  }

  private groupOf({ stream, group }: EventsMessage | CursorMessage): ClientCursorGroup | undefined {
    return group ? this.namedGroups.get(group) : this.defaultGroups.get(stream);
  }
}

function startOf(stream: string, { cursor, since }: SubscribeOptions): GroupStart | undefined {
  if (cursor !== undefined && since !== undefined) {
    throw new RangecastError('bad_cursor', 'Give either "cursor" or "since", not both.');
  }
  if (cursor !== undefined) return { cursor: ClientCursor.parse(cursor, stream) };
  if (since === undefined) return undefined;
  const time =
    typeof since === 'string' ? parseInstant(since) : since instanceof Date ? since.getTime() : since;
  if (!Number.isFinite(time)) {
    throw new RangecastError('bad_cursor', '"since" must be a Date, milliseconds since 1970, or ISO 8601.');
  }
  return { cursor: ClientCursor.since(time), since: time };
}
