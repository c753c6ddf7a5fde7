import { hashText, mix } from '../core/hash.js';
import { delaunayNeighbors } from '../overlay/geometry.js';
import { byDistance } from '../overlay/greedy.js';
import type { Peer } from '../overlay/peer.js';
import type { Member } from './roster.js';

/** So many nearest brokers are Delaunay neighbours, or next to one. */
const NEAR = 8;

/**
 * About `count` brokers to link to beside the Delaunay neighbours: all, if there are no more. Otherwise they are
 * ranked by distance, and each doubling of the rank gets the same number of links, so a greedy path takes about
 * log N hops (Steiner ch. 4). The choice goes by a hash, so it seldom changes when brokers come and go.
 *
 * With zones, the Delaunay neighbours within this broker's zone are added, so a greedy path need not leave the zone
 * before it is at the zone's broker nearest to its target.
 */
export function chooseShortcuts(self: Member, members: readonly Member[], count: number): Peer[] {
  const others = members.filter((member) => member !== self);
  if (others.length <= count) return others.map(({ peer }) => peer);
  const ranked = others.map(({ peer }) => peer).sort(byDistance(self.peer.point));
  const bands = Math.max(1, Math.ceil(Math.log2(ranked.length / NEAR)));
  const seed = hashText(self.peer.id);
  const chosen: Peer[] = [];
  for (let band = 0; band < bands; band++) {
    const end = Math.ceil(ranked.length / 2 ** band);
    const scored = ranked
      .slice(Math.ceil(end / 2), end)
      .map((peer) => ({ peer, score: mix(hashText(peer.id, seed)) }))
      .sort((a, b) => a.score - b.score);
    chosen.push(...scored.slice(0, Math.ceil(count / bands)).map(({ peer }) => peer));
  }
  const sameZone = others.filter(({ zone }) => zone === self.zone).map(({ peer }) => peer);
  if (sameZone.length < others.length) chosen.push(...delaunayNeighbors(self.peer.point, sameZone));
  return [...new Set(chosen)];
}
