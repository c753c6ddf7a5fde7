import { listFor } from '../core/collect.js';
import { type KeyColumns, offsetOf, type RecordBatch } from '../log/record-batch.js';
import { MatchIndex } from '../match/match-index.js';
import type { BrokerContext } from '../protocol/context.js';
import type { Change } from '../protocol/messages.js';
import { isInside, type VersionedValue, type View, type ViewFilters } from './view.js';

/**
 * The views of one stream on this broker. It turns keyed events into changes: for each view and key an `enter`,
 * any number of `move`, and an `exit`. An event no newer than the value that a view has is ignored.
 */
export class ViewIndex {
  readonly views = new Set<View>();
  private readonly index = new MatchIndex();
  /** By handle. An entry for a view's `outer` keeps a key in view, but lets none enter. */
  private readonly entries: ({ view: View; admits: boolean } | undefined)[] = [];
  /** The views that have each key in view. Only they hear of its exit. */
  private readonly viewsByKey = new Map<string, View[]>();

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

  remove(view: View): void {
    view.closed = true;
    this.views.delete(view);
    this.setFilters(view, undefined);
    for (const key of view.members.keys()) this.release(view, key);
  }

  /** Takes the events of a batch beyond `after`. */
  apply(batch: RecordBatch, keyed: KeyColumns, after: number, used: Uint8Array | undefined): void {
    if (this.index.size === 0) return;
    const { events } = batch;
    const removed = keyed.attribute === undefined;
    const matched = removed ? undefined : this.index.match(events);
    const inside = new Map<View, boolean>();
    for (let row = 0; row < events.count; row++) {
      const key = keyed.keys[row];
      const showing = this.viewsByKey.get(key);
      const [first, end] = matched ? [matched.offsets[row], matched.offsets[row + 1]] : [0, 0];
      if ((showing === undefined && first === end) || batch.base + offsetOf(batch, row) <= after) continue;
      if (inside.size > 0) inside.clear();
      for (let hit = first; matched && hit < end; hit++) {
        const entry = this.entries[matched.handles[hit]];
        if (entry && !inside.get(entry.view)) inside.set(entry.view, entry.admits);
      }
      const value: VersionedValue = { text: events.text(row), version: keyed.versions[row] };
      if (used !== undefined) used[row] = 1;
      for (const [view, admits] of inside) {
        if (admits && !view.members.has(key)) this.enter(view, key, value);
      }
      for (const view of showing?.slice() ?? []) {
        const last = view.members.get(key) as VersionedValue;
        if (last.version >= value.version) continue;
        if (inside.has(view)) this.send(view, 'move', key, value);
        else this.exit(view, key, view.confined ? last : value);
      }
    }
  }

  /**
   * Switches a view to these filters, and sends the difference between its members and `current`, the
   * values inside `outer`. After a partial answer, a key that is merely not in it stays.
   */
  align(view: View, filters: ViewFilters, current: Map<string, VersionedValue>, partial: boolean): void {
    if (filters !== view.filters) this.setFilters(view, filters);
    for (const [key, last] of view.members) {
      if (!current.has(key) && !(partial && isInside(filters.outer, last.text))) this.exit(view, key, last);
    }
    for (const [key, value] of current) {
      const last = view.members.get(key);
      if (last === undefined) {
        if (filters.inner === filters.outer || isInside(filters.inner, value.text))
          this.enter(view, key, value);
      } else if (last.version < value.version || (last.text !== value.text && !partial)) {
        this.send(view, 'move', key, value);
      }
    }
  }

  private setFilters(view: View, filters: ViewFilters | undefined): void {
    for (const handle of view.handles) {
      this.index.remove(handle);
      this.entries[handle] = undefined;
    }
    view.filters = filters;
    view.handles = [...new Set(filters && [filters.inner, filters.outer])].map((filter) => {
      const handle = this.index.add(filter);
      this.entries[handle] = { view, admits: filter === filters?.inner };
      return handle;
    });
  }

  private enter(view: View, key: string, value: VersionedValue): void {
    if (view.members.size < this.roomFor(view)) {
      this.tracked.keys++;
      listFor(this.viewsByKey, key).push(view);
      this.send(view, 'enter', key, value);
    } else if (!view.gapReported) {
      view.gapReported = true;
      view.sink.gap([view.id], 'view_full');
    }
  }

  private exit(view: View, key: string, value: VersionedValue): void {
    this.send(view, 'exit', key, value);
    this.release(view, key);
  }

  private send(view: View, change: Change, key: string, value: VersionedValue): void {
    view.members.set(key, value);
    view.sink.change(view.id, change, key, value);
  }

  private release(view: View, key: string): void {
    view.members.delete(key);
    this.tracked.keys--;
    const showing = this.viewsByKey.get(key) ?? [];
    showing.splice(showing.indexOf(view), 1);
    if (showing.length === 0) this.viewsByKey.delete(key);
  }
}
