import type { Axis, Box, Filter } from '../filter/box.js';
import { matches } from '../filter/evaluate.js';
import { layoutOf } from './box-layout.js';
import { BoxSets, type SearchTree } from './box-sets.js';
import { Columns, codesIn } from './columns.js';
import { EventBlock } from './event-block.js';
import { HitCollector, tagOf } from './hit-collector.js';
import { LeafVisits } from './leaves.js';
import { ANY_LIST, type ListCodes } from './list-codes.js';

/** Row `r` matched `handles[offsets[r]]` up to `handles[offsets[r + 1]]`, in no particular order. */
export interface Matches {
  offsets: Uint32Array;
  handles: Uint32Array;
  /** The first row that has not been matched. */
  end: number;
}

/** Every column costs time and memory for every event. A filter that needs more is left unindexed. */
const MAX_COLUMNS = 512;
/** A block with more coordinates than this is matched in parts. */
const MAX_COORDINATES = 1 << 22;
/** Matching advances a rebuild by one leaf for this many events, so that it ends even if no filter changes. */
const ROWS_PER_LEAF = 32;
const MAX_LEAVES_PER_MATCH = 64;
/** Leaves listed before they are searched. Their first lines fit the nearest cache. */
const VISITS = 64;
const NO_OFFSETS = new Uint32Array(0);

// All indexes share these, so no call into one may start while another is under way.
const visits = new LeafVisits();
const point = new Float64Array(MAX_COLUMNS);
const entry = new Float64Array(2 * MAX_COLUMNS + 1);

/** From events to the filters that they match, for filters that come and go. It must agree exactly with `matches`. */
export class MatchIndex {
  /** By handle. */
  private readonly filters: (Filter | undefined)[] = [];
  private readonly freeHandles: number[] = [];
  private readonly columns = new Columns();
  private readonly hits = new HitCollector(this.filters, this.columns);
  private readonly boxSets = new BoxSets(this.columns, this.hits);
  /** The filters past `MAX_COLUMNS`, by handle. */
  private unindexed: Map<number, Filter> | undefined;
  private offsets = NO_OFFSETS;
  private maxHits = 0;

  get size(): number {
    return this.filters.length - this.freeHandles.length;
  }

  /** The axes that matching reads. It is the same array for as long as they are the same. */
  get axes(): readonly Axis[] {
    return this.columns.axes;
  }

  /** Returns a handle: a small integer, which is used again after `remove`. */
  add(filter: Filter): number {
    const handle = this.freeHandles.pop() ?? this.filters.length;
    this.filters[handle] = filter;
    if (this.hasRoomFor(filter)) {
      for (let box = 0; box < filter.length; box++) this.updateEntries(handle, filter, box, true);
    } else {
      this.unindexed = (this.unindexed ?? new Map()).set(handle, filter);
    }
    return handle;
  }

  /** Does nothing for a handle that is not in use. */
  remove(handle: number): void {
    const filter = this.filters[handle];
    if (filter === undefined) return;
    if (!this.unindexed?.delete(handle)) {
      for (let box = 0; box < filter.length; box++) this.updateEntries(handle, filter, box, false);
    }
    this.filters[handle] = undefined;
    this.freeHandles.push(handle);
  }

  /**
   * The handles that each row from `first` up to `end` matches, each once. It ends early once it has `maxHits`. The
   * next call reuses the arrays.
   */
  match(block: EventBlock, first = 0, end = block.count, maxHits = Number.POSITIVE_INFINITY): Matches {
    if (this.offsets.length <= block.count) this.offsets = new Uint32Array(Math.max(8, 2 * block.count));
    this.hits.count = 0;
    this.offsets[first] = 0;
    this.maxHits = maxHits;
    const reached = this.run(block, first, end, 0, undefined);
    return { offsets: this.offsets, handles: this.hits.handles, end: reached };
  }

  /** Sets `marks[row]` to 1 where any filter matches. Rows with any mark but 0 are skipped. */
  select(block: EventBlock, marks: Uint8Array): void {
    if (this.size > 0) this.run(block, 0, block.count, 0, marks);
  }

  /** Returns the row that it has stopped at. `base` is the place of the block's first row in the caller's block. */
  private run(
    block: EventBlock,
    start: number,
    end: number,
    base: number,
    marks: Uint8Array | undefined,
  ): number {
    const { hits, columns } = this;
    if (block.count * columns.size > MAX_COORDINATES) {
      let row = start;
      for (let next = row; row === next && row < end; ) {
        next = Math.min(end, row + Math.floor(MAX_COORDINATES / columns.size));
        row += this.run(
          new EventBlock(block.bytes, block.spans.subarray(2 * row, 2 * next)),
          0,
          next - row,
          base + row,
          marks,
        );
      }
      return row;
    }
    this.boxSets.review(end - start);
    for (const { boxes } of this.boxSets.trees)
      boxes.advance(Math.min(MAX_LEAVES_PER_MATCH, Math.ceil((end - start) / ROWS_PER_LEAF)));
    columns.load(block);
    hits.block = block;
    let row = start;
    do {
      const first = row;
      visits.count = 0;
      for (; row < end && visits.count < VISITS; row++)
        if (marks === undefined || marks[base + row] === 0) this.locate(row);
      visits.prefetch();
      row = this.search(block, first, row, base, marks);
    } while (row < end && (marks !== undefined || hits.count < this.maxHits));
    visits.stores.length = 0;
    hits.block = undefined;
    columns.unload();
    return row;
  }

  private locate(row: number): void {
    const { trees } = this.boxSets;
    visits.row = row;
    for (let tree = 0; tree < trees.length; tree++) {
      visits.tree = tree;
      const { columns, boxes, elementsAt } = trees[tree];
      if (!loadPoint(trees[tree], row)) continue;
      if (elementsAt < 0) {
        boxes.locate(point, visits);
        continue;
      }
      for (const code of codesIn(columns[elementsAt], row)) {
        point[elementsAt] = code;
        visits.element = code;
        boxes.locate(point, visits);
      }
    }
  }

  /** Searches the leaves that have been listed for these rows, and returns the row that it has stopped at. */
  private search(block: EventBlock, first: number, end: number, base: number, marks?: Uint8Array): number {
    const { hits, offsets } = this;
    const { trees, tables } = this.boxSets;
    const { fields, stores, count } = visits;
    for (let row = first, visit = 0; row < end; row++) {
      if (marks !== undefined && marks[base + row] !== 0) continue;
      hits.begin(row, marks !== undefined);
      let stopped = false;
      for (let loaded = -1; visit < count && fields[4 * visit] === row; visit++) {
        if (stopped) continue;
        const tree = fields[4 * visit + 1];
        if (tree !== loaded) loadPoint(trees[tree], row);
        loaded = tree;
        const { elementsAt, sink } = trees[tree];
        if (elementsAt >= 0) point[elementsAt] = fields[4 * visit + 3];
        stopped = stores[visit].search(fields[4 * visit + 2], point, sink);
      }
      for (let i = 0; i < tables.length && !stopped; i++) stopped = tables[i].search(row, hits);
      if (!stopped && this.unindexed?.size) stopped = this.searchUnindexed(this.unindexed, block.text(row));
      if (marks === undefined) {
        offsets[base + row + 1] = hits.count;
        if (hits.count >= this.maxHits) return row + 1;
      } else if (stopped) marks[base + row] = 1;
    }
    return end;
  }

  /** True if `hits` asked to stop. */
  private searchUnindexed(filters: Map<number, Filter>, text: string): boolean {
    const event = JSON.parse(text);
    for (const [handle, filter] of filters)
      if (matches(filter, event) && this.hits.report(handle)) return true;
    return false;
  }

  private hasRoomFor(filter: Filter): boolean {
    let most = this.columns.size;
    for (const box of filter) most += box.axes.length + box.terms.length;
    if (most <= MAX_COLUMNS) return true;
    const wanted = new Map(
      filter.map((box) => layoutOf(box, filter.length)).map((layout) => [layout.key, layout]),
    );
    const fresh = new Set<string>();
    for (const { dimensions } of wanted.values()) {
      for (const { attribute, kind } of dimensions) {
        if (this.columns.find(attribute, kind) === undefined) fresh.add(`${kind} ${attribute}`);
      }
    }
    return this.columns.size + fresh.size <= MAX_COLUMNS;
  }

  /** Adds or removes the entries of one box. */
  private updateEntries(handle: number, filter: Filter, place: number, adding: boolean): void {
    const box: Box = filter[place];
    const layout = layoutOf(box, filter.length);
    const { boxSets } = this;
    const set = boxSets.open(layout);
    const { codes } = this.columns;
    for (let i = 0; i < layout.entries; i++) {
      let at = 0;
      for (; at < box.bounds.length; at++) entry[at] = box.bounds[at];
      for (const { values } of layout.coded) {
        const value = values[values.length === 1 ? 0 : i];
        const code = adding ? codes.acquire(value) : codes.release(value);
        entry[at++] = code;
        entry[at++] = code;
      }
      if (layout.longList !== undefined) {
        const lists = set.columns[set.elementsAt].lists as ListCodes;
        const { values } = layout.longList;
        entry.fill(ANY_LIST, at, at + 2)[at + 2] = tagOf(handle, filter, place, true);
        if (adding) boxSets.add(set, entry);
        else boxSets.remove(set, entry);
        entry.fill(adding ? lists.acquire(values) : lists.release(values), at, at + 2);
        at += 2;
      }
      entry[at] = tagOf(handle, filter, place, layout.hasMoreTerms);
      if (adding) boxSets.add(set, entry);
      else boxSets.remove(set, entry);
    }
    if (!adding) boxSets.trim(layout, set);
  }
}

/** Puts a row's coordinates in `point`, all but an element's. False if it lacks one. */
function loadPoint({ columns, elementsAt }: SearchTree, row: number): boolean {
  // A tree without dimensions still reads the first coordinate, and accepts any number there.
  point[0] = 0;
  for (let i = 0; i < columns.length; i++) {
    if (i === elementsAt) continue;
    const value = columns[i].values[row];
    if (Number.isNaN(value)) return false;
    point[i] = value;
  }
  return true;
}
