import { listFor } from '../core/collect.js';
import type { Context } from '../log/context.js';
import { type KeyColumns, offsetOf, type RecordBatch } from '../log/record-batch.js';
import { MatchIndex } from '../match/match-index.js';
import type { Change } from '../protocol/messages.js';
import { isInside, type VersionedValue, type View, type ViewFilters } from './view.js';

/** The tracking subscriptions of one stream on this broker: turns keyed events into enter, move and exit. */
export class ViewIndex {
  readonly views = new Set<View>();
  private readonly index = new MatchIndex();
  /** By handle. An entry for a tracker's `outer` keeps a key in view, but lets none enter. */
  private readonly entries: ({ tracker: View; admits: boolean } | undefined)[] = [];
  /** The trackers that have each key in view. Only they hear of its exit. */
  private readonly holders = new Map<string, View[]>();

  /** @param tracked Counts the keys in all of the broker's views. */
  constructor(
    private readonly context: Context,
    private readonly tracked: { keys: number },
  ) {}

  /** The most keys that a view may have now. */
  roomFor({ members: view }: View): number {
    const { trackedKeys, allTrackedKeys } = this.context.limits;
    return Math.min(trackedKeys, view.size + allTrackedKeys - this.tracked.keys);
  }

  remove(tracker: View): void {
    tracker.closed = true;
    this.views.delete(tracker);
    this.fence(tracker, undefined);
    for (const key of tracker.members.keys()) this.release(tracker, key);
  }

  /** Takes the events of a run beyond `after`. */
  apply(run: RecordBatch, keyed: KeyColumns, after: number, used: Uint8Array | undefined): void {
    if (this.index.size === 0) return;
    const { events } = run;
    const removed = keyed.attribute === undefined;
    const matched = removed ? undefined : this.index.match(events);
    const inside = new Map<View, boolean>();
    for (let row = 0; row < events.count; row++) {
      const key = keyed.keys[row];
      const holders = this.holders.get(key);
      const [first, end] = matched ? [matched.offsets[row], matched.offsets[row + 1]] : [0, 0];
      if ((holders === undefined && first === end) || run.base + offsetOf(run, row) <= after) continue;
      if (inside.size > 0) inside.clear();
      for (let hit = first; matched && hit < end; hit++) {
        const entry = this.entries[matched.handles[hit]];
        if (entry && !inside.get(entry.tracker)) inside.set(entry.tracker, entry.admits);
      }
      const seen: VersionedValue = { text: events.text(row), version: keyed.versions[row] };
      if (used !== undefined) used[row] = 1;
      for (const [tracker, admits] of inside) {
        if (admits && !tracker.members.has(key)) this.enter(tracker, key, seen);
      }
      for (const tracker of holders?.slice() ?? []) {
        const last = tracker.members.get(key) as VersionedValue;
        if (last.version >= seen.version) continue;
        if (inside.has(tracker)) this.tell(tracker, 'move', key, seen);
        else this.exit(tracker, key, tracker.confined ? last : seen);
      }
    }
  }

  /**
   * Switches a tracker to these fences, and sends the difference between its view and `current`, the
   * values inside `outer`. After a partial answer, a key that is merely not in it stays.
   */
  align(tracker: View, fences: ViewFilters, current: Map<string, VersionedValue>, partial: boolean): void {
    if (fences !== tracker.filters) this.fence(tracker, fences);
    for (const [key, last] of tracker.members) {
      if (!current.has(key) && !(partial && isInside(fences.outer, last.text))) this.exit(tracker, key, last);
    }
    for (const [key, seen] of current) {
      const last = tracker.members.get(key);
      if (last === undefined) {
        if (fences.inner === fences.outer || isInside(fences.inner, seen.text))
          this.enter(tracker, key, seen);
      } else if (last.version < seen.version || (last.text !== seen.text && !partial)) {
        this.tell(tracker, 'move', key, seen);
      }
    }
  }

  private fence(tracker: View, fences: ViewFilters | undefined): void {
    for (const handle of tracker.handles) {
      this.index.remove(handle);
      this.entries[handle] = undefined;
    }
    tracker.filters = fences;
    tracker.handles = [...new Set(fences && [fences.inner, fences.outer])].map((filter) => {
      const handle = this.index.add(filter);
      this.entries[handle] = { tracker, admits: filter === fences?.inner };
      return handle;
    });
  }

  private enter(tracker: View, key: string, seen: VersionedValue): void {
    if (tracker.members.size < this.roomFor(tracker)) {
      this.tracked.keys++;
      listFor(this.holders, key).push(tracker);
      this.tell(tracker, 'enter', key, seen);
    } else if (!tracker.gapReported) {
      tracker.gapReported = true;
      tracker.sink.doubt(tracker.id, 'view_full');
    }
  }

  private exit(tracker: View, key: string, seen: VersionedValue): void {
    this.tell(tracker, 'exit', key, seen);
    this.release(tracker, key);
  }

  private tell(tracker: View, change: Change, key: string, seen: VersionedValue): void {
    tracker.members.set(key, seen);
    tracker.sink.change(tracker.id, change, key, seen);
  }

  private release(tracker: View, key: string): void {
    tracker.members.delete(key);
    this.tracked.keys--;
    const holders = this.holders.get(key) ?? [];
    holders.splice(holders.indexOf(tracker), 1);
    if (holders.length === 0) this.holders.delete(key);
  }
}
