import type { Backlog } from '../consume/delivery.js';
import type { Lag } from '../consume/stream-reader.js';
import type { Semaphore } from '../core/semaphore.js';
import type { Filter } from '../filter/box.js';
import type { Change, ExitReason, GapReason, Id, Position, ViewResume } from '../protocol/messages.js';
import type { LargeSnapshots } from './large-snapshots.js';
import { PastValues, type Rank } from './past-values.js';

/** A key's value as a view has it. Views that saw the same event share one. */
export interface VersionedValue extends Rank {
  readonly text: string;
  /** Where its event was published. */
  readonly source?: string;
}

/** A value of a key, and the views that have it. `next` is another value of the same key. */
export interface ShownValue {
  readonly key: string;
  value: VersionedValue;
  readonly views: View[];
  next: ShownValue | undefined;
}

/** What the views of all of a broker's streams share. */
export interface ViewTotals {
  /** In clients' views. */
  keys: number;
  cacheBytes: number;
  readonly large: LargeSnapshots;
}

/** The text of a value that a resumed view's client holds, and this broker has not seen. */
export const HELD_BY_CLIENT = '{}';

/** The event that caused a change. A snapshot's changes have none. */
export interface Cause {
  readonly source: string;
  readonly seq: number;
}

/** Keys enter by `inner`, and stay while inside `outer`: the same filter, or one wider by the margin. */
export interface ViewFilters {
  readonly inner: Filter;
  readonly outer: Filter;
}

let moments = 0;

/** Rises with each call. It orders queries and invalidations, which a clock may give the same time. */
export function nextMoment(): number {
  return ++moments;
}

/** The query that a snapshot's values came from. Snapshots that shared one share this. */
export interface SnapshotOrigin {
  /** From `nextMoment`. */
  readonly asked: number;
  answered: number;
  /** The values show no event beyond these. */
  readonly positions: Position[];
}

/** The connection that a view reports to. Its methods do not throw. */
export interface ViewSink {
  readonly backlog: Backlog;
  change(
    id: Id,
    change: Change,
    key: string,
    value: VersionedValue,
    cause?: Cause,
    reason?: ExitReason,
  ): void;
  gap(ids: readonly Id[], reason: GapReason): void;
  /** For one that holds changes back. The task runs once the snapshots so far have been sent, or at `hurry`. */
  whenSent?(task: () => void): void;
  hurry?(): void;
  /** @param flush Whether the client is still owed what has been held back. */
  close?(flush: boolean): void;
}

/** One tracking subscription. Changes are worked out against its members, so they alternate whatever happens. */
export class View {
  private static made = 0;
  /** Names its exits among the past values. No other view of this process has it. */
  serial = View.made++;
  /** What the client has been told is inside. */
  readonly members = new Map<string, ShownValue>();
  /** Scratch space of the index: the last event that lay inside its `outer`, and the last that may yet enter. */
  matchedAt = 0;
  admittedAt = 0;
  /** Absent until the first snapshot has been sent. */
  filters: ViewFilters | undefined;
  /** The places of those filters in the index. */
  handles: number[] = [];
  /** Those of the index that it is in, or was in last. Before that, those that its client has named. */
  past: PastValues | undefined;
  /** The `sub` messages, answered or not, that it serves. */
  users = 0;
  closed = false;
  /** Events that its first snapshot shows, although its reader had yet to pass them. */
  skips: Lag | undefined;
  /** Counts its snapshots, so that one that has waited can tell whether another has come since. */
  snapshots = 0;
  /** That of its last snapshot, if it was whole and the view has not been invalidated since it was asked for. */
  origin: SnapshotOrigin | undefined;
  /** When it was last invalidated on its own, from `nextMoment`. */
  invalidatedAt = 0;
  eventsSincePan = 0;
  /** The client has had a gap, and no whole snapshot since. */
  gapReported = false;
  /** When a partial recheck may first change it. Absent until it has had one, or a gap, since its last whole snapshot. */
  takesPartialAt: number | undefined;
  /** Snapshots are taken one at a time, in order. */
  readonly jobs: { replaces: boolean; run(): void }[] = [];

  /**
   * @param permits Shared by the connection's views, so that many of them neither stall nor fill the broker.
   * @param confined The client may not see a value outside its filter, not even in an `exit`.
   * @param internal It has no client, and its keys do not count toward `allTrackedKeys`.
   */
  constructor(
    readonly id: Id,
    public sink: ViewSink,
    readonly permits: Semaphore,
    readonly confined: boolean,
    readonly internal = false,
  ) {}

  /** Takes on what its client had on an earlier connection. */
  restore({ keys, versions, exits = [] }: ViewResume): void {
    keys.forEach((key, i) => {
      this.members.set(key, {
        key,
        value: { text: HELD_BY_CLIENT, version: versions[i] },
        views: [],
        next: undefined,
      });
    });
    this.past = new PastValues();
    for (const [key, version] of exits) this.past.noteExit(this.serial, key, { version });
  }

  forgetExits(): void {
    this.serial = View.made++;
  }

  /** Its client's versions may be from a mesh that has since started afresh, by a slower clock. */
  forgetVersions(): void {
    this.forgetExits();
    // Each has an entry of its own, since no index lets such a value stand for another.
    for (const shown of this.members.values())
      if (shown.value.text === HELD_BY_CLIENT) shown.value = { text: HELD_BY_CLIENT, version: 0 };
  }
}
