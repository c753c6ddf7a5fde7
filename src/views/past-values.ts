import { RecentMap } from '../core/recent-map.js';
import { EXPIRY } from '../store/owner.js';
import { absorb, progress, record, type WriterState } from '../store/writers.js';

/** Entries in each of the two generations of each table. */
const REMEMBERED = 100_000;
const ENTRY_BYTES = 200;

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
 * What views have lately had, and show no longer. Around a split or a crash a key has two owners, so an older value
 * can come after the one that took it out of a view, and a write can come twice.
 */
export class PastValues {
  /** By key, the last event that left a view. */
  private readonly exits = new RecentMap<string, Rank>(REMEMBERED);
  /** By view and key, the version that left it. One from a snapshot or a client says nothing of what other views are owed. */
  private readonly ownExits = new RecentMap<string, number>(REMEMBERED);
  /** By key, the writes that other publishers' have replaced. */
  private readonly replaced = new RecentMap<string, WriterState>(REMEMBERED);

  get bytes(): number {
    return ENTRY_BYTES * (this.exits.size + this.ownExits.size + this.replaced.size);
  }

  /** The key has left a view, with or because of this value. */
  noteExit(view: number, key: string, value: Rank): void {
    if (value.publisher === undefined) this.ownExits.set(`${view} ${key}`, value.version);
    else this.noteSharedExit(key, value);
  }

  noteReplacement(key: string, last: Rank, next: Rank): void {
    const { publisher, number = 0 } = last;
    if (publisher === next.publisher || publisher === undefined || publisher === EXPIRY) return;
    const writers = this.writersOf(key);
    if (progress(writers, publisher, number) < 0) record(writers, publisher, number, 0);
  }

  /** The write that took the key out has been lost. */
  forgetExit(key: string): void {
    this.exits.delete(key);
  }

  /** Whether a later value has taken the key out of any view. */
  supersedes(key: string, value: Rank): boolean {
    const last = this.exits.get(key);
    return last !== undefined && compareRanks(last, value) > 0;
  }

  /** Whether a later value has left this view. */
  hasLeft(view: number, key: string, { version }: Rank): boolean {
    return !this.ownExits.empty && version < (this.ownExits.get(`${view} ${key}`) ?? 0);
  }

  /** Whether views have had a later write of this publisher, which its rank no longer shows. */
  isStepBack(key: string, { publisher = '', number = 0 }: Rank): boolean {
    const writers = this.replaced.empty ? undefined : this.replaced.get(key);
    return writers !== undefined && progress(writers, publisher, number) > 0;
  }

  /** Moves another's entries here. */
  take(other: PastValues): void {
    for (const [key, last] of other.exits.drain()) this.noteSharedExit(key, last);
    for (const [name, version] of other.ownExits.drain()) this.ownExits.set(name, version);
    for (const [key, writers] of other.replaced.drain()) absorb(this.writersOf(key), writers);
  }

  age(): void {
    for (const table of [this.exits, this.ownExits, this.replaced]) table.age();
  }

  private writersOf(key: string): WriterState {
    const writers = this.replaced.get(key) ?? {
      publisher: '',
      number: 0,
      appliedFrom: 0,
      earlier: undefined,
      earlierFrom: undefined,
    };
    this.replaced.set(key, writers);
    return writers;
  }

  private noteSharedExit(key: string, { version, publisher, number }: Rank): void {
    const [last, next] = [this.exits.get(key), { version, publisher, number }];
    if (last !== undefined && compareRanks(last, next) > 0) return;
    if (last !== undefined) this.noteReplacement(key, last, next);
    this.exits.set(key, next);
  }
}
