import { type Random, randomId } from '../../src/core/clock.js';
import type { Membership } from '../../src/overlay/membership.js';
import type { Mesh } from '../../src/overlay/mesh.js';
import { type Peer, pointFor } from '../../src/overlay/peer.js';

/** The seam: the private state in which a mesh keeps its candidates and neighbours. */
export const repairOf = (mesh: Mesh) => (mesh as unknown as { membership: Membership }).membership.repair;

/** Drops, misplaces and invents entries of a broker's tables, and lets it act on the result. */
export function corruptOverlay(mesh: Mesh, random: Random): void {
  const repair = repairOf(mesh);
  const [x, y] = mesh.self.point;
  const nearby = () => [x + (random() - 0.5) * 20, y + (random() - 0.5) * 20] as const;
  const ghost = (url?: string): Peer => {
    const id = randomId(random);
    const point = random() < 0.5 ? nearby() : pointFor(id);
    return { id, incarnation: 1, url: url ?? `ws://ghost-${id}`, position: point, point };
  };
  const misplace = (peer: Peer): Peer => ({ ...peer, point: nearby() });
  const tableOf = (peers: Peer[]) => ({ peers, beyond: [] });
  const wipe = random() < 0.25;
  for (const [id, candidate] of [...repair.candidates]) {
    const roll = random();
    if (wipe || roll < 0.3) repair.candidates.delete(id);
    else if (roll < 0.45) candidate.table = tableOf([]);
    else if (roll < 0.6) candidate.table = tableOf(candidate.table?.peers.map(misplace) ?? []);
    else if (roll < 0.7) candidate.table = tableOf([ghost(), ghost(candidate.peer.url)]);
    else if (roll < 0.8) candidate.peer = misplace(candidate.peer);
    else if (roll < 0.9) candidate.told = Math.floor(random() * 2 ** 32);
  }
  for (const peer of [ghost(), ghost(mesh.self.url)]) {
    if (random() < 0.5) repair.candidates.set(peer.id, { peer });
  }
  repair.settle();
}
