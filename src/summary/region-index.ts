import { listFor } from '../core/collect.js';
import type { EventBlock } from '../match/event-block.js';
import { MatchIndex } from '../match/match-index.js';
import { hashValue, VALUE_HASHES } from './hash.js';
import type { Region } from './region.js';
import { setHas, type ValueSet } from './value-set.js';

const SHELVES = 4096;
const HASHES_PER_SHELF = VALUE_HASHES / SHELVES;
/** A value that this many regions share says little about them: further ones go by their ranges. */
const CROWDED = 16;

/**
 * Finds the events that lie in any of a changing set of regions. A region with only ranges goes into a
 * match index. One with value sets goes on the shelves that the hashes of its first set fall on, or,
 * where those are crowded, into a second match index whose hits are checked against the sets.
 */
export class RegionIndex {
  private readonly plain = new MatchIndex();
  private crowded: MatchIndex | undefined;
  private readonly handles = new Map<Region, number>();
  private readonly crowdedByHandle = new Map<number, Region>();
  /** By attribute, then by shelf number. Empty entries are deleted. */
  private readonly shelves = new Map<string, Map<number, Region[]>>();

  add(region: Region): void {
    const filter = [{ axes: region.axes, bounds: region.bounds, terms: [] }];
    if (region.sets.length === 0) {
      this.handles.set(region, this.plain.add(filter));
      return;
    }
    for (const set of region.sets) if (this.shelve(region, set)) return;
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
      for (const set of region.sets) this.unshelve(region, set);
    } else if (region.sets.length === 0) {
      this.plain.remove(handle);
    } else {
      this.crowded?.remove(handle);
      this.crowdedByHandle.delete(handle);
    }
  }

  select(block: EventBlock, marks: Uint8Array): void {
    this.plain.select(block, marks);
    for (const [attribute, shelves] of this.shelves) {
      const hashes = hashColumn(block, attribute);
      for (let row = 0; row < block.count; row++) {
        if (marks[row] === 1) continue;
        const shelf = shelves.get(Math.floor(hashes[row] / HASHES_PER_SHELF));
        if (shelf?.some((region) => inSets(region, block, row) && inRanges(region, block, row)))
          marks[row] = 1;
      }
    }
    if (!this.crowded || this.crowdedByHandle.size === 0) return;
    const { offsets, handles } = this.crowded.match(block);
    for (let row = 0; row < block.count; row++) {
      for (let i = offsets[row]; i < offsets[row + 1] && marks[row] !== 1; i++) {
        const region = this.crowdedByHandle.get(handles[i]);
        if (region && inSets(region, block, row)) marks[row] = 1;
      }
    }
  }

  /** False if the set's shelves are crowded and the region has something else to be found by. */
  private shelve(region: Region, set: ValueSet): boolean {
    const shelves = this.shelves.get(set.attribute) ?? new Map<number, Region[]>();
    const numbers = shelfNumbers(set);
    const hasChoice = region.axes.length > 0 || set !== region.sets.at(-1);
    if (hasChoice && numbers.some((number) => (shelves.get(number)?.length ?? 0) >= CROWDED)) return false;
    this.shelves.set(set.attribute, shelves);
    for (const number of numbers) listFor(shelves, number).push(region);
    return true;
  }

  private unshelve(region: Region, set: ValueSet): void {
    const shelves = this.shelves.get(set.attribute);
    if (!shelves) return;
    for (const number of shelfNumbers(set)) {
      const rest = shelves.get(number)?.filter((other) => other !== region) ?? [];
      if (rest.length > 0) shelves.set(number, rest);
      else shelves.delete(number);
    }
    if (shelves.size === 0) this.shelves.delete(set.attribute);
  }
}

function shelfNumbers(set: ValueSet): number[] {
  const shelfOf = (hash: number): number => Math.floor(hash / HASHES_PER_SHELF);
  if (set.hashes) return set.hashes.map(shelfOf).filter((number, i, all) => i === 0 || number !== all[i - 1]);
  const first = shelfOf(set.low);
  return Array.from({ length: shelfOf(set.high) - first + 1 }, (_, i) => first + i);
}

/** Every link of a broker looks at the same block, so its values are hashed once. */
const hashColumns = new WeakMap<object, Int32Array>();

/** The hash of the attribute in each row, or -1. */
function hashColumn(block: EventBlock, attribute: string): Int32Array {
  const values = block.scalars(attribute);
  let hashes = hashColumns.get(values);
  if (!hashes) {
    hashes = new Int32Array(block.count);
    for (let row = 0; row < block.count; row++) {
      const value = values[row];
      hashes[row] = value === undefined ? -1 : hashValue(value);
    }
    hashColumns.set(values, hashes);
  }
  return hashes;
}

function inSets({ sets }: Region, block: EventBlock, row: number): boolean {
  for (const set of sets) if (!setHas(set, hashColumn(block, set.attribute)[row])) return false;
  return true;
}

function inRanges({ axes, bounds }: Region, block: EventBlock, row: number): boolean {
  if (axes.length === 0) return true;
  return block
    .numbers(axes)
    .every((column, i) => column[row] >= bounds[2 * i] && column[row] <= bounds[2 * i + 1]);
}
