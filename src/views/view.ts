import type { Semaphore } from '../core/semaphore.js';
import type { Filter } from '../filter/box.js';
import { matches } from '../filter/evaluate.js';
import type { Change, Id } from '../protocol/messages.js';

/** A key's value as a view has it. Trackers that saw the same change share one. */
export interface VersionedValue {
  readonly text: string;
  readonly version: number;
}

/** Keys enter by `inner`, and stay while inside `outer`: the same filter, or one wider by the margin. */
export interface ViewFilters {
  readonly inner: Filter;
  readonly outer: Filter;
}

/** The connection that a tracker reports to. */
export interface ViewSink {
  /** Bytes on their way to the client. */
  readonly pending: number;
  change(id: Id, change: Change, key: string, seen: VersionedValue): void;
  /** The view may be out of line. */
  doubt(id: Id, reason: 'source_unreachable' | 'view_full'): void;
}

/** One tracking subscription. Changes are worked out against its view, so they alternate whatever happens. */
export class View {
  /** What the client has been told is inside. */
  readonly members = new Map<string, VersionedValue>();
  /** Absent until the first snapshot has been sent. */
  filters: ViewFilters | undefined;
  handles: number[] = [];
  /** The `sub` messages, answered or not, that it serves. */
  users = 0;
  closed = false;
  /** The client has been told that the view may be out of line, and not yet seen it put right. */
  gapReported = false;
  /** Snapshots are taken one at a time, in order. */
  readonly jobs: { replaces: boolean; run(): void }[] = [];

  /** @param confined The client may not see a value outside its filter, not even in an `exit`. */
  constructor(
    readonly id: Id,
    readonly sink: ViewSink,
    readonly turns: Semaphore,
    readonly confined: boolean,
  ) {}
}

export function isInside(filter: Filter, text: string): boolean {
  return matches(filter, JSON.parse(text));
}
