import type { Footprint } from './scale.js';

/** Outlines under one enclosing outline. */
const GROUP = 32;
/** Groups only grow as outlines come and go, so they are drawn afresh after this many changes. */
const REDRAW_AFTER = 32;

/**
 * The rectangles that a list of regions cast on a scale's first two attributes: a quick test that
 * rules out containment. The list is in Hilbert order, so a run of them is compact, and the whole is
 * a two-level R-tree in flat arrays of left, right, bottom and top. Every add searches it.
 */
export class Outlines {
  private readonly items: number[] = [];
  private readonly groups: number[] = [];
  private changes = 0;

  insert(index: number, footprint: Footprint): void {
    const [left, right, bottom, top] = outlineOf(footprint);
    this.items.splice(4 * index, 0, left, right, bottom, top);
    // Each later group has taken over the last item of the one before.
    this.enclose(index);
    for (let i = index - (index % GROUP) + GROUP; 4 * i < this.items.length; i += GROUP) this.enclose(i);
    this.changes++;
  }

  remove(index: number): void {
    this.items.splice(4 * index, 4);
    for (let i = index - (index % GROUP) + GROUP - 1; 4 * i < this.items.length; i += GROUP) this.enclose(i);
    this.changes++;
  }

  /** The new footprint contains the old. */
  grow(index: number, footprint: Footprint): void {
    const outline = outlineOf(footprint);
    for (let i = 0; i < 4; i++) this.items[4 * index + i] = outline[i];
    this.enclose(index);
  }

  /** The first index from `start` on whose outline is around the footprint's, or -1. */
  nextAround(footprint: Footprint, start: number): number {
    if (this.changes >= REDRAW_AFTER) this.redraw();
    const { items, groups } = this;
    const outline = outlineOf(footprint);
    for (let i = start; 4 * i < items.length; ) {
      const group = (i / GROUP) | 0;
      const end = (group + 1) * GROUP;
      if (around(groups, 4 * group, outline, 0)) {
        for (; i < end && 4 * i < items.length; i++) if (around(items, 4 * i, outline, 0)) return i;
      }
      i = end;
    }
    return -1;
  }

  /** The indexes whose outlines are inside the footprint's, highest first. */
  inside(footprint: Footprint): number[] {
    const { items, groups } = this;
    const outline = outlineOf(footprint);
    const found: number[] = [];
    for (let i = items.length / 4 - 1; i >= 0; ) {
      const group = (i / GROUP) | 0;
      const first = group * GROUP;
      if (touches(groups, 4 * group, outline)) {
        for (; i >= first; i--) if (around(outline, 0, items, 4 * i)) found.push(i);
      }
      i = first - 1;
    }
    return found;
  }

  private redraw(): void {
    this.groups.length = 0;
    for (let i = 0; 4 * i < this.items.length; i++) this.enclose(i);
    this.changes = 0;
  }

  /** Stretches an item's group around it. */
  private enclose(index: number): void {
    const { items, groups } = this;
    const from = 4 * index;
    const to = 4 * ((index / GROUP) | 0);
    if (to === groups.length) groups.push(1, 0, 1, 0);
    if (items[from] < groups[to]) groups[to] = items[from];
    if (items[from + 1] > groups[to + 1]) groups[to + 1] = items[from + 1];
    if (items[from + 2] < groups[to + 2]) groups[to + 2] = items[from + 2];
    if (items[from + 3] > groups[to + 3]) groups[to + 3] = items[from + 3];
  }
}

/** An attribute that the region does not name reaches past the unit square. */
export function outlineOf({ sides }: Footprint): number[] {
  const outline = [0, 1.5, 0, 1.5];
  for (let i = 0; i < sides.length && sides[i].rank < 2; i++) {
    outline[2 * sides[i].rank] = sides[i].low;
    outline[2 * sides[i].rank + 1] = sides[i].high;
  }
  return outline;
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
