import { isSkipped } from '../consume/subscription-index.js';
import { listFor } from '../core/collect.js';
import { type KeyColumns, offsetOf, type RecordBatch } from '../log/record-batch.js';
import { MatchIndex } from '../match/match-index.js';
import type { BrokerContext } from '../protocol/context.js';
import type { Change } from '../protocol/messages.js';
import { compareRanks, Exits } from './exits.js';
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
 * took the key out, is ignored.
 */
export class ViewIndex {
  readonly views = new Set<View>();
  readonly exits = new Exits();
  private nextAging = 0;
  private readonly index = new MatchIndex();
  /** By handle. An entry for a view's `outer` keeps a key in view, but lets none enter. */
  private readonly entries: ({ view: View; admits: boolean } | undefined)[] = [];
  /** The views that have each key. Only they hear of its exit. */
  private readonly viewsByKey = new Map<string, View[]>();
  /** Views that a key could not enter. They are told after the batch, so that no gap splits one event's changes. */
  private readonly full = new Set<View>();

  /** @param tracked Counts the keys in all of the broker's views. */
  constructor(
    private readonly context: BrokerContext,
    private readonly tracked: { keys: number },
  ) {}

  /** The most keys that a view may have now. */
  roomFor({ members }: View): number {
    const { trackedKeys, allTrackedKeys } = this.context.limits;
    return Math.min(trackedKeys, members.size + allTrackedKeys - this.tracked.keys);
  }

  /** Adds a view with the members that it already has, and sends nothing. */
  add(view: View, filters = view.filters): void {
    this.views.add(view);
    if (view.exits !== undefined && view.exits !== this.exits) this.exits.take(view.exits);
    view.exits = this.exits;
    this.setFilters(view, filters);
    for (const key of view.members.keys()) listFor(this.viewsByKey, key).push(view);
    this.tracked.keys += view.members.size;
  }

  /** The view keeps its members and filters, so that another index can take it. */
  remove(view: View): void {
    if (!this.views.delete(view)) return;
    this.unindex(view);
    for (const key of view.members.keys()) this.release(view, key);
  }

  /** Exits are kept for as long as logs keep the events that could undo them. Later ones follow a gap. */
  tick(): void {
    const { clock, timers } = this.context;
    if (clock.now() < this.nextAging) return;
    this.nextAging = clock.now() + 2 * timers.replayWindow;
    this.exits.age();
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
      };
      const cause = { source, seq };
      if (used !== undefined) used[row] = 1;
      let late: boolean | undefined;
      for (const [view, admits] of inside) {
        if (!admits || view.members.has(key) || isSkipped(view.skips, source, batch, row)) continue;
        late ??= this.exits.supersedes(key, value);
        if (!late) this.enter(view, key, value, cause);
      }
      let left = false;
      for (const view of showing?.slice() ?? []) {
        const last = view.members.get(key) as VersionedValue;
        if (compareRanks(value, last) <= 0) continue;
        if (inside.has(view)) this.send(view, 'move', key, value, cause);
        else {
          // A deletion has the value that its owner had, which across a split may be older than the view's.
          this.exit(view, key, view.confined || removed ? last : value, cause);
          left = true;
        }
      }
      if (left) this.exits.note(key, value);
    }
    this.reportFull();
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
        this.exits.note(key, last);
      }
    }
    for (const [key, value] of current) {
      if (this.exits.supersedes(key, value)) {
        // A partial answer may have a replica's old value. A whole one shows that the later write is lost.
        if (partial) continue;
        this.exits.delete(key);
      }
      const last = view.members.get(key);
      if (last === undefined) {
        if (filters.inner === filters.outer || isInside(filters.inner, value.text))
          this.enter(view, key, value);
      } else if (compareRanks(value, last) > 0 || (last.text !== value.text && !partial)) {
        // Whether a resumed key has moved, only its client can tell.
        this.send(view, last.text === HELD_BY_CLIENT ? 'enter' : 'move', key, value);
      }
    }
    this.reportFull();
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
      this.tracked.keys++;
      listFor(this.viewsByKey, key).push(view);
      this.send(view, 'enter', key, value, cause);
    } else if (!view.gapReported) this.full.add(view);
  }

  private reportFull(): void {
    for (const view of this.full) {
      this.full.delete(view);
      view.gapReported = true;
      view.sink.gap([view.id], 'view_full');
    }
  }

  private exit(view: View, key: string, value: VersionedValue, cause?: Cause): void {
    view.sink.change(view.id, 'exit', key, value, cause);
    view.members.delete(key);
    this.release(view, key);
  }

  private send(view: View, change: Change, key: string, value: VersionedValue, cause?: Cause): void {
    view.members.set(key, value);
    view.sink.change(view.id, change, key, value, cause);
  }

  private release(view: View, key: string): void {
    this.tracked.keys--;
    const showing = this.viewsByKey.get(key) ?? [];
    showing.splice(showing.indexOf(view), 1);
    if (showing.length === 0) this.viewsByKey.delete(key);
  }
}
