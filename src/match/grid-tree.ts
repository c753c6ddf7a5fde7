import { cellAt, type Entries, GridNode, NONE, type Node } from './grid-node.js';
import { planGrid } from './grid-plan.js';
import { LeafStore, type LeafVisits } from './leaves.js';
import { newFloats } from './slab.js';

/** A leaf with more entries becomes a grid node. */
const LEAF_ENTRIES = 64;
/** A grid node is planned afresh once its count has grown or shrunk by this factor. */
const DRIFT = 3;
/** The most entries rebuilt in one go, which takes a few milliseconds. */
const REBUILD_ENTRIES = 8192;
/** A grid node is not planned from a smaller sample. */
const MIN_SAMPLE = 32;
/** Leaves at this depth just grow. It bounds every recursion here. */
const MAX_DEPTH = 48;

/** Entries in a tree of one-dimensional grids. A small subtree is rebuilt when its plan is out of date. */
export class GridTree {
  /** A subtree that is too large to rebuild on the spot is out of date. */
  stale = false;
  /** While set, removal leaves the shape alone: the tree is being filled or emptied. */
  frozen = false;
  private root: Node = NONE;
  private readonly leaves: LeafStore;

  constructor(private readonly stride: number) {
    this.leaves = new LeafStore(stride);
  }

  /** Lists each leaf that may hold the point. */
  locate(point: Float64Array, visits: LeafVisits, from: Node = this.root): void {
    let node = from;
    while (typeof node !== 'number') {
      const { hulls, children, cells } = node;
      const value = point[node.dimension];
      const cell = cellAt(value, node.origin, node.scale, cells);
      const last = Math.min(cells - 1, cell + node.ahead);
      // Mostly one child holds the value, and the loop goes on into it. Only the others take a call.
      let next = value >= hulls[2 * cells] && value <= hulls[2 * cells + 1] ? cells : -1;
      for (let child = Math.max(0, cell - node.behind); child <= last; child++) {
        if (value > hulls[2 * child + 1] || value < hulls[2 * child]) continue;
        if (next >= 0) this.locate(point, visits, children[next]);
        next = child;
      }
      if (next < 0) return;
      node = children[next];
    }
    if (node !== NONE) visits.add(this.leaves, node);
  }

  add(entries: Entries, at: number): void {
    this.root = this.insert(this.root, entries, at, 0);
  }

  /** Whether the entry was here. */
  remove(entry: Entries): boolean {
    const found = this.delete(this.root, entry, 0);
    if (found) this.root = this.shrunk(this.root, 0);
    return found;
  }

  /** An empty tree whose upper levels are planned for this one's entries, from a sample of them. */
  successor(): GridTree {
    const every = Math.ceil(this.countOf(this.root) / REBUILD_ENTRIES);
    const tree = new GridTree(this.stride);
    tree.root = tree.skeleton(this.collect(this.root, Math.max(1, every)), every, 0);
    return tree;
  }

  /** Takes the entries out of a frozen tree, a leaf at a time. */
  *drain(node: Node = this.root): Generator<Entries> {
    if (typeof node === 'number') {
      if (node !== NONE) yield this.leaves.takeAll(node);
    } else {
      for (const child of node.children) yield* this.drain(child);
    }
  }

  /** Returns the node that takes the place of `node`. */
  private insert(node: Node, entries: Entries, at: number, depth: number): Node {
    if (typeof node === 'number') {
      const leaf = node === NONE ? this.leaves.create(entries, at, 1) : this.leaves.add(node, entries, at);
      return this.leaves.countOf(leaf) > LEAF_ENTRIES && depth < MAX_DEPTH ? this.rebuild(leaf, depth) : leaf;
    }
    if (node.count >= DRIFT * node.planned) {
      if (node.count <= REBUILD_ENTRIES) return this.insert(this.rebuild(node, depth), entries, at, depth);
      this.stale = true;
    }
    const child = node.countEntry(entries, at, this.stride);
    node.children[child] = this.insert(node.children[child], entries, at, depth + 1);
    return node;
  }

  private delete(node: Node, entry: Entries, depth: number): boolean {
    if (typeof node === 'number') return node !== NONE && this.leaves.delete(node, entry);
    const child = node.childFor(entry, 0, this.stride);
    if (!this.delete(node.children[child], entry, depth + 1)) return false;
    node.count--;
    node.children[child] = this.shrunk(node.children[child], depth + 1);
    if (node.children[child] === NONE) node.clear(child);
    return true;
  }

  /** What takes the place of a node that has lost an entry. */
  private shrunk(node: Node, depth: number): Node {
    if (this.frozen) return node;
    if (typeof node === 'number') {
      if (this.leaves.countOf(node) > 0) return this.leaves.trimmed(node);
    } else if (DRIFT * node.count >= node.planned) {
      return node;
    } else if (node.count > REBUILD_ENTRIES) {
      this.stale = true;
      return node;
    }
    return this.rebuild(node, depth);
  }

  private rebuild(node: Node, depth: number): Node {
    const entries = this.collect(node, 1);
    this.forEachLeaf(node, (leaf) => this.leaves.release(leaf));
    return this.build(entries, depth);
  }

  private build(entries: Entries, depth: number): Node {
    const count = entries.length / this.stride;
    if (count === 0) return NONE;
    if (count <= LEAF_ENTRIES || depth >= MAX_DEPTH) return this.leaves.create(entries, 0, count);
    const gridNode = new GridNode(planGrid(entries, this.stride, count, depth), count);
    gridNode.partition(entries, this.stride, (part) => this.build(part, depth + 1));
    return gridNode;
  }

  /** Empty nodes for `weight` times as many entries as the sample. */
  private skeleton(sample: Entries, weight: number, depth: number): Node {
    const count = sample.length / this.stride;
    if (count < MIN_SAMPLE || count * weight <= LEAF_ENTRIES || depth >= MAX_DEPTH) return NONE;
    const gridNode = new GridNode(planGrid(sample, this.stride, count * weight, depth), count * weight);
    gridNode.partition(sample, this.stride, (part) => this.skeleton(part, weight, depth + 1));
    gridNode.count = 0;
    return gridNode;
  }

  /** A copy of one in every so many of the entries beneath a node. */
  private collect(node: Node, every: number): Entries {
    const { stride, leaves } = this;
    const entries = newFloats(stride * Math.ceil(this.countOf(node) / every));
    let length = 0;
    let index = 0;
    this.forEachLeaf(node, (leaf) => {
      const count = leaves.countOf(leaf);
      for (; index < count; index += every, length += stride) leaves.copyEntry(leaf, index, entries, length);
      index -= count;
    });
    return entries;
  }

  private forEachLeaf(node: Node, visit: (leaf: number) => void): void {
    if (typeof node !== 'number') for (const child of node.children) this.forEachLeaf(child, visit);
    else if (node !== NONE) visit(node);
  }

  private countOf(node: Node): number {
    if (typeof node !== 'number') return node.count;
    return node === NONE ? 0 : this.leaves.countOf(node);
  }
}
