import { listFor } from '../core/collect.js';
import type { EventBlock } from '../match/event-block.js';
import { MatchIndex } from '../match/match-index.js';
import { hashValue, VALUE_HASHES } from './hash.js';
import type { Region } from './region.js';
import { setHas, type ValueSet } from './value-set.js';

const BUCKETS = 4096;
const HASHES_PER_BUCKET = VALUE_HASHES / BUCKETS;
/** A value that this many regions share says little about them: further ones are indexed by their ranges. */
const CROWDED = 16;

/**
 * Finds the events that lie in any of a changing set of regions. A region with only ranges goes into a
 * match index. One with value sets goes in the buckets that the hashes of its first set fall in, or,
 * where those are crowded, into a second match index whose hits are checked against the sets.
 */
export class RegionIndex {
  private readonly plain = new MatchIndex();
  private crowded: MatchIndex | undefined;
  private readonly handles = new Map<Region, number>();
  private readonly crowdedByHandle = new Map<number, Region>();
  /** By facet, then by bucket number. Empty entries are deleted. */
  private readonly buckets = new Map<string, Map<number, Region[]>>();

  add(region: Region): void {
    const filter = [{ axes: region.axes, bounds: region.bounds, terms: [] }];
    if (region.sets.length === 0) {
      this.handles.set(region, this.plain.add(filter));
      return;
    }
    for (const set of region.sets) if (this.addToBuckets(region, set)) return;
    this.crowded ??= new MatchIndex();
    const handle = this.crowded.add(filter);
    this.handles.set(region, handle);
    this.crowdedByHandle.set(handle, region);
  }

  /** The very object that was added. */
  remove(region: Region): void {
    const handle = this.handles.get(region);
    this.handles.delete(region);
    if (handle === undefined) {
      for (const set of region.sets) this.removeFromBuckets(region, set);
    } else if (region.sets.length === 0) {
      this.plain.remove(handle);
    } else {
      this.crowded?.remove(handle);
      this.crowdedByHandle.delete(handle);
    }
  }

  select(block: EventBlock, marks: Uint8Array): void {
    this.plain.select(block, marks);
    for (const [facet, buckets] of this.buckets) {
      const { starts, hashes } = hashColumn(block, facet);
      for (let row = 0; row < block.count; row++) {
        for (let at = starts[row]; at < starts[row + 1] && marks[row] === 0; at++) {
          const hash = hashes[at];
          const bucket = buckets.get(Math.floor(hash / HASHES_PER_BUCKET));
          if (
            bucket?.some((region) => inSets(region, block, row, facet, hash) && inRanges(region, block, row))
          )
            marks[row] = 1;
        }
      }
    }
    if (!this.crowded || this.crowdedByHandle.size === 0) return;
    const { offsets, handles } = this.crowded.match(block);
    for (let row = 0; row < block.count; row++) {
      for (let i = offsets[row]; i < offsets[row + 1] && marks[row] === 0; i++) {
        const region = this.crowdedByHandle.get(handles[i]);
        if (region && inSets(region, block, row)) marks[row] = 1;
      }
    }
  }

  /** False if the set's buckets are crowded and the region has something else to be found by. */
  private addToBuckets(region: Region, set: ValueSet): boolean {
    const buckets = this.buckets.get(set.facet) ?? new Map<number, Region[]>();
    const numbers = bucketNumbers(set);
    const hasChoice = region.axes.length > 0 || set !== region.sets.at(-1);
    if (hasChoice && numbers.some((number) => (buckets.get(number)?.length ?? 0) >= CROWDED)) return false;
    this.buckets.set(set.facet, buckets);
    for (const number of numbers) listFor(buckets, number).push(region);
    return true;
  }

  private removeFromBuckets(region: Region, set: ValueSet): void {
    const buckets = this.buckets.get(set.facet);
    if (!buckets) return;
    for (const number of bucketNumbers(set)) {
      const rest = buckets.get(number)?.filter((other) => other !== region) ?? [];
      if (rest.length > 0) buckets.set(number, rest);
      else buckets.delete(number);
    }
    if (buckets.size === 0) this.buckets.delete(set.facet);
  }
}

function bucketNumbers(set: ValueSet): number[] {
  const bucketOf = (hash: number): number => Math.floor(hash / HASHES_PER_BUCKET);
  if (set.hashes)
    return set.hashes.map(bucketOf).filter((number, i, all) => i === 0 || number !== all[i - 1]);
  const first = bucketOf(set.low);
  return Array.from({ length: bucketOf(set.high) - first + 1 }, (_, i) => first + i);
}

/** Row `r` has `hashes[starts[r]]` up to `hashes[starts[r + 1]]`. Only the elements of an array are several. */
interface HashColumn {
  readonly starts: Int32Array;
  readonly hashes: readonly number[];
}

/** Every link of a broker looks at the same block, so its values are hashed once. */
const hashColumns = new WeakMap<object, HashColumn>();

function hashColumn(block: EventBlock, facet: string): HashColumn {
  const values = block.facet(facet);
  let column = hashColumns.get(values);
  if (!column) {
    const starts = new Int32Array(block.count + 1);
    const hashes: number[] = [];
    for (let row = 0; row < block.count; row++) {
      const value = values[row];
      if (typeof value === 'object') for (const element of value) hashes.push(hashValue(element));
      else if (value !== undefined) hashes.push(hashValue(value));
      starts[row + 1] = hashes.length;
    }
    column = { starts, hashes };
    hashColumns.set(values, column);
  }
  return column;
}

/** For the facet that the region was found by, only the hash that found it is tried. */
function inSets({ sets }: Region, block: EventBlock, row: number, foundBy?: string, hash = -1): boolean {
  for (const set of sets)
    if (!(set.facet === foundBy ? setHas(set, hash) : inSet(set, block, row))) return false;
  return true;
}

function inSet(set: ValueSet, block: EventBlock, row: number): boolean {
  const { starts, hashes } = hashColumn(block, set.facet);
  for (let at = starts[row]; at < starts[row + 1]; at++) if (setHas(set, hashes[at])) return true;
  return false;
}

function inRanges({ axes, bounds }: Region, block: EventBlock, row: number): boolean {
  if (axes.length === 0) return true;
  return block
    .numbers(axes)
    .every((column, i) => column[row] >= bounds[2 * i] && column[row] <= bounds[2 * i + 1]);
}
