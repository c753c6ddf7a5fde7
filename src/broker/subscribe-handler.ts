import type { Steps } from '../core/scheduler.js';
import { Semaphore } from '../core/semaphore.js';
import { type Margin, widen } from '../filter/algebra.js';
import { checkPackedSize, packFilter } from '../filter/packed.js';
import { parseFilter } from '../filter/parse.js';
import { filterWarnings } from '../filter/warnings.js';
import type { LogContext } from '../log/journal.js';
import { RangecastError } from '../protocol/errors.js';
import type { Cursor, Id } from '../protocol/messages.js';
import { View, type ViewFilters } from '../views/view.js';
import { AggregateHandler } from './aggregate-handler.js';
import type { CursorGroup } from './cursor-group.js';
import { checkFilterRoom, filterSize, holdFilter, releaseFilter } from './filter-memory.js';
import { authorize, confine, type Grant } from './grant.js';
import { GroupTable } from './group-table.js';
import { Registration } from './registration.js';
import type { Services } from './services.js';
import type { Caller } from './session.js';
import { isSameOutput, type OutputOptions, outputFor, outputOptionsOf, PLAIN_OUTPUT } from './view-output.js';
import {
  badMessage,
  type Fields,
  idOf,
  optionalFlag,
  optionalTime,
  requireId,
  requireName,
  resumeOf,
  shareOf,
  startOf,
} from './wire/fields.js';

/** Unanswered messages for one subscription id. */
const MAX_UNANSWERED = 10_000;
/** Snapshots that one connection may have under way. */
const PARALLEL_SNAPSHOTS = 8;
/** Records that the journal may have gained since a view's cursor, if that seems old. */
const MAX_REPLAYED_RECORDS = 100_000;

/**
 * One connection's `sub` and `unsub`. A `sub` is answered once it is active in the whole mesh, and until then the
 * one that it replaces goes on. Answers for one id keep their order.
 */
export class SubscribeHandler {
  /** The latest for each id. Until it is answered, its `pending` leads to what it replaces. */
  private readonly subscriptions = new Map<Id, Registration>();
  private readonly aggregates: AggregateHandler;
  /** Of the views that have any. */
  private readonly outputs = new WeakMap<View, OutputOptions>();
  private readonly groups: GroupTable;
  private readonly snapshotPermits: Semaphore;
  private unanswered = 0;

  constructor(
    private readonly context: LogContext,
    private readonly services: Services,
    private readonly caller: Caller,
  ) {
    this.snapshotPermits = new Semaphore(context.clock, PARALLEL_SNAPSHOTS);
    this.aggregates = new AggregateHandler(context, services, caller);
    this.groups = new GroupTable(context, services, caller, (group) => this.end(group));
  }

  get size(): number {
    return this.subscriptions.size + this.aggregates.size;
  }

  get streams(): Set<string> {
    return new Set([...Array.from(this.groups.values(), ({ stream }) => stream), ...this.aggregates.streams]);
  }

  get replaying(): boolean {
    return [...this.groups.values()].some(({ cursor }) => cursor.catchUp !== undefined);
  }

  sub(fields: Fields): void {
    const id = idOf(fields, this.context.limits.nameLength);
    if (id !== undefined) this.hurry(id);
    try {
      this.request(fields);
    } catch (error) {
      if (!(error instanceof RangecastError) || id === undefined) throw error;
      const later = this.subscriptions.get(id)?.pending?.later;
      if (later !== undefined && later.length < MAX_UNANSWERED)
        later.push(() => this.caller.answer(id, error));
      else this.caller.answer(id, error);
    }
    // Refused or not, the last of a resuming group starts its replay.
    const { stream, group = '', more } = fields;
    if (more !== true && typeof stream === 'string' && typeof group === 'string') {
      this.startReplay(this.groups.get(stream, group));
      // With `fields` or `until`, the default group has a name of the broker's choice.
      if (id !== undefined && group === '') this.startReplay(this.subscriptions.get(id)?.group);
    }
  }

  unsub(fields: Fields): void {
    const id = requireId(fields, this.context.limits.nameLength);
    this.aggregates.remove(id);
    this.remove(id);
    this.caller.answer(id);
  }

  close(): void {
    this.aggregates.close();
    this.context.scheduler.run(this.dropAll());
  }

  private *dropAll(): Steps {
    for (const id of this.subscriptions.keys()) {
      this.caller.boundary.run(() => this.remove(id));
      yield;
    }
  }

  sendCursors(): void {
    for (const group of this.groups.values()) group.sendCursor();
  }

  /** Whether every subscription would be the same under another grant. */
  survives(next: Grant): boolean {
    const rights = (grant: Grant, stream: string): string =>
      JSON.stringify([
        grant.allows('subscribe', stream),
        packFilter(grant.confinement('subscribe', stream) ?? []),
      ]) +
      (grant.confinement('subscribe', stream) === undefined);
    return [...this.streams].every((stream) => rights(next, stream) === rights(this.caller.grant, stream));
  }

  private request(fields: Fields): void {
    const { limits, memory } = this.context;
    const id = requireId(fields, limits.nameLength);
    const stream = requireName(fields, 'stream', limits.nameLength);
    const confinement = authorize(this.caller.grant, 'subscribe', stream);
    const track = optionalFlag(fields, 'track');
    const margin = (fields.margin ?? undefined) as Margin | undefined;
    const start = startOf(fields);
    if (track && start)
      throw badMessage('A tracking subscription starts from a snapshot, so it takes no "cursor" or "since".');
    if (!track && margin !== undefined) throw badMessage('"margin" needs "track".');
    const share = shareOf(fields);
    const until = optionalTime(fields, 'until');
    if (track && (share ?? until) !== undefined)
      throw badMessage('A tracking subscription takes no "share" or "until".');
    const options = outputOptionsOf(fields, track);
    const asked = parseFilter(fields.filter);
    const inner = confine(asked, confinement);
    const warnings = filterWarnings(fields.filter, asked, margin);
    if (fields.aggregate != null) {
      this.checkCount(this.subscriptions.has(id) || this.aggregates.has(id));
      this.aggregates.request(id, stream, fields, inner, options, () => this.remove(id, 'with exits'));
      this.caller.warnings.add(id, warnings);
      return;
    }
    const resumable = track && optionalFlag(fields, 'resumable') && this.caller.greeted;
    const resume = resumable
      ? resumeOf(fields, this.services.fanouts.roomForView, limits.nameLength)
      : undefined;
    const from = start ?? this.replayable(resume?.cursor);
    const outer = margin === undefined ? inner : confine(widen(asked, margin), confinement);
    if (track) checkPackedSize(outer);
    const previous = this.subscriptions.get(id);
    const footprint = filterSize(outer, track);
    this.checkCount(previous !== undefined || this.aggregates.has(id));
    checkFilterRoom(memory, footprint, previous !== undefined);
    const projection = track ? undefined : options.projection;
    const group = this.groups.choose(
      fields,
      id,
      stream,
      { from, resumable, projection, conflated: options.conflate !== undefined, until },
      previous?.group,
    );
    this.aggregates.remove(id, track);
    this.caller.warnings.add(id, warnings);
    const fanout = this.services.fanouts.open(stream);
    const kept = previous?.group === group ? previous.view : undefined;
    const view = track
      ? (kept ?? new View(id, group, this.snapshotPermits, confinement !== undefined))
      : undefined;
    const resumes =
      (!track || (resume !== undefined && kept === undefined && group.resumable)) &&
      fanout.resuming.get(group)?.complete === false;
    const subscription = new Registration(
      id,
      group,
      outer,
      view,
      { previous, later: [], resumes },
      share,
      options,
    );
    if (kept === undefined && resume !== undefined) {
      view?.restore(resume);
      if (!resumes) view?.forgetVersions();
    }
    if (view !== undefined) {
      view.users++;
      this.setOutput(view, group, options);
    }
    this.subscriptions.set(id, subscription);
    this.services.fanouts.subscriptions++;
    holdFilter(memory, footprint);
    this.unanswered++;
    group.size++;
    const { interest, regions } = fanout;
    // A region may not have a write yet that has been acknowledged, so a connection that writes asks the mesh.
    const pans = view !== undefined && view === kept && fanout.feedOf(subscription) === fanout.live;
    const plan =
      pans && previous && !this.caller.wroteKeys ? regions.plan(view, previous.filter, outer) : undefined;
    const activate = this.caller.boundary.wrap(() =>
      this.activate(subscription, { inner, outer }, plan !== undefined),
    );
    interest.add(subscription, plan === undefined ? previous : undefined);
    if (plan === 'cached' && previous?.pending === undefined) activate();
    else interest.whenActive(activate);
    if (from !== undefined && fields.more !== true) this.startReplay(group);
  }

  /**
   * A view is about the present, so it is not taken through hours of a journal. It gets a snapshot instead. A cursor
   * may only seem old, by a wrong clock, so the journal's growth decides, or failing that the cursor's era.
   */
  private replayable(cursor: Cursor | undefined): Cursor | undefined {
    const { clock, timers, journal } = this.context;
    if (
      cursor === undefined ||
      journal === undefined ||
      clock.wall() - cursor.time <= 2 * timers.replayWindow
    )
      return cursor;
    const { monitor, directory } = this.services;
    const [then, now] = [cursor.journal, monitor?.cursorMark];
    const near =
      then !== undefined && then[0] === now?.[0]
        ? now[1] - then[1] <= MAX_REPLAYED_RECORDS
        : cursor.era !== undefined && directory.remembers(cursor.era);
    return near ? cursor : undefined;
  }

  private checkCount(replacing: boolean): void {
    const { subscriptionsPerConnection, subscriptions } = this.context.limits;
    if (
      replacing
        ? this.unanswered >= subscriptionsPerConnection + MAX_UNANSWERED
        : this.size >= subscriptionsPerConnection
    ) {
      throw new RangecastError(
        'too_many',
        `This connection has its limit of ${subscriptionsPerConnection} subscriptions.`,
      );
    }
    if (!replacing && this.services.fanouts.subscriptions >= subscriptions) {
      throw new RangecastError('too_many', `This broker has its limit of ${subscriptions} subscriptions.`);
    }
  }

  private startReplay(group: CursorGroup | undefined): void {
    if (group === undefined) return;
    const fanout = this.services.fanouts.open(group.stream);
    const catchUp = fanout.resuming.get(group);
    if (catchUp === undefined || catchUp.complete) return;
    catchUp.complete = true;
    fanout.interest.whenActive(this.caller.boundary.wrap(() => catchUp.start()));
  }

  private activate(subscription: Registration, filters: ViewFilters, mayUseRegion: boolean): void {
    if (subscription.retired) return;
    const { group, view, pending } = subscription;
    const fanout = this.services.fanouts.open(group.stream);
    const resumes = pending?.resumes === true;
    // A new filter goes on where the old one stands, so an event inside both is not lost to a replay in progress.
    const replaced = pending?.previous?.group === group ? pending.previous : undefined;
    subscription.skips = replaced?.skips;
    // Keys that its client already holds must be judged by the filter from the first event on.
    if (view !== undefined && (resumes || view.members.size > 0)) view.filters ??= filters;
    fanout.add(subscription, resumes || replaced !== undefined);
    if (view === undefined || group.resumable) {
      group.cursor.begin();
      group.sendCursor();
    }
    if (view === undefined || resumes) {
      this.accept(subscription);
      return;
    }
    fanout.feedOf(subscription).snapshots.align(
      view,
      filters,
      this.caller.boundary.wrap((outcome) => {
        if (subscription.retired || outcome === 'superseded') return;
        if (outcome === undefined) this.accept(subscription);
        else this.refuse(subscription, outcome);
      }),
      mayUseRegion ? () => fanout.regions.read(view, filters.outer) : undefined,
    );
  }

  /** Answers a subscription and the unanswered ones before it, and ends all that it replaces. */
  private accept(subscription: Registration): void {
    const chain = chainOf(subscription);
    for (const each of chain) this.answer(each);
    for (const each of chain) if (each !== subscription) this.retire(each);
  }

  /** Refuses a subscription and the unanswered ones before it. What was answered earlier goes on. */
  private refuse(subscription: Registration, error: RangecastError): void {
    const { id } = subscription;
    const chain = chainOf(subscription);
    const standing = chain[0].pending === undefined ? chain.shift() : undefined;
    const successor = chainOf(this.subscriptions.get(id) ?? subscription).find(
      (each) => each.pending?.previous === subscription,
    );
    if (successor?.pending !== undefined) successor.pending.previous = standing;
    else if (standing !== undefined) {
      this.subscriptions.set(id, standing);
      if (standing.view !== undefined) this.setOutput(standing.view, standing.group, standing.output);
    } else this.subscriptions.delete(id);
    for (const each of chain) {
      this.answer(each, error);
      this.retire(each);
    }
  }

  /** Ends a subscription. If it was still waiting, its `sub` is answered first. */
  private remove(id: Id, how?: 'with exits'): void {
    const subscription = this.subscriptions.get(id);
    if (subscription === undefined) return;
    this.hurry(id);
    this.subscriptions.delete(id);
    const { view } = subscription;
    if (how !== undefined && view !== undefined) {
      for (const { key, value } of view.members.values())
        view.sink.change(id, 'exit', key, value, undefined, 'filter');
      view.sink.close?.(true);
    }
    this.accept(subscription);
    this.retire(subscription);
  }

  /** Ends the subscriptions of a group that has reached its `until`. */
  private end(group: CursorGroup): void {
    const members = [...this.subscriptions.values()].filter((subscription) => subscription.group === group);
    if (members.length === 0) return;
    for (const member of members) this.accept(member);
    group.sendEnd(members.map(({ id }) => id));
    for (const { id } of members) this.remove(id);
  }

  /** An answer that waits behind conflated changes goes now, so that a later one for the id cannot overtake it. */
  private hurry(id: Id): void {
    this.subscriptions.get(id)?.view?.sink.hurry?.();
    this.aggregates.hurry(id);
  }

  private setOutput(view: View, group: CursorGroup, options: OutputOptions): void {
    if (isSameOutput(this.outputs.get(view) ?? PLAIN_OUTPUT, options)) return;
    view.sink.close?.(true);
    view.sink = outputFor(this.context, this.caller, view.id, group, options);
    this.outputs.set(view, options);
  }

  private answer(subscription: Registration, error?: RangecastError): void {
    const { pending } = subscription;
    if (pending === undefined) return;
    subscription.pending = undefined;
    this.unanswered--;
    const { id, view } = subscription;
    if (pending.resumes && view !== undefined && error === undefined)
      this.caller.confirm({ op: 'ok', id, resumed: true });
    else if (
      error === undefined &&
      view?.sink.whenSent &&
      this.subscriptions.get(id) === subscription &&
      pending.later.length === 0
    )
      view.sink.whenSent(() => this.caller.answer(id));
    else this.caller.answer(id, error);
    for (const answer of pending.later) answer();
  }

  private retire(subscription: Registration): void {
    const { group, view } = subscription;
    const fanout = this.services.fanouts.open(group.stream);
    subscription.retired = true;
    this.services.fanouts.subscriptions--;
    releaseFilter(this.context.memory, filterSize(subscription.filter, view !== undefined));
    const feed = fanout.feedOf(subscription);
    feed.remove(subscription);
    fanout.interest.remove(subscription);
    if (view !== undefined && --view.users === 0) {
      view.closed = true;
      view.sink.close?.(false);
      feed.views.remove(view);
      fanout.regions.release(view);
    }
    if (--group.size === 0) this.groups.remove(group);
  }
}

/** A subscription and those that it is to replace, oldest first. Only the oldest can have been answered. */
function chainOf(subscription: Registration): Registration[] {
  const chain: Registration[] = [];
  for (let each: Registration | undefined = subscription; each; each = each.pending?.previous)
    chain.push(each);
  return chain.reverse();
}
