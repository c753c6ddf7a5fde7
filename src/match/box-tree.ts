import type { Hits } from './hits.js';
import { planGrid } from './plan.js';
import { search } from './search.js';
import { type Entries, type Node, newEntries, Split } from './split.js';

/** A leaf with more entries becomes a split. */
const LEAF_ENTRIES = 20;
/** A split is planned afresh once its count has grown or shrunk by this factor. */
const DRIFT = 3;
/** The most entries rebuilt in one go, which takes a few milliseconds. */
const REBUILD_ENTRIES = 8192;
/** A split is not planned from a smaller sample. */
const MIN_SAMPLE = 32;
/** Leaves at this depth just grow. It bounds every recursion here. */
const MAX_DEPTH = 48;

/**
 * Boxes over one list of dimensions, in a tree of one-dimensional grids that adapts to them.
 *
 * Small subtrees are rebuilt on the spot when their plan is out of date. When a large one is, the top
 * of a new tree is planned from a sample, and entries move over a leaf at a time. Meanwhile each entry
 * is in exactly one of the two trees, and searches look in both.
 */
export class BoxTree {
  size = 0;
  private root: Node = newEntries();
  private old: { readonly root: Node; readonly leaves: Iterator<Entries> } | undefined;
  private readonly stride: number;
  /** A subtree that is too large to rebuild on the spot is out of date. */
  private stale = false;
  /** Additions and removals since the last move began. They pay for the next. */
  private changes = 0;

  constructor(dimensions: number) {
    this.stride = 2 * dimensions + 1;
  }

  add(entry: Entries): void {
    this.root = this.insert(this.root, entry, 0, 0);
    this.size++;
    this.changed();
  }

  /** The entry must be in the tree. */
  remove(entry: Entries): void {
    if (this.delete(this.root, entry, 0)) this.root = this.shrunk(this.root, 0) ?? newEntries();
    else if (this.old !== undefined) this.delete(this.old.root, entry, 0);
    this.size--;
    this.changed();
  }

  /** Gives `hits` each entry that holds the point. True if `hits` asked to stop. */
  search(point: Float64Array, hits: Hits): boolean {
    if (search(this.root, point, this.stride, hits)) return true;
    return this.old !== undefined && search(this.old.root, point, this.stride, hits);
  }

  /** Moves up to this many leaves to the new tree, if a move is under way. */
  advance(leaves: number): void {
    for (let moved = 0; moved < leaves && this.old !== undefined; moved++) {
      const { done, value: leaf } = this.old.leaves.next();
      if (done) {
        this.old = undefined;
        return;
      }
      for (let at = 0; at < leaf.length; at += this.stride) this.root = this.insert(this.root, leaf, at, 0);
      leaf.length = 0;
    }
  }

  private changed(): void {
    this.changes++;
    if (this.old !== undefined) {
      this.advance(1);
    } else if (this.stale && 2 * this.changes > this.size) {
      const every = Math.ceil(this.size / REBUILD_ENTRIES);
      this.old = { root: this.root, leaves: leavesOf(this.root) };
      this.root = this.outline(this.collect(this.root, every), every, 0) ?? newEntries();
      this.stale = false;
      this.changes = 0;
    }
  }

  /** Returns the node that takes the place of `node`. */
  private insert(node: Node, entries: Entries, at: number, depth: number): Node {
    if (Array.isArray(node)) {
      this.append(node, entries, at);
      return node.length > LEAF_ENTRIES * this.stride ? this.build(node, depth) : node;
    }
    if (node.count >= DRIFT * node.planned) {
      if (node.count <= REBUILD_ENTRIES)
        return this.build(this.append(this.collect(node, 1), entries, at), depth);
      this.stale = true;
    }
    const child = node.admit(entries, at, this.stride);
    node.children[child] = this.insert(node.children[child] ?? newEntries(), entries, at, depth + 1);
    return node;
  }

  private delete(node: Node, entry: Entries, depth: number): boolean {
    if (Array.isArray(node)) return deleteFromLeaf(node, entry, this.stride);
    const index = node.childFor(entry, 0, this.stride);
    const child = node.children[index];
    if (child === undefined || !this.delete(child, entry, depth + 1)) return false;
    node.count--;
    const replacement = this.shrunk(child, depth + 1);
    if (replacement === undefined) node.clear(index);
    else node.children[index] = replacement;
    return true;
  }

  /** What takes the place of a node that has lost an entry. */
  private shrunk(node: Node, depth: number): Node | undefined {
    // During a move, the old tree must keep its leaves, and the new one is not yet as full as planned.
    if (this.old !== undefined) return node;
    if (Array.isArray(node)) return node.length > 0 ? node : undefined;
    if (DRIFT * node.count >= node.planned) return node;
    if (node.count <= REBUILD_ENTRIES) return this.build(this.collect(node, 1), depth);
    this.stale = true;
    return node;
  }

  private build(entries: Entries, depth: number): Node {
    const count = entries.length / this.stride;
    if (depth >= MAX_DEPTH) return entries;
    if (count <= LEAF_ENTRIES) return entries.slice();
    const split = new Split(planGrid(entries, this.stride, count, depth), count);
    this.partition(split, entries).forEach((part, child) => {
      split.children[child] = this.build(part, depth + 1);
    });
    return split;
  }

  /** Empty splits for `weight` times as many entries as the sample. */
  private outline(sample: Entries, weight: number, depth: number): Split | undefined {
    const count = sample.length / this.stride;
    if (count < MIN_SAMPLE || depth >= MAX_DEPTH) return undefined;
    const split = new Split(planGrid(sample, this.stride, count * weight, depth), count * weight);
    this.partition(split, sample).forEach((part, child) => {
      split.children[child] = this.outline(part, weight, depth + 1) ?? newEntries();
    });
    split.count = 0;
    return split;
  }

  /** Admits the entries to the split. The result has holes for the children that get none. */
  private partition(split: Split, entries: Entries): Entries[] {
    const parts = new Array<Entries>(split.children.length);
    for (let at = 0; at < entries.length; at += this.stride) {
      const child = split.admit(entries, at, this.stride);
      parts[child] = this.append(parts[child] ?? newEntries(), entries, at);
    }
    return parts;
  }

  /** One in every so many of the entries beneath a node. */
  private collect(node: Node, every: number): Entries {
    const entries = newEntries();
    let at = 0;
    const visit = (next: Node | undefined): void => {
      if (Array.isArray(next)) {
        for (; at < next.length; at += every * this.stride) this.append(entries, next, at);
        at -= next.length;
      } else {
        next?.children.forEach(visit);
      }
    };
    visit(node);
    return entries;
  }

  private append(target: Entries, source: Entries, at: number): Entries {
    for (let i = 0; i < this.stride; i++) target.push(source[at + i]);
    return target;
  }
}

function deleteFromLeaf(leaf: Entries, entry: Entries, stride: number): boolean {
  for (let at = 0; at < leaf.length; at += stride) {
    let i = stride - 1;
    while (i >= 0 && leaf[at + i] === entry[i]) i--;
    if (i >= 0) continue;
    const last = leaf.length - stride;
    for (i = 0; i < stride; i++) leaf[at + i] = leaf[last + i];
    for (i = 0; i < stride; i++) leaf.pop();
    return true;
  }
  return false;
}

function* leavesOf(node: Node): Generator<Entries> {
  if (Array.isArray(node)) yield node;
  else for (const child of node.children) if (child !== undefined) yield* leavesOf(child);
}
