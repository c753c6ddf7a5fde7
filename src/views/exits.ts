import { RecentMap } from '../core/recent-map.js';

/** Keys in each of the two generations. */
const REMEMBERED_KEYS = 100_000;

/** A value's place in the order of its key's writes. Only a value from an event has its write's id. */
export interface Rank {
  readonly version: number;
  readonly publisher?: string;
  readonly number?: number;
}

/** Positive if `a` replaces `b`. As in the store, one publisher's later write wins whatever its version. */
export function compareRanks(a: Rank, b: Rank): number {
  const byNumber = a.publisher === b.publisher ? (a.number ?? 0) - (b.number ?? 0) : 0;
  return byNumber || a.version - b.version;
}

/**
 * The last event of each key that has lately left a view. Around a split a key has two owners, so an older value
 * can come after the one that took it out, and must not bring it back.
 */
export class Exits extends RecentMap<string, Rank> {
  constructor() {
    super(REMEMBERED_KEYS);
  }

  /** A snapshot's value is not noted: it may be ahead of events that other views are still owed. */
  note(key: string, value: Rank): void {
    const { version, publisher, number } = value;
    if (publisher !== undefined && !this.supersedes(key, value))
      this.set(key, { version, publisher, number });
  }

  /** Moves another's entries here. */
  take(other: Exits): void {
    for (const [key, last] of [...other.old, ...other.young]) this.note(key, last);
    other.old.clear();
    other.young.clear();
  }

  supersedes(key: string, value: Rank): boolean {
    const last = this.get(key);
    return last !== undefined && compareRanks(last, value) > 0;
  }
}
