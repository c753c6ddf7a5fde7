/**
 * The entries of an index, by the dimensions that they bound. Every tree costs every event a search, so where filters
 * use many combinations of dimensions, not each gets one. The entries of the others are pooled: each is kept in a
 * tree over just its most selective dimension, its anchor, and the rest of it is checked when an event is found there.
 */

import type { BoxLayout } from './box-layout.js';
import { BoxTree } from './box-tree.js';
import type { Columns, IndexColumn } from './columns.js';
import type { Entries } from './grid-node.js';
import { probeOf } from './grid-plan.js';
import type { HitCollector, HitSink } from './hit-collector.js';
import { ListTable } from './list-table.js';

/** A new combination gets a tree at once while there are fewer than this. */
const FEW_TREES = 16;
/** A combination with more entries gets a tree. */
const MAX_POOLED = 256;
/** So does one whose pooled entries are checked in vain this often for each event, which costs as much as a search. */
const MAX_MISSES = 3;
const REVIEW_ROWS = 256;
/** The most entries that one review moves, which takes a few milliseconds. */
const REVIEW_ENTRIES = 2048;
/** A tree that was earned is given up when its entries have shrunk by this factor. */
const SHRINK = 4;
const PROBES = 64;
/** Misses are counted from one check in this many. */
const SAMPLED = 13;

/** A tree that each event is looked up in. */
export interface SearchTree {
  readonly columns: readonly IndexColumn[];
  readonly boxes: BoxTree;
  /** The place of the column that has several codes in a row, or -1. */
  readonly elementsAt: number;
  /** Takes the entries that hold an event. */
  readonly sink: HitSink;
}

/** The entries over one list of dimensions. They are all in one of `tree`, `table` and `pooled`. */
interface BoxSet {
  readonly columns: readonly IndexColumn[];
  readonly elementsAt: number;
  tree: SearchTree | undefined;
  table: ListTable | undefined;
  pooled: PooledEntry[];
  /** How many entries it had when it left the pool, or 0. */
  earnedAt: number;
  /** Since the last review. */
  misses: number;
}

interface PooledEntry {
  readonly set: BoxSet;
  readonly entry: number[];
  /** The place of the dimension that it is kept under. */
  readonly anchor: number;
  /** Its place in `slots`, which is its tag in the anchor's tree. */
  readonly slot: number;
}

const anchorEntry = new Float64Array(3);

export class BoxSets implements HitSink {
  readonly trees: SearchTree[] = [];
  readonly tables: ListTable[] = [];
  private sets: Map<string, BoxSet> | undefined;
  private pool: Pool | undefined;
  private rowsSinceReview = 0;
  private untilSample = SAMPLED;

  constructor(
    private readonly columns: Columns,
    private readonly hits: HitCollector,
  ) {}

  /** The set for a layout, with its columns. It lasts until its last entry is removed. */
  open({ key, dimensions }: BoxLayout): BoxSet {
    let set = this.sets?.get(key);
    if (set === undefined) {
      const columns = dimensions.map((dimension) => this.columns.acquire(dimension));
      const elementsAt = columns.findIndex(({ several }) => several);
      set = { columns, elementsAt, tree: undefined, table: undefined, pooled: [], earnedAt: 0, misses: 0 };
      if (columns.length === 1 && columns[0].kind === 'list') {
        set.table = new ListTable(columns[0]);
        this.tables.push(set.table);
      } else if (this.trees.length < FEW_TREES || columns.length <= 1)
        set.tree = this.addTree(columns, elementsAt, this.hits);
      this.sets = (this.sets ?? new Map()).set(key, set);
    }
    return set;
  }

  add(set: BoxSet, entry: Entries): void {
    if (set.pooled.length === MAX_POOLED) this.leavePool(set);
    const boxes = set.tree?.boxes ?? set.table;
    if (boxes !== undefined) boxes.add(entry);
    else this.addPooled(set, Array.from(entry.subarray(0, 2 * set.columns.length + 1)));
  }

  /** The entry must be in the set. */
  remove(set: BoxSet, entry: Entries): void {
    const boxes = set.tree?.boxes ?? set.table;
    if (boxes !== undefined) {
      boxes.remove(entry);
      return;
    }
    const at = set.pooled.findIndex((each) => each.entry.every((value, i) => value === entry[i]));
    this.removePooled(set.pooled.splice(at, 1)[0]);
  }

  /** After removals: drops a set that is empty, and pools one that has become small. */
  trim({ key }: BoxLayout, set: BoxSet): void {
    const { tree, table } = set;
    const size = (tree?.boxes ?? table)?.size ?? set.pooled.length;
    if (tree !== undefined && (size === 0 || SHRINK * size <= set.earnedAt)) {
      this.removeTree(tree);
      set.tree = undefined;
      for (const entry of tree.boxes.drain()) this.addPooled(set, Array.from(entry));
    }
    if (size > 0) return;
    if (table !== undefined) this.tables.splice(this.tables.indexOf(table), 1);
    for (const column of set.columns) this.columns.release(column);
    this.sets?.delete(key);
  }

  /** Before so many events are matched: gives trees to the sets that the pool serves badly. */
  review(rows: number): void {
    if (this.pool === undefined) return;
    if (this.rowsSinceReview >= REVIEW_ROWS) {
      let moved = 0;
      for (const set of this.pool.missed.splice(0)) {
        if (
          SAMPLED * set.misses > MAX_MISSES * this.rowsSinceReview &&
          moved < REVIEW_ENTRIES &&
          set.pooled.length > 0
        ) {
          moved += set.pooled.length;
          this.leavePool(set);
        }
        set.misses = 0;
      }
      this.rowsSinceReview = 0;
    }
    this.rowsSinceReview += rows;
  }

  /** Takes an entry of an anchor's tree. */
  take(leaf: Entries, at: number): boolean {
    const { slots, guardColumns, guards, missed } = this.pool as Pool;
    const { row } = this.hits;
    const slot = leaf[at] | 0;
    const sampled = --this.untilSample === 0;
    if (sampled) this.untilSample = SAMPLED;
    else {
      const value = (guardColumns[slot] as IndexColumn).values[row];
      if (!(value >= guards[2 * slot] && value <= guards[2 * slot + 1])) return false;
    }
    const { set, entry, anchor } = slots[slot] as PooledEntry;
    const { columns } = set;
    for (let i = 0; i < columns.length; i++) {
      if (i === anchor) continue;
      const value = columns[i].values[row];
      if (value >= entry[2 * i] && value <= entry[2 * i + 1]) continue;
      if (sampled && set.misses++ === 0) missed.push(set);
      return false;
    }
    return this.hits.takeTag(entry[2 * columns.length]);
  }

  private addPooled(set: BoxSet, entry: number[]): void {
    this.pool ??= {
      slots: [],
      free: [],
      guardColumns: [],
      guards: [],
      anchors: new Map(),
      probes: new WeakMap(),
      missed: [],
    };
    const { slots, free, guardColumns, guards, anchors, probes } = this.pool;
    // Only a tree can look an event up under each of several codes.
    const shares = set.columns.map((column, i) =>
      column.several ? -1 : shareOf(column, entry[2 * i], entry[2 * i + 1], probes),
    );
    const [anchor, guard] = [...shares.keys()].sort((a, b) => shares[a] - shares[b]);
    const column = set.columns[anchor];
    const tree = anchors.get(column) ?? this.addTree([column], column.several ? 0 : -1, this);
    anchors.set(column, tree);
    const pooled = { set, entry, anchor, slot: free.pop() ?? slots.length };
    slots[pooled.slot] = pooled;
    guardColumns[pooled.slot] = set.columns[guard];
    guards[2 * pooled.slot] = entry[2 * guard];
    guards[2 * pooled.slot + 1] = entry[2 * guard + 1];
    set.pooled.push(pooled);
    tree.boxes.add(anchorEntryOf(pooled));
  }

  private removePooled(pooled: PooledEntry): void {
    const { slots, free, guardColumns, anchors } = this.pool as Pool;
    const column = pooled.set.columns[pooled.anchor];
    const tree = anchors.get(column) as SearchTree;
    tree.boxes.remove(anchorEntryOf(pooled));
    slots[pooled.slot] = undefined;
    guardColumns[pooled.slot] = undefined;
    free.push(pooled.slot);
    if (tree.boxes.size > 0) return;
    this.removeTree(tree);
    anchors.delete(column);
    if (anchors.size === 0) this.pool = undefined;
  }

  private leavePool(set: BoxSet): void {
    set.tree = this.addTree(set.columns, set.elementsAt, this.hits);
    set.earnedAt = set.pooled.length;
    set.misses = 0;
    for (const pooled of set.pooled.splice(0)) {
      this.removePooled(pooled);
      set.tree.boxes.add(Float64Array.from(pooled.entry));
    }
  }

  private addTree(columns: readonly IndexColumn[], elementsAt: number, sink: HitSink): SearchTree {
    const tree = { columns, boxes: new BoxTree(columns.length), elementsAt, sink };
    this.trees.push(tree);
    return tree;
  }

  private removeTree(tree: SearchTree): void {
    this.trees.splice(this.trees.indexOf(tree), 1);
  }
}

interface Pool {
  readonly slots: (PooledEntry | undefined)[];
  readonly free: number[];
  /** By slot: the second most selective column, and its low and high. They refuse most events in fewer reads. */
  readonly guardColumns: (IndexColumn | undefined)[];
  readonly guards: number[];
  readonly anchors: Map<IndexColumn, SearchTree>;
  /** Where events are assumed to fall in each column: where the latest entries are. */
  readonly probes: WeakMap<IndexColumn, number[]>;
  /** The sets that have misses. */
  readonly missed: BoxSet[];
}

/** The share of a column's probes that a range holds, once it has become one of them. */
function shareOf(column: IndexColumn, low: number, high: number, probes: Pool['probes']): number {
  const latest = probes.get(column) ?? [];
  probes.set(column, latest);
  if (latest.push(probeOf(low, high)) > PROBES) latest.shift();
  let inside = 0;
  for (const probe of latest) if (probe >= low && probe <= high) inside++;
  return inside / latest.length;
}

function anchorEntryOf({ entry, anchor, slot }: PooledEntry): Entries {
  anchorEntry[0] = entry[2 * anchor];
  anchorEntry[1] = entry[2 * anchor + 1];
  anchorEntry[2] = slot;
  return anchorEntry;
}
