/** The hot path of matching: from a point to the entries that hold it. It allocates nothing. */

import type { Hits } from './hits.js';
import { cellAt, type Entries, type Node } from './split.js';

/** Gives `hits` each entry under `root` that holds the point. True if `hits` asked to stop. */
export function search(root: Node, point: Float64Array, stride: number, hits: Hits): boolean {
  let node = root;
  while (!Array.isArray(node)) {
    const { hulls, children, cells } = node;
    const value = point[node.dimension];
    const cell = cellAt(value, node.origin, node.scale, cells);
    const last = Math.min(cells - 1, cell + node.ahead);
    // Mostly one child holds the value, and the loop goes on into it. Only the others take a call.
    let next = value >= hulls[2 * cells] && value <= hulls[2 * cells + 1] ? cells : -1;
    for (let child = Math.max(0, cell - node.behind); child <= last; child++) {
      if (value > hulls[2 * child + 1] || value < hulls[2 * child]) continue;
      if (next >= 0 && search(children[next] as Node, point, stride, hits)) return true;
      next = child;
    }
    if (next < 0) return false;
    node = children[next] as Node;
  }
  return scan(node, point, stride, hits);
}

function scan(leaf: Entries, point: Float64Array, stride: number, hits: Hits): boolean {
  const dimensions = stride >> 1;
  for (let at = 0; at < leaf.length; at += stride) {
    // Comparisons are combined as integers: branching on each would be mispredicted half the time.
    let inside = 1;
    for (let i = 0; i < dimensions; i++) {
      inside &= +(point[i] >= leaf[at + 2 * i]) & +(point[i] <= leaf[at + 2 * i + 1]);
    }
    if (inside !== 0 && hits.take(leaf, at + stride - 1)) return true;
  }
  return false;
}
