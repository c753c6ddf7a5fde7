import { isSkipped } from '../consume/subscription-index.js';
import { randomSeed } from '../core/clock.js';
import { bytesOfText } from '../core/memory-budget.js';
import type { Steps } from '../core/scheduler.js';
import type { Axis } from '../filter/box.js';
import { isInside } from '../filter/evaluate.js';
import { type KeyColumns, NO_VALUE, offsetOf, type RecordBatch } from '../log/record-batch.js';
import { type Matches, MatchIndex } from '../match/match-index.js';
import type { BrokerContext } from '../protocol/context.js';
import type { ExitReason, GapReason } from '../protocol/messages.js';
import { EXPIRY } from '../store/owner.js';
import { compareRanks, PastValues } from './past-values.js';
import { MEMBER_BYTES, SHOWN_BYTES, ShownValues } from './shown-values.js';
import type { Snapshot } from './snapshot.js';
import {
  type Cause,
  HELD_BY_CLIENT,
  type ShownValue,
  type VersionedValue,
  type View,
  type ViewFilters,
} from './view.js';

/** A change of a view is as much work as so many deliveries to a plain subscription, and one in a snapshot more. */
const CHANGE_WORK = 5;
const SNAPSHOT_WORK = 50;
/** In a snapshot, so many characters of a value count as one more change. */
const SNAPSHOT_CHARACTERS = 256;

/** The rows that one step takes at most, and the work after which it ends early. */
export interface StepRange {
  readonly first: number;
  readonly end: number;
  readonly maxHits: number;
}

/** An entry for a view's `outer` keeps a key in view, but lets none enter. */
interface IndexEntry {
  readonly view: View;
  readonly admits: boolean;
}

/** Numbers the events of all indexes, since views move between them. */
let eventCount = 0;

/**
 * The views that one reader feeds. It turns keyed events into changes: for each view and key an `enter`,
 * any number of `move`, and an `exit`. An event no newer than the value that a view has, or that
 * took the key out, is ignored. One that does not follow from what the view has brings a gap.
 */
export class ViewIndex {
  readonly views = new Set<View>();
  readonly past = new PastValues();
  private nextAging = 0;
  private readonly index = new MatchIndex();
  /** By handle. */
  private readonly entries: (IndexEntry | undefined)[] = [];
  /** Only the views that have a key hear of its exit. */
  private readonly shown: ShownValues;
  /** Gaps are sent after the batch, so that none splits one event's changes. */
  private readonly gapsDue = new Map<View, GapReason>();

  /**
   * @param tracked Counts the keys in all of the broker's views.
   * @param stale A view has been found out of line with a key's owner.
   */
  constructor(
    private readonly context: BrokerContext,
    private readonly tracked: { keys: number },
    private readonly stale: (view: View) => void,
  ) {
    this.shown = new ShownValues(context.memory, randomSeed(context.random));
  }

  /** The attributes that matching reads. */
  get axes(): readonly Axis[] {
    return this.index.axes;
  }

  /** The most keys that a view may have now. */
  roomFor({ members, internal }: View): number {
    const { trackedKeys, allTrackedKeys } = this.context.limits;
    return internal ? trackedKeys : Math.min(trackedKeys, members.size + allTrackedKeys - this.tracked.keys);
  }

  /** The most that the view would grow by with these values. */
  costOf(view: View, values: ReadonlyMap<string, VersionedValue>): number {
    let bytes = (values.size - view.members.size) * MEMBER_BYTES;
    for (const [key, { text }] of values)
      if (this.shown.get(key) === undefined) bytes += SHOWN_BYTES + 2 * key.length + bytesOfText(text);
    return bytes;
  }

  /** Adds a view with the members that it already has, and sends nothing. */
  add(view: View): void {
    this.views.add(view);
    if (view.past !== undefined && view.past !== this.past) this.past.take(view.past);
    view.past = this.past;
    this.setFilters(view, view.filters);
    for (const { key, value } of view.members.values()) this.shown.add(view, key, value);
    if (!view.internal) this.tracked.keys += view.members.size;
  }

  /** The view keeps its members and filters, so that another index can take it. */
  remove(view: View): void {
    if (!this.views.delete(view)) return;
    this.unindex(view);
    for (const shown of view.members.values()) this.shown.remove(view, shown);
    if (!view.internal) this.tracked.keys -= view.members.size;
  }

  /** Past values are kept for as long as logs keep the events that could undo them. Later ones follow a gap. */
  tick(): void {
    const { clock, timers } = this.context;
    if (clock.now() < this.nextAging) return;
    this.nextAging = clock.now() + 2 * timers.replayWindow;
    this.past.age();
  }

  /** Takes some rows of a batch, and returns the first that it has left. */
  apply(
    source: string,
    batch: RecordBatch,
    keyed: KeyColumns,
    range: StepRange,
    used: Uint8Array | undefined,
  ): number {
    if (this.index.size === 0) return range.end;
    const { events, publisher } = batch;
    const { past, entries } = this;
    const maxChanges = range.maxHits / CHANGE_WORK;
    const matched =
      keyed.attribute === undefined
        ? undefined
        : this.index.match(events, range.first, range.end, maxChanges);
    const last = matched?.end ?? range.end;
    const hashes = this.shown.prefetch(keyed.keys, range.first, last);
    let changes = 0;
    let row = range.first;
    for (; row < last && changes < maxChanges; row++) {
      const shown = this.shown.get(keyed.keys[row], hashes[row - range.first]);
      const first = matched === undefined ? 0 : matched.offsets[row];
      const end = matched === undefined ? 0 : matched.offsets[row + 1];
      if ((shown === undefined && first === end) || keyed.unstored?.[row]) continue;
      const event = ++eventCount;
      for (let hit = first; hit < end; hit++) {
        const { view, admits } = entries[(matched as Matches).handles[hit]] as IndexEntry;
        view.matchedAt = event;
        if (admits) view.admittedAt = event;
      }
      const key = shown?.key ?? keyed.keys[row];
      const value = {
        text: events.sharedText(row),
        version: keyed.versions[row],
        publisher,
        number: keyed.numbers[row],
        source,
      };
      const cause = { source, seq: batch.base + offsetOf(batch, row) };
      if (used !== undefined) used[row] = 1;
      const back = past.isStepBack(key, value);
      changes += Math.max(end - first, shown?.views.length ?? 0);
      let replaced: ShownValue | undefined;
      for (let each = shown; each !== undefined; each = each.next)
        if (this.update(each, value, cause, back, batch, row))
          replaced = this.shown.replace(each, value, replaced);
      let late: boolean | undefined;
      for (let hit = first; hit < end; hit++) {
        const { view } = entries[(matched as Matches).handles[hit]] as IndexEntry;
        if (view.admittedAt !== event) continue;
        view.admittedAt = 0;
        if (isSkipped(view.skips, source, batch, row)) continue;
        late ??= past.supersedes(key, value);
        if (late || past.hasLeft(view.serial, key, value)) continue;
        if (back) this.outOfLine(view);
        this.enter(view, key, value, cause);
      }
    }
    this.context.scheduler.work += CHANGE_WORK * changes;
    this.reportGaps();
    return row;
  }

  /**
   * Switches a view to these filters, and sends the difference between its members and the snapshot of `outer`,
   * which must be current at each step. After a partial answer, a key that is merely not in it stays.
   * @param sound The view has missed no change, so a key that leaves does so because of a new filter.
   */
  *align(view: View, filters: ViewFilters, snapshot: Snapshot, sound: boolean): Steps {
    const { past } = this;
    const stepKeys = this.context.limits.stepDeliveries / SNAPSHOT_WORK;
    let keys = 0;
    const endsStep = ({ text }: VersionedValue): boolean => {
      keys += 1 + text.length / SNAPSHOT_CHARACTERS;
      if (keys < stepKeys) return false;
      keys = 0;
      this.reportGaps();
      return true;
    };
    const panned = filters !== view.filters;
    if (panned) this.setFilters(view, filters);
    for (const shown of view.members.values()) {
      const { key, value: last } = shown;
      const left =
        !snapshot.values.has(key) &&
        (!snapshot.partial || (last.text !== HELD_BY_CLIENT && !isInside(filters.outer, last.text)));
      if (left) {
        const byFilter =
          panned && (sound || (last.text !== HELD_BY_CLIENT && !isInside(filters.outer, last.text)));
        this.exit(view, key, last, byFilter ? 'filter' : 'moved');
        this.shown.remove(view, shown);
        past.noteExit(view.serial, key, last);
      }
      if (endsStep(last)) yield;
    }
    for (const [key, value] of snapshot.values) {
      this.offer(view, filters, key, value, snapshot.partial);
      if (endsStep(value)) yield;
    }
    this.reportGaps();
  }

  /** Gives the views of one entry the present event. Returns whether it replaces their value, and any has kept the key. */
  private update(
    shown: ShownValue,
    value: VersionedValue,
    cause: Cause,
    back: boolean,
    batch: RecordBatch,
    row: number,
  ): boolean {
    const { past } = this;
    const { key, value: last, views } = shown;
    for (const view of views) view.admittedAt = 0;
    if (compareRanks(value, last) <= 0) return false;
    // A snapshot's value has no id, but the event that it shows may have passed.
    if (last.publisher === undefined && past.supersedes(key, value)) return false;
    const { attribute, previous } = batch.keyed as KeyColumns;
    const otherOwner = last.source !== cause.source || batch.after !== undefined;
    past.noteReplacement(key, last, value);
    const reason = attribute !== undefined ? 'moved' : batch.publisher === EXPIRY ? 'expired' : 'deleted';
    let kept = 0;
    for (const view of views) {
      const stays = view.matchedAt === eventCount;
      if (back || (stays && otherOwner && hidesExit(view, last, value, previous?.text(row))))
        this.outOfLine(view);
      if (stays) {
        views[kept++] = view;
        view.eventsSincePan++;
        view.sink.change(view.id, 'move', key, value, cause);
      } else {
        // A deletion has the value that its owner had, which across a split may be older than the view's.
        this.exit(view, key, view.confined || attribute === undefined ? last : value, reason, cause);
        past.noteExit(view.serial, key, value);
      }
    }
    this.shown.keep(shown, kept);
    return kept > 0;
  }

  /** Gives a view one value of a snapshot. */
  private offer(
    view: View,
    filters: ViewFilters,
    key: string,
    value: VersionedValue,
    partial: boolean,
  ): void {
    const { past } = this;
    // A partial answer may have a replica's old value. A whole one shows that the later write is lost.
    if (partial && past.hasLeft(view.serial, key, value)) return;
    if (past.supersedes(key, value)) {
      if (partial) return;
      past.forgetExit(key);
    }
    const shown = view.members.get(key);
    if (shown === undefined) {
      if (filters.inner === filters.outer || isInside(filters.inner, value.text))
        this.enter(view, key, value);
      return;
    }
    const last = shown.value;
    if (compareRanks(value, last) <= 0 && (partial || last.text === value.text)) return;
    // The write that the view has shown is lost, or belongs to another mesh on the same journal.
    if (last.text !== HELD_BY_CLIENT && compareRanks(value, last) < 0)
      this.gapsDue.set(view, 'source_unreachable');
    past.noteReplacement(key, last, value);
    this.shown.remove(view, shown);
    this.shown.add(view, key, value);
    // A version also rises when only the key's fences have changed.
    if (last.text === value.text) return;
    // Whether a resumed key has moved, only its client can tell.
    view.sink.change(view.id, last.text === HELD_BY_CLIENT ? 'enter' : 'move', key, value);
  }

  private setFilters(view: View, filters: ViewFilters | undefined): void {
    this.unindex(view);
    view.filters = filters;
    view.handles = [...new Set(filters && [filters.inner, filters.outer])].map((filter) => {
      const handle = this.index.add(filter);
      this.entries[handle] = { view, admits: filter === filters?.inner };
      return handle;
    });
  }

  private unindex(view: View): void {
    for (const handle of view.handles.splice(0)) {
      this.index.remove(handle);
      this.entries[handle] = undefined;
    }
  }

  private enter(view: View, key: string, value: VersionedValue, cause?: Cause): void {
    if (view.members.size < this.roomFor(view) && this.context.memory.roomToGrow > 0) {
      if (!view.internal) this.tracked.keys++;
      if (cause !== undefined) view.eventsSincePan++;
      this.shown.add(view, key, value);
      view.sink.change(view.id, 'enter', key, value, cause);
    } else if (!view.gapReported) this.gapsDue.set(view, 'view_full');
  }

  private outOfLine(view: View): void {
    this.gapsDue.set(view, 'source_unreachable');
    this.stale(view);
  }

  private reportGaps(): void {
    for (const [view, reason] of this.gapsDue) {
      this.gapsDue.delete(view);
      view.gapReported = true;
      view.sink.gap([view.id], reason);
    }
  }

  /** The caller takes the view out of the key's entry. */
  private exit(view: View, key: string, value: VersionedValue, reason: ExitReason, cause?: Cause): void {
    view.sink.change(view.id, 'exit', key, value, cause, reason);
    view.members.delete(key);
    if (!view.internal) this.tracked.keys--;
  }
}

/**
 * Whether the key was outside the view just before this move, for the owner that made it. That owner then never had
 * the view's value, so it did not send the view the write that took the key out.
 */
function hidesExit(view: View, last: VersionedValue, next: VersionedValue, previous = NO_VALUE): boolean {
  if (last.text !== HELD_BY_CLIENT && (last.text === previous || last.text === next.text)) return false;
  return previous === NO_VALUE || !isInside((view.filters as ViewFilters).outer, previous);
}
