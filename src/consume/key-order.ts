import { RecentMap } from '../core/recent-map.js';
import type { KeyColumns, RecordBatch } from '../log/record-batch.js';

/** Keys in each of the two generations. */
const REMEMBERED_KEYS = 100_000;
/** Sources from which another has taken over a key. */
const REMEMBERED_SOURCES = 1000;

interface LastEvent {
  version: number;
  publisher: string;
  number: number;
  /** The version of the last event from another publisher. */
  before: number;
}

/** Why an event is out of order: a later one of its key has been delivered, only from the same publisher or from any. */
export type Lateness = 'same publisher' | 'any publisher';

/**
 * Finds keyed events that come after a later one of their key. While a mesh is split both sides own the key, so
 * neither's events name the other's as a dependency.
 */
export class KeyOrder extends RecentMap<string, LastEvent> {
  /**
   * The highest version seen: by now, by the last change of generation, and by the one before that. A key whose
   * last version is no higher than `forgotten` may have been dropped.
   */
  private highest = { now: 0, old: 0, forgotten: 0 };
  private readonly succeeded = new RecentMap<string, true>(REMEMBERED_SOURCES);

  constructor() {
    super(REMEMBERED_KEYS);
  }

  override age(): void {
    super.age();
    const { now, old } = this.highest;
    this.highest = { now, old: now, forgotten: old };
  }

  noteDependencies({ after }: RecordBatch): void {
    for (const [source] of after ?? []) this.succeeded.set(source, true);
  }

  /** Takes over what another has seen, whose subscriptions are served with these from now on. */
  absorb(other: KeyOrder): void {
    this.highest.now = Math.max(this.highest.now, other.highest.now);
    for (const [key, last] of other.entries())
      if (last.version > (this.get(key)?.version ?? 0)) this.set(key, last);
  }

  /** Takes note of a delivered event, and says why it is out of order if it is. */
  check(source: string, publisher: string, keyed: KeyColumns, row: number): Lateness | undefined {
    const key = keyed.keys[row];
    const version = keyed.versions[row];
    const number = keyed.numbers[row];
    const young = this.young.get(key);
    const last = young ?? this.old.get(key);
    if (version > this.highest.now) this.highest.now = version;
    if (last === undefined) {
      // The key may be forgotten. That matters only for an old version from a source that another has taken over
      // from, since each source's own events are in order.
      const unsure = version < this.highest.forgotten && this.succeeded.get(source);
      this.set(key, { version, publisher, number, before: 0 });
      return unsure ? 'any publisher' : undefined;
    }
    if (young === undefined) this.set(key, last);
    if (last.publisher === publisher ? number < last.number : version < last.version)
      return last.publisher === publisher && version >= last.before ? 'same publisher' : 'any publisher';
    if (last.publisher !== publisher) last.before = last.version;
    // A second copy, or a publisher's next write, may have a lower version from the other side of a split.
    if (version > last.version) last.version = version;
    last.publisher = publisher;
    last.number = number;
    return undefined;
  }
}
