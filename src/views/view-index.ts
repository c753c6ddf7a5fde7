import { isSkipped } from '../consume/subscription-index.js';
import { listFor } from '../core/collect.js';
import { type KeyColumns, NO_VALUE, offsetOf, type RecordBatch } from '../log/record-batch.js';
import { MatchIndex } from '../match/match-index.js';
import type { BrokerContext } from '../protocol/context.js';
import type { Change, GapReason } from '../protocol/messages.js';
import { compareRanks, PastValues } from './past-values.js';
import {
  type Cause,
  HELD_BY_CLIENT,
  isInside,
  type VersionedValue,
  type View,
  type ViewFilters,
} from './view.js';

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
  /** By handle. An entry for a view's `outer` keeps a key in view, but lets none enter. */
  private readonly entries: ({ view: View; admits: boolean } | undefined)[] = [];
  /** The views that have each key. Only they hear of its exit. */
  private readonly viewsByKey = new Map<string, View[]>();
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
  ) {}

  /** The most keys that a view may have now. */
  roomFor({ members, internal }: View): number {
    const { trackedKeys, allTrackedKeys } = this.context.limits;
    return internal ? trackedKeys : Math.min(trackedKeys, members.size + allTrackedKeys - this.tracked.keys);
  }

  /** Adds a view with the members that it already has, and sends nothing. */
  add(view: View, filters = view.filters): void {
    this.views.add(view);
    if (view.past !== undefined && view.past !== this.past) this.past.take(view.past);
    view.past = this.past;
    this.setFilters(view, filters);
    for (const key of view.members.keys()) listFor(this.viewsByKey, key).push(view);
    if (!view.internal) this.tracked.keys += view.members.size;
  }

  /** The view keeps its members and filters, so that another index can take it. */
  remove(view: View): void {
    if (!this.views.delete(view)) return;
    this.unindex(view);
    for (const key of view.members.keys()) this.release(view, key);
  }

  /** Past values are kept for as long as logs keep the events that could undo them. Later ones follow a gap. */
  tick(): void {
    const { clock, timers } = this.context;
    if (clock.now() < this.nextAging) return;
    this.nextAging = clock.now() + 2 * timers.replayWindow;
    this.past.age();
  }

  /** Takes the events of a batch beyond the sequence number `position`. */
  apply(
    source: string,
    batch: RecordBatch,
    keyed: KeyColumns,
    position: number,
    used: Uint8Array | undefined,
  ): void {
    if (this.index.size === 0) return;
    const { events, publisher } = batch;
    const removed = keyed.attribute === undefined;
    const matched = removed ? undefined : this.index.match(events);
    const inside = new Map<View, boolean>();
    for (let row = 0; row < events.count; row++) {
      const key = keyed.keys[row];
      const showing = this.viewsByKey.get(key);
      const [first, end] = matched ? [matched.offsets[row], matched.offsets[row + 1]] : [0, 0];
      const seq = batch.base + offsetOf(batch, row);
      if ((showing === undefined && first === end) || seq <= position) continue;
      if (inside.size > 0) inside.clear();
      for (let hit = first; matched && hit < end; hit++) {
        const entry = this.entries[matched.handles[hit]];
        if (entry && !inside.get(entry.view)) inside.set(entry.view, entry.admits);
      }
      const value = {
        text: events.text(row),
        version: keyed.versions[row],
        publisher,
        number: keyed.numbers[row],
        source,
      };
      const cause = { source, seq };
      if (used !== undefined) used[row] = 1;
      const { past } = this;
      const back = past.isStepBack(key, value);
      let late: boolean | undefined;
      for (const [view, admits] of inside) {
        if (!admits || view.members.has(key) || isSkipped(view.skips, source, batch, row)) continue;
        late ??= past.supersedes(key, value);
        if (late || past.hasLeft(view.serial, key, value)) continue;
        if (back) this.outOfLine(view);
        this.enter(view, key, value, cause);
      }
      for (const view of showing?.slice() ?? []) {
        const last = view.members.get(key) as VersionedValue;
        if (compareRanks(value, last) <= 0) continue;
        // A snapshot's value has no id, but the event that it shows may have passed.
        if (last.publisher === undefined && past.supersedes(key, value)) continue;
        const stays = inside.has(view);
        const otherOwner = last.source !== source || batch.after !== undefined;
        if (back || (stays && otherOwner && hidesExit(view, last, value, keyed.previous?.text(row))))
          this.outOfLine(view);
        past.noteReplacement(key, last, value);
        if (stays) this.send(view, 'move', key, value, cause);
        else {
          // A deletion has the value that its owner had, which across a split may be older than the view's.
          this.exit(view, key, view.confined || removed ? last : value, cause);
          past.noteExit(view.serial, key, value);
        }
      }
    }
    this.reportGaps();
  }

  /**
   * Switches a view to these filters, and sends the difference between its members and `current`, the
   * values inside `outer`. After a partial answer, a key that is merely not in it stays.
   */
  align(view: View, filters: ViewFilters, current: Map<string, VersionedValue>, partial: boolean): void {
    if (filters !== view.filters) this.setFilters(view, filters);
    for (const [key, last] of view.members) {
      if (current.has(key)) continue;
      if (!partial || (last.text !== HELD_BY_CLIENT && !isInside(filters.outer, last.text))) {
        this.exit(view, key, last);
        this.past.noteExit(view.serial, key, last);
      }
    }
    for (const [key, value] of current) {
      // A partial answer may have a replica's old value. A whole one shows that the later write is lost.
      if (partial && this.past.hasLeft(view.serial, key, value)) continue;
      if (this.past.supersedes(key, value)) {
        if (partial) continue;
        this.past.forgetExit(key);
      }
      const last = view.members.get(key);
      if (last === undefined) {
        if (filters.inner === filters.outer || isInside(filters.inner, value.text))
          this.enter(view, key, value);
      } else if (compareRanks(value, last) > 0 || (last.text !== value.text && !partial)) {
        this.past.noteReplacement(key, last, value);
        // Whether a resumed key has moved, only its client can tell.
        this.send(view, last.text === HELD_BY_CLIENT ? 'enter' : 'move', key, value);
      }
    }
    this.reportGaps();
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
    if (view.members.size < this.roomFor(view)) {
      if (!view.internal) this.tracked.keys++;
      listFor(this.viewsByKey, key).push(view);
      this.send(view, 'enter', key, value, cause);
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

  private exit(view: View, key: string, value: VersionedValue, cause?: Cause): void {
    view.sink.change(view.id, 'exit', key, value, cause);
    view.members.delete(key);
    this.release(view, key);
  }

  private send(view: View, change: Change, key: string, value: VersionedValue, cause?: Cause): void {
    view.members.set(key, value);
    if (cause !== undefined) view.eventsSincePan++;
    view.sink.change(view.id, change, key, value, cause);
  }

  private release(view: View, key: string): void {
    if (!view.internal) this.tracked.keys--;
    const showing = this.viewsByKey.get(key) ?? [];
    showing.splice(showing.indexOf(view), 1);
    if (showing.length === 0) this.viewsByKey.delete(key);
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
