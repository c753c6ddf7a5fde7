import { MatchIndex } from '../match/match-index.js';
import type { Change } from '../protocol/messages.js';
import type { Context } from '../routing/context.js';
import { type Keyed, offsetOf, type Run } from '../routing/run.js';
import { listFor } from './fan-out.js';
import { type Fences, isInside, type Seen, type Tracker } from './tracker.js';

/** The tracking subscriptions of one stream on this broker: turns keyed events into enter, move and exit. */
export class Tracking {
  readonly trackers = new Set<Tracker>();
  private readonly index = new MatchIndex();
  /** By handle. An entry for a tracker's `outer` keeps a key in view, but lets none enter. */
  private readonly entries: ({ tracker: Tracker; admits: boolean } | undefined)[] = [];
  /** The trackers that have each key in view. Only they hear of its exit. */
  private readonly holders = new Map<string, Tracker[]>();

  /** @param tracked Counts the keys in all of the broker's views. */
  constructor(
    private readonly context: Context,
    private readonly tracked: { keys: number },
  ) {}

  /** The most keys that a view may have now. */
  roomFor({ view }: Tracker): number {
    const { trackedKeys, allTrackedKeys } = this.context.limits;
    return Math.min(trackedKeys, view.size + allTrackedKeys - this.tracked.keys);
  }

  remove(tracker: Tracker): void {
    tracker.closed = true;
    this.trackers.delete(tracker);
    this.fence(tracker, undefined);
    for (const key of tracker.view.keys()) this.release(tracker, key);
  }

  /** Takes the events of a run beyond `after`. */
  apply(run: Run, keyed: Keyed, after: number, used: Uint8Array | undefined): void {
    if (this.index.size === 0) return;
    const { events } = run;
    const removed = keyed.attribute === undefined;
    const matched = removed ? undefined : this.index.match(events);
    const inside = new Map<Tracker, boolean>();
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
      const seen: Seen = { text: events.text(row), version: keyed.versions[row] };
      if (used !== undefined) used[row] = 1;
      for (const [tracker, admits] of inside) {
        if (admits && !tracker.view.has(key)) this.enter(tracker, key, seen);
      }
      for (const tracker of holders?.slice() ?? []) {
        const last = tracker.view.get(key) as Seen;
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
  align(tracker: Tracker, fences: Fences, current: Map<string, Seen>, partial: boolean): void {
    if (fences !== tracker.fences) this.fence(tracker, fences);
    for (const [key, last] of tracker.view) {
      if (!current.has(key) && !(partial && isInside(fences.outer, last.text))) this.exit(tracker, key, last);
    }
    for (const [key, seen] of current) {
      const last = tracker.view.get(key);
      if (last === undefined) {
        if (fences.inner === fences.outer || isInside(fences.inner, seen.text))
          this.enter(tracker, key, seen);
      } else if (last.version < seen.version || (last.text !== seen.text && !partial)) {
        this.tell(tracker, 'move', key, seen);
      }
    }
  }

  private fence(tracker: Tracker, fences: Fences | undefined): void {
    for (const handle of tracker.handles) {
      this.index.remove(handle);
      this.entries[handle] = undefined;
    }
    tracker.fences = fences;
    tracker.handles = [...new Set(fences && [fences.inner, fences.outer])].map((filter) => {
      const handle = this.index.add(filter);
      this.entries[handle] = { tracker, admits: filter === fences?.inner };
      return handle;
    });
  }

  private enter(tracker: Tracker, key: string, seen: Seen): void {
    if (tracker.view.size < this.roomFor(tracker)) {
      this.tracked.keys++;
      listFor(this.holders, key).push(tracker);
      this.tell(tracker, 'enter', key, seen);
    } else if (!tracker.doubted) {
      tracker.doubted = true;
      tracker.watcher.doubt(tracker.id, 'view_full');
    }
  }

  private exit(tracker: Tracker, key: string, seen: Seen): void {
    this.tell(tracker, 'exit', key, seen);
    this.release(tracker, key);
  }

  private tell(tracker: Tracker, change: Change, key: string, seen: Seen): void {
    tracker.view.set(key, seen);
    tracker.watcher.change(tracker.id, change, key, seen);
  }

  private release(tracker: Tracker, key: string): void {
    tracker.view.delete(key);
    this.tracked.keys--;
    const holders = this.holders.get(key) ?? [];
    holders.splice(holders.indexOf(tracker), 1);
    if (holders.length === 0) this.holders.delete(key);
  }
}
