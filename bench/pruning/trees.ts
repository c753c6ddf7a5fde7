import { nextHop } from '../../src/overlay/greedy.js';
import type { Peer, Point } from '../../src/overlay/peer.js';
import { chooseShortcuts } from '../../src/roster/choose-shortcuts.js';
import { delaunayGraph } from '../../test/sim/delaunay-oracle.js';

/** One source's tree. Brokers are numbered. */
export interface Tree {
  source: number;
  parent: number[];
  children: number[][];
  /** Every broker but the source, each before its parent. */
  upward: number[];
}

/** The trees of the first `sources` brokers: a parent is the greedy next hop, over Delaunay links and about so many shortcuts. */
export function greedyTrees(points: Point[], sources: number, shortcuts = 0): Tree[] {
  const peers = points.map((point, broker) => ({ id: String(broker), point }) as Peer);
  const graph = delaunayGraph(peers);
  const neighbors = peers.map(({ id }) => [...(graph.get(id) ?? [])].map((other) => peers[Number(other)]));
  const members = peers.map((peer) => ({ key: peer.id, peer, zone: '', leaving: false }));
  if (shortcuts > 0)
    members.forEach(
      (member, broker) => void neighbors[broker].push(...chooseShortcuts(member, members, shortcuts)),
    );
  return points.slice(0, sources).map((target, source) => {
    const parent = peers.map((peer, broker) => Number(nextHop(peer, neighbors[broker], target)?.id ?? -1));
    const children = peers.map((): number[] => []);
    parent.forEach((above, broker) => void children[above]?.push(broker));
    const downward = [source];
    for (const broker of downward) downward.push(...children[broker]);
    if (downward.length < points.length) throw new Error('Greedy routing did not reach the source');
    return { source, parent, children, upward: downward.slice(1).reverse() };
  });
}

export function randomPoints(count: number, random: () => number): Point[] {
  return Array.from({ length: count }, () => [360 * random() - 180, 180 * random() - 90]);
}
