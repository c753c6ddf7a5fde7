import type { EventBlock } from '../match/event-block.js';
import { RangecastError } from '../protocol/errors.js';
import { decodeDelta } from './delta.js';
import type { SummaryDelta } from './delta-tracker.js';
import { addToDigest, removeFromDigest } from './hash.js';
import type { Region } from './region.js';
import { RegionGrid } from './region-grid.js';
import { RegionIndex } from './region-index.js';

/** A grid is built anew when the copy has had as many edits as it had regions, and these. */
const GRID_SLACK = 16;

let verdicts = new Uint8Array(0);

/** A parent's copy of a child's summary, kept up to date by the child's deltas. */
export class SummaryCopy {
  /** Equal to the child's `Summary.digest` if no delta has been lost. */
  digest = 0;
  private readonly byId = new Map<number, Region>();
  /** Built for the first event: many trees carry none. */
  private index: RegionIndex | undefined;
  private grid: RegionGrid | undefined;
  private editsUntilGrid = 0;

  /** `limit` is the most regions that the copy will hold. */
  constructor(private readonly limit: number) {}

  get size(): number {
    return this.byId.size;
  }

  regions(): Region[] {
    return [...this.byId.values()];
  }

  /**
   * Applies an encoded delta, and returns what it did: adding a region that is there, or removing
   * one that is not, does nothing. If the bytes are malformed or would take the copy past its limit,
   * it throws and the copy is as it was.
   */
  apply(bytes: Uint8Array): SummaryDelta {
    const { added, removedIds } = decodeDelta(bytes, this.limit);
    return this.change(added, removedIds);
  }

  /** As `apply`, for a delta that has been decoded. */
  change(additions: readonly Region[], removals: readonly number[]): SummaryDelta {
    const removedIds = new Set(removals);
    const removed = [...removedIds].flatMap((id) => this.byId.get(id) ?? []);
    const added = [...new Map(additions.map((region) => [region.id, region])).values()].filter(
      ({ id }) => !this.byId.has(id) || removedIds.has(id),
    );
    const size = this.size - removed.length + added.length;
    if (size > this.limit) {
      throw new RangecastError('too_many', `A summary of ${size} regions is past the limit of ${this.limit}`);
    }

    for (const region of removed) {
      this.byId.delete(region.id);
      this.digest = removeFromDigest(this.digest, region.id);
      this.index?.remove(region);
      this.grid?.remove(region);
    }
    for (const region of added) {
      this.byId.set(region.id, region);
      this.digest = addToDigest(this.digest, region.id);
      this.index?.add(region);
      this.grid?.add(region);
    }
    this.editsUntilGrid -= added.length + removed.length;
    if (this.editsUntilGrid <= 0) this.grid = undefined;
    if (size === 0) this.index = undefined;
    return { added, removed };
  }

  /** Sets `marks[row]` to 1 for each event inside the summary, and leaves the other marks alone. */
  select(block: EventBlock, marks: Uint8Array): void {
    if (this.size === 0) return;
    if (this.editsUntilGrid <= 0) {
      this.grid = RegionGrid.of(this.regions());
      this.editsUntilGrid = this.size + GRID_SLACK;
    }
    if (!this.grid?.usable) {
      this.search(block, marks);
      return;
    }
    if (verdicts.length < block.count) verdicts = new Uint8Array(2 * block.count);
    if (this.grid.decide(block, marks, verdicts) > 0) this.search(block, verdicts);
    for (let row = 0; row < block.count; row++) marks[row] |= verdicts[row] & 1;
  }

  /** Looks only at the rows whose mark is 0. */
  private search(block: EventBlock, marks: Uint8Array): void {
    if (!this.index) {
      this.index = new RegionIndex();
      for (const region of this.byId.values()) this.index.add(region);
    }
    this.index.select(block, marks);
  }
}
