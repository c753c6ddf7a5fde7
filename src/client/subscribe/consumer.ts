/** All of a client's subscriptions and live views: opens them, routes messages to them, resumes them. */

import { Deferred } from '../../core/deferred.js';
import type { FilterInput } from '../../filter/parse.js';
import { RangecastError } from '../../protocol/errors.js';
import type { CursorMessage, EndMessage, EventsMessage, GapReason, Id } from '../../protocol/messages.js';
import { checkAmount, checkStream, filterJson, membersJson, timeOf } from '../arguments.js';
import type { FrameSender } from '../connection/frame-sender.js';
import type { Reporter } from '../reporter.js';
import type { EventHandler, LiveView, SubscribeOptions, Subscription, TrackOptions } from '../types.js';
import type { BaseSubscription } from './base-subscription.js';
import { ClientCursor } from './cursor.js';
import type { ClientCursorGroup } from './cursor-group.js';
import { IteratedSubscription } from './iterated-subscription.js';
import { TrackedView } from './live-view.js';
import { SnapshotViewGroup } from './snapshot-view-group.js';
import { constantFields, HandledSubscription } from './subscription.js';
import { type GroupStart, SubscriptionGroup } from './subscription-group.js';
import { ViewGroup } from './view-group.js';

export class Consumer {
  /** Those that the broker holds or is about to, by id. */
  readonly subscriptions = new Map<Id, BaseSubscription>();
  /** Those that have left the broker until their reader catches up. */
  readonly paused = new Set<BaseSubscription>();
  /** Default groups by stream, and the others by name, which is unique across streams. */
  private readonly defaultGroups = new Map<string, SubscriptionGroup>();
  private readonly namedGroups = new Map<string, SubscriptionGroup>();
  /** By stream. */
  private readonly viewGroups = new Map<string, ViewGroup>();
  private readonly snapshotGroups = new Map<string, ViewGroup>();
  /** The subscriptions that a broker has sent a gap in this tick. */
  private readonly warned = new Set<Id>();
  private readonly unsubscribing = new Map<Id, Deferred>();

  constructor(
    readonly sender: FrameSender,
    readonly reporter: Reporter,
    readonly reconnect: (cause: string) => void,
  ) {}

  /** Whether a new connection could take up every subscription and view without a gap. */
  get resumable(): boolean {
    return this.groups().every((group) => group.resumable);
  }

  subscribe(
    stream: string,
    filter: FilterInput,
    handler: EventHandler | undefined,
    options: SubscribeOptions,
  ): Promise<Subscription> {
    const json = this.checked(stream, filter);
    checkAmount('buffer', options.buffer);
    const start = startOf(stream, options);
    if (options.until !== undefined && !start)
      throw new RangecastError('bad_message', 'The option "until" needs "since" or "cursor".');
    // Only for its checks, which must come before a group is registered.
    constantFields(options);
    const group = start || options.fields ? this.ownGroup(stream, start ?? {}) : this.defaultGroup(stream);
    const subscription = handler
      ? new HandledSubscription(this, group, handler, options)
      : new IteratedSubscription(this, group, options);
    return subscription.request(json).then(() => subscription);
  }

  track(stream: string, filter: FilterInput, options: TrackOptions): Promise<LiveView> {
    const json = this.checked(stream, filter);
    const { margin, conflate, fields, aggregate } = options;
    checkAmount('conflate', conflate);
    const [members, cells] = [membersJson({ margin, conflate, fields }), membersJson({ aggregate })];
    this.sender.checkFilterSize(json + cells + members);
    const group = this.viewGroup(stream, conflate === undefined && aggregate === undefined);
    const view = new TrackedView(this, group, members, options);
    return view.request(json + cells).then(() => view);
  }

  /** A group for one subscription alone. */
  ownGroup(stream: string, start: GroupStart): SubscriptionGroup {
    const group = new SubscriptionGroup(this, stream, `g${this.sender.nextId()}`, start);
    this.namedGroups.set(group.name, group);
    return group;
  }

  forget(group: ClientCursorGroup): void {
    if (group instanceof SnapshotViewGroup) this.snapshotGroups.delete(group.stream);
    else if (group instanceof ViewGroup) this.viewGroups.delete(group.stream);
    else if (group.name === '') this.defaultGroups.delete(group.stream);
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
    for (const group of this.groups()) group.resume();
    for (const subscription of this.subscriptions.values()) subscription.advance();
  }

  /** Views of a client that could not keep up skip to the present. A replay would leave it further behind. */
  disconnected(cause: string): void {
    for (const group of this.viewGroups.values()) {
      group.disconnected();
      if (cause === 'slow_consumer') group.dropCursor();
    }
    this.requeue();
  }

  endAll(cause: RangecastError, failed: boolean): void {
    for (const subscription of [...this.subscriptions.values(), ...this.paused])
      subscription.end(cause, failed);
    this.requeue();
  }

  answer(id: Id, error?: RangecastError, resumed?: boolean): void {
    this.subscriptions.get(id)?.answer(error, resumed);
    this.unsubscribing.get(id)?.resolve();
    this.unsubscribing.delete(id);
  }

  events(message: EventsMessage): void {
    if (!message.changes) this.groupOf(message)?.deliver(message);
    else {
      this.viewGroups.get(message.stream)?.deliver(message);
      if (message.group === undefined) this.snapshotGroups.get(message.stream)?.deliver(message);
    }
  }

  cursor(message: CursorMessage): void {
    const views = this.viewGroups.get(message.stream);
    const group = views && views.name === message.group ? views : this.groupOf(message);
    group?.replaceCursor(message.cursor);
  }

  end(message: EndMessage): void {
    this.groupOf(message)?.complete(message.subs);
  }

  /** A gap on this connection, after which views must ask for the differences. */
  gap(stream: string, ids: readonly Id[], reason: GapReason): void {
    for (const id of ids) {
      const view = this.subscriptions.get(id);
      if (view instanceof TrackedView) view.resync(reason);
    }
    this.reportGap(stream, ids, reason);
    if (this.warned.size === 0) this.sender.clock.soon(() => this.warned.clear());
    for (const id of ids) this.warned.add(id);
  }

  /** These subscriptions have had an event dropped as late. The broker may have sent a gap ahead of it. */
  late(stream: string, ids: readonly Id[]): void {
    const unwarned = ids.filter((id) => !this.warned.has(id));
    if (unwarned.length > 0) this.reportGap(stream, unwarned, 'source_unreachable');
  }

  /** The client's own `onGap` is called once for a gap, however many subscriptions it concerns. */
  reportGap(stream: string, ids: readonly Id[], reason: GapReason): void {
    const gap = { stream, reason };
    let unhandled = false;
    for (const id of ids) {
      const subscription = this.subscriptions.get(id);
      if (!subscription) continue;
      if (subscription.onGap) this.reporter.guard(() => subscription.onGap?.(gap));
      else unhandled = true;
    }
    if (unhandled) this.reporter.gap(gap);
  }

  private groups(): (SubscriptionGroup | ViewGroup)[] {
    return [
      ...this.defaultGroups.values(),
      ...this.namedGroups.values(),
      ...this.viewGroups.values(),
      ...this.snapshotGroups.values(),
    ];
  }

  /** Queues unanswered requests again. A lost connection's `unsub`s need no answer any more. */
  private requeue(): void {
    for (const subscription of this.subscriptions.values()) subscription.requeue();
    for (const done of this.unsubscribing.values()) done.resolve();
    this.unsubscribing.clear();
  }

  /** The filter as JSON. Throws before anything is registered. */
  private checked(stream: string, filter: FilterInput): string {
    checkStream(stream);
    const json = filterJson(filter);
    this.sender.checkFilterSize(json);
    return json;
  }

  private defaultGroup(stream: string): SubscriptionGroup {
    const group = this.defaultGroups.get(stream) ?? new SubscriptionGroup(this, stream, '', {});
    this.defaultGroups.set(stream, group);
    return group;
  }

  private viewGroup(stream: string, resumes: boolean): ViewGroup {
    const [groups, Group] = resumes ? [this.viewGroups, ViewGroup] : [this.snapshotGroups, SnapshotViewGroup];
    const group = groups.get(stream) ?? new Group(this, stream, `g${this.sender.nextId()}`, undefined);
    groups.set(stream, group);
    return group;
  }

  private groupOf({
    stream,
    group,
  }: EventsMessage | CursorMessage | EndMessage): SubscriptionGroup | undefined {
    return group ? this.namedGroups.get(group) : this.defaultGroups.get(stream);
  }
}

function startOf(stream: string, { cursor, since }: SubscribeOptions): GroupStart | undefined {
  if (cursor !== undefined && since !== undefined) {
    throw new RangecastError('bad_cursor', 'Give either "cursor" or "since", not both.');
  }
  if (cursor !== undefined) return { cursor: ClientCursor.parse(cursor, stream) };
  const time = timeOf('since', since, 'bad_cursor');
  return time === undefined ? undefined : { cursor: ClientCursor.since(time), since: time };
}
