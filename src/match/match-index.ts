import type { Axis, Box, Filter } from '../filter/box.js';
import { matches } from '../filter/evaluate.js';
import { BoxTree } from './box-tree.js';
import { type Column, Columns } from './columns.js';
import { EventBlock } from './event-block.js';
import { Hits, tagOf } from './hits.js';
import { type Layout, layoutOf } from './layout.js';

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
const NO_OFFSETS = new Uint32Array(0);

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
    const { hits, offsets, columns } = this;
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
    for (let row = 0; row < block.count; row++) {
      hits.begin(row, marks !== undefined);
      if (marks === undefined) {
        this.searchRow(block, row);
        offsets[base + row + 1] = hits.count;
      } else if (marks[base + row] === 0 && this.searchRow(block, row)) {
        marks[base + row] = 1;
      }
    }
    hits.block = undefined;
    columns.unload();
  }

  /** True if `hits` asked to stop. */
  private searchRow(block: EventBlock, row: number): boolean {
    const { groups, hits } = this;
    for (let g = 0; g < groups.length; g++) {
      const { columns, tree } = groups[g];
      let known = 0;
      for (; known < columns.length; known++) {
        point[known] = columns[known].values[row];
        if (Number.isNaN(point[known])) break;
      }
      // A tree without dimensions still reads the first coordinate, and accepts any number there.
      if (columns.length === 0) point[0] = 0;
      if (known === columns.length && tree.search(point, hits)) return true;
    }
    if (this.unindexed === undefined || this.unindexed.size === 0) return false;
    const event = JSON.parse(block.text(row));
    for (const [handle, filter] of this.unindexed)
      if (matches(filter, event) && hits.report(handle)) return true;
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
