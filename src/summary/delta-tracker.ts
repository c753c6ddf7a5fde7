import { addToDigest, removeFromDigest } from './hash.js';
import { equal, loosened, type Region } from './region.js';

/** How a set of regions has changed. No region is in both lists. */
export interface SummaryDelta {
  added: Region[];
  removed: Region[];
}

/** A summary's output as it was last taken, and the net delta since. */
export class DeltaTracker {
  digest = 0;
  private readonly taken = new Map<number, Region>();
  /** None of these is in `taken`. The two maps exist only between an edit and the next take. */
  private added: Map<number, Region> | undefined;
  /** All of these are in `taken`. */
  private removed: Map<number, Region> | undefined;

  get hasAdditions(): boolean {
    return this.added !== undefined && this.added.size > 0;
  }

  get changed(): boolean {
    return this.hasAdditions || (this.removed !== undefined && this.removed.size > 0);
  }

  regions(): Region[] {
    return [...this.taken.values()];
  }

  /**
   * The region itself, unless a different one has its id. Ids name regions on the wire, so a clash
   * would lose one of the two; a wider region with a free id loses nothing.
   */
  withFreeId(region: Region): Region {
    const holder = this.added?.get(region.id) ?? this.taken.get(region.id);
    return !holder || equal(holder, region) ? region : this.withFreeId(loosened(region));
  }

  /** The region must have a free id, and must not be in the output already. */
  add(region: Region): void {
    if (this.removed?.delete(region.id)) return;
    this.added ??= new Map();
    this.added.set(region.id, region);
  }

  remove(region: Region): void {
    if (this.added?.delete(region.id)) return;
    this.removed ??= new Map();
    this.removed.set(region.id, region);
  }

  take(): SummaryDelta {
    const added = [...(this.added?.values() ?? [])];
    const removed = [...(this.removed?.values() ?? [])];
    this.added = undefined;
    this.removed = undefined;
    for (const { id } of removed) {
      this.taken.delete(id);
      this.digest = removeFromDigest(this.digest, id);
    }
    for (const region of added) {
      this.taken.set(region.id, region);
      this.digest = addToDigest(this.digest, region.id);
    }
    return { added, removed };
  }
}
