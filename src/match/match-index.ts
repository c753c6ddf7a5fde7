import type { Axis, Box, Filter } from '../filter/box.js';
import { matches } from '../filter/evaluate.js';
import { BoxTree } from './box-tree.js';
import { type Column, Columns } from './columns.js';
import { EventBlock } from './event-block.js';
import { Hits, tagOf } from './hits.js';
import { type Layout, layoutOf } from './layout.js';
import { Visits } from './leaves.js';

/** Row `r` matched `handles[offsets[r]]` up to `handles[offsets[r + 1]]`, in no particular order. */
export interface Matches {
  offsets: Uint32Array;
  handles: Uint32Array;
}

/** The boxes over one list of dimensions. */
interface Group {
  readonly columns: readonly Column[];
  readonly tree: BoxTree;
}

/** Every column costs time and memory for every event. A filter that needs more is tested plainly. */
const MAX_COLUMNS = 512;
/** A block with more coordinates than this is matched in parts. */
const MAX_COORDINATES = 1 << 22;
/** Matching moves a leaf for this many events, so that a tree's move ends even without changes. */
const ROWS_PER_LEAF = 32;
const MAX_LEAVES_PER_MATCH = 64;
/** Leaves listed before they are searched. Their first lines fit the nearest cache. */
const VISITS = 64;
const NO_OFFSETS = new Uint32Array(0);

const visits = new Visits();
const point = new Float64Array(MAX_COLUMNS);
const entry = new Float64Array(2 * MAX_COLUMNS + 1);

/** From events to the filters that they match, exactly, for filters that come and go. */
export class MatchIndex {
  /** By handle. */
  private readonly filters: (Filter | undefined)[] = [];
  private readonly freeHandles: number[] = [];
  private readonly columns = new Columns();
  private readonly hits = new Hits(this.filters, this.columns);
  private readonly groups: Group[] = [];
  private groupsByKey: Map<string, Group> | undefined;
  /** The filters past `MAX_COLUMNS`, by handle. */
  private unindexed: Map<number, Filter> | undefined;
  private offsets = NO_OFFSETS;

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
      for (let box = 0; box < filter.length; box++) this.file(handle, filter, box, true);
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
      for (let box = 0; box < filter.length; box++) this.file(handle, filter, box, false);
    }
    this.filters[handle] = undefined;
    this.freeHandles.push(handle);
  }

  /** The handles that each row matches, each once. The next call reuses the arrays. */
  match(block: EventBlock): Matches {
    if (this.offsets.length <= block.count) this.offsets = new Uint32Array(Math.max(8, 2 * block.count));
    this.hits.count = 0;
    this.run(block, 0, undefined);
    return { offsets: this.offsets, handles: this.hits.handles };
  }

  /** Sets `marks[row]` to 1 where any filter matches. Rows that are marked already are skipped. */
  select(block: EventBlock, marks: Uint8Array): void {
    if (this.size > 0) this.run(block, 0, marks);
  }

  /** `base` is the place of the block's first row in the caller's block. */
  private run(block: EventBlock, base: number, marks: Uint8Array | undefined): void {
    const { hits, columns } = this;
    if (block.count * columns.size > MAX_COORDINATES) {
      const half = block.count >> 1;
      this.run(new EventBlock(block.bytes, block.spans.subarray(0, 2 * half)), base, marks);
      this.run(new EventBlock(block.bytes, block.spans.subarray(2 * half)), base + half, marks);
      return;
    }
    for (const { tree } of this.groups)
      tree.advance(Math.min(MAX_LEAVES_PER_MATCH, Math.ceil(block.count / ROWS_PER_LEAF)));
    columns.load(block);
    hits.block = block;
    for (let row = 0; row < block.count; ) {
      const first = row;
      visits.count = 0;
      for (; row < block.count && visits.count < VISITS; row++)
        if (marks?.[base + row] !== 1) this.locate(row);
      visits.warm();
      this.search(block, first, row, base, marks);
    }
    visits.stores.length = 0;
    hits.block = undefined;
    columns.unload();
  }

  private locate(row: number): void {
    const { groups } = this;
    visits.row = row;
    for (let group = 0; group < groups.length; group++) {
      visits.group = group;
      if (loadPoint(groups[group].columns, row)) groups[group].tree.locate(point, visits);
    }
  }

  /** Searches the leaves that have been listed for these rows. */
  private search(block: EventBlock, first: number, end: number, base: number, marks?: Uint8Array): void {
    const { groups, hits, offsets } = this;
    const { fields, stores, count } = visits;
    for (let row = first, visit = 0; row < end; row++) {
      hits.begin(row, marks !== undefined);
      let stopped = marks?.[base + row] === 1;
      for (let loaded = -1; visit < count && fields[3 * visit] === row; visit++) {
        if (stopped) continue;
        const group = fields[3 * visit + 1];
        if (group !== loaded) loadPoint(groups[group].columns, row);
        loaded = group;
        stopped = stores[visit].search(fields[3 * visit + 2], point, hits);
      }
      if (!stopped && this.unindexed?.size) stopped = this.searchUnindexed(this.unindexed, block.text(row));
      if (marks === undefined) offsets[base + row + 1] = hits.count;
      else if (stopped) marks[base + row] = 1;
    }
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
  private file(handle: number, filter: Filter, place: number, adding: boolean): void {
    const box: Box = filter[place];
    const layout = layoutOf(box, filter.length);
    const group = this.groupsByKey?.get(layout.key) ?? this.openGroup(layout);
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
      entry[at] = tagOf(handle, filter, place, box.terms.length > layout.coded.length);
      if (adding) group.tree.add(entry);
      else group.tree.remove(entry);
    }
    if (group.tree.size === 0) this.closeGroup(layout, group);
  }

  private openGroup({ key, dimensions }: Layout): Group {
    const columns = dimensions.map((dimension) => this.columns.acquire(dimension));
    const group = { columns, tree: new BoxTree(columns.length) };
    this.groups.push(group);
    this.groupsByKey = (this.groupsByKey ?? new Map()).set(key, group);
    return group;
  }

  private closeGroup({ key }: Layout, group: Group): void {
    for (const column of group.columns) this.columns.release(column);
    this.groups.splice(this.groups.indexOf(group), 1);
    this.groupsByKey?.delete(key);
  }
}

/** Puts a row's coordinates in `point`. False if it lacks one. */
function loadPoint(columns: readonly Column[], row: number): boolean {
  // A tree without dimensions still reads the first coordinate, and accepts any number there.
  point[0] = 0;
  for (let i = 0; i < columns.length; i++) {
    const value = columns[i].values[row];
    if (Number.isNaN(value)) return false;
    point[i] = value;
  }
  return true;
}
