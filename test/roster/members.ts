/** Made-up rosters, and the paths through them. Benchmarks use these too. */

import { randomId } from '../../src/core/clock.js';
import { nextHop } from '../../src/overlay/greedy.js';
import { chooseShortcuts } from '../../src/roster/choose-shortcuts.js';
import type { Member } from '../../src/roster/roster.js';
import { BUCKETS, Placement } from '../../src/store/placement.js';
import { delaunayGraph } from '../sim/delaunay-oracle.js';

/** Brokers at random positions, dealt to the zones in turn. */
export function membersAt(count: number, random: () => number, zones = ['']): Member[] {
  return Array.from({ length: count }, (_, i) => {
    const [id, point] = [randomId(random), [360 * random() - 180, 180 * random() - 90] as const];
    const peer = { id, incarnation: 1, url: `ws://${id}`, position: point, point };
    return { key: id, peer, zone: zones[i % zones.length], leaving: false };
  });
}

/** Each bucket's owner. */
export function ownersOf(members: readonly Member[]): Member[] {
  const placement = new Placement(members, undefined, 0);
  return Array.from({ length: BUCKETS }, (_, bucket) => placement.ownerOf(bucket));
}

/** The lengths of greedy paths between random pairs, and how many links the brokers on them have chosen. */
export function greedyPaths(
  members: readonly Member[],
  shortcuts: number,
  pairs: number,
  random: () => number,
) {
  const byId = new Map(members.map((member) => [member.peer.id, member]));
  const graph = delaunayGraph(members.map(({ peer }) => peer));
  const links = new Map<string, Member['peer'][]>();
  const linksOf = (id: string) => {
    const chosen = () => (shortcuts === 0 ? [] : chooseShortcuts(byId.get(id), members, shortcuts));
    if (!links.has(id))
      links.set(id, [...new Set([...[...graph.get(id)].map((other) => byId.get(other).peer), ...chosen()])]);
    return links.get(id);
  };
  const hops = Array.from({ length: pairs }, () => {
    const from = Math.floor(random() * members.length);
    const target = members[(from + 1 + Math.floor(random() * (members.length - 1))) % members.length].peer;
    let count = 0;
    for (let at = members[from].peer; at !== target; count++) at = nextHop(at, linksOf(at.id), target.point);
    return count;
  });
  return { hops, links: [...links.values()].map(({ length }) => length) };
}

export const mean = (values: readonly number[]) =>
  values.reduce((sum, value) => sum + value, 0) / values.length;
