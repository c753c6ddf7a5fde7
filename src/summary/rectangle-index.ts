import type { UnitBox } from './scale.js';

/** Rectangles under one node of the index. */
const NODE_SIZE = 32;
/** Nodes only grow as rectangles come and go, so they are rebuilt after this many edits. */
const REBUILD_AFTER = 32;

/**
 * The rectangles of a list of regions, projected on a scale's first two attributes: a quick test that
 * rules out containment. The list is in Hilbert order, so neighbours in it are close, and the whole is
 * a two-level R-tree in flat arrays of left, right, bottom and top. Every add searches it.
 */
export class RectangleIndex {
  private readonly items: number[] = [];
  private readonly nodes: number[] = [];
  private edits = 0;

  insert(index: number, unitBox: UnitBox): void {
    const [left, right, bottom, top] = rectangleOf(unitBox);
    this.items.splice(4 * index, 0, left, right, bottom, top);
    // Each later node has taken over the last item of the one before.
    this.enclose(index);
    for (let i = index - (index % NODE_SIZE) + NODE_SIZE; 4 * i < this.items.length; i += NODE_SIZE)
      this.enclose(i);
    this.edits++;
  }

  remove(index: number): void {
    this.items.splice(4 * index, 4);
    for (let i = index - (index % NODE_SIZE) + NODE_SIZE - 1; 4 * i < this.items.length; i += NODE_SIZE)
      this.enclose(i);
    this.edits++;
  }

  /** The new box contains the old. */
  grow(index: number, unitBox: UnitBox): void {
    const rectangle = rectangleOf(unitBox);
    for (let i = 0; i < 4; i++) this.items[4 * index + i] = rectangle[i];
    this.enclose(index);
  }

  /** The first index from `start` on whose rectangle is around the box's, or -1. */
  nextAround(unitBox: UnitBox, start: number): number {
    if (this.edits >= REBUILD_AFTER) this.rebuild();
    const { items, nodes } = this;
    const rectangle = rectangleOf(unitBox);
    for (let i = start; 4 * i < items.length; ) {
      const node = (i / NODE_SIZE) | 0;
      const end = (node + 1) * NODE_SIZE;
      if (around(nodes, 4 * node, rectangle, 0)) {
        for (; i < end && 4 * i < items.length; i++) if (around(items, 4 * i, rectangle, 0)) return i;
      }
      i = end;
    }
    return -1;
  }

  /** The indexes whose rectangles are inside the box's, highest first. */
  inside(unitBox: UnitBox): number[] {
    const { items, nodes } = this;
    const rectangle = rectangleOf(unitBox);
    const found: number[] = [];
    for (let i = items.length / 4 - 1; i >= 0; ) {
      const node = (i / NODE_SIZE) | 0;
      const first = node * NODE_SIZE;
      if (touches(nodes, 4 * node, rectangle)) {
        for (; i >= first; i--) if (around(rectangle, 0, items, 4 * i)) found.push(i);
      }
      i = first - 1;
    }
    return found;
  }

  private rebuild(): void {
    this.nodes.length = 0;
    for (let i = 0; 4 * i < this.items.length; i++) this.enclose(i);
    this.edits = 0;
  }

  /** Extends an item's node around it. */
  private enclose(index: number): void {
    const { items, nodes } = this;
    const from = 4 * index;
    const to = 4 * ((index / NODE_SIZE) | 0);
    if (to === nodes.length) nodes.push(1, 0, 1, 0);
    if (items[from] < nodes[to]) nodes[to] = items[from];
    if (items[from + 1] > nodes[to + 1]) nodes[to + 1] = items[from + 1];
    if (items[from + 2] < nodes[to + 2]) nodes[to + 2] = items[from + 2];
    if (items[from + 3] > nodes[to + 3]) nodes[to + 3] = items[from + 3];
  }
}

/** An attribute that the region does not name reaches past the unit square. */
export function rectangleOf({ sides }: UnitBox): number[] {
  const rectangle = [0, 1.5, 0, 1.5];
  for (let i = 0; i < sides.length && sides[i].rank < 2; i++) {
    rectangle[2 * sides[i].rank] = sides[i].low;
    rectangle[2 * sides[i].rank + 1] = sides[i].high;
  }
  return rectangle;
}

function around(outer: number[], o: number, inner: number[], i: number): boolean {
  return (
    outer[o] <= inner[i] &&
    outer[o + 1] >= inner[i + 1] &&
    outer[o + 2] <= inner[i + 2] &&
    outer[o + 3] >= inner[i + 3]
  );
}

function touches(a: number[], at: number, b: number[]): boolean {
  return a[at] <= b[1] && a[at + 1] >= b[0] && a[at + 2] <= b[3] && a[at + 3] >= b[2];
}
