import { hashText } from '../core/hash.js';
import { malformed, type PackedPeer, type PeerMessage, packPeer, unpackPeer } from './codec.js';
import type { Stamped } from './handshake.js';
import type { Peer, Point } from './peer.js';

/** A broker with more neighbours than this tells each only about the ones on its side. */
const MAX_TABLE = 16;

/** The sender's neighbours (`o.table`), or the ones that it leaves behind (`o.leave`). */
export interface TableMessage extends PeerMessage {
  peers: PackedPeer[];
  beyond: PackedPeer[];
}

export interface NeighborTable {
  peers: readonly Peer[];
  /**
   * From a broker in a chain: the neighbours of its neighbours. A chain has no way round, so this is
   * what closes it again when two brokers in a row fail together.
   */
  beyond: readonly Peer[];
}

/** "You are my neighbour, and this is the digest of your table as I hold it." */
export interface CheckMessage extends Stamped {
  digest: number;
}

/** "This broker exists. Link to it, or pass it on." */
export interface IntroduceMessage extends PeerMessage {
  peer: PackedPeer;
}

export const tableMessage = (t: 'o.table' | 'o.leave', table: NeighborTable): TableMessage => ({
  t,
  peers: table.peers.map(packPeer),
  beyond: table.beyond.map(packPeer),
});

export const introduction = (peer: Peer): IntroduceMessage => ({ t: 'o.introduce', peer: packPeer(peer) });

export function readTable({ peers, beyond }: TableMessage): NeighborTable {
  return { peers: readPeers(peers), beyond: readPeers(beyond) };
}

function readPeers(peers: unknown): Peer[] {
  if (!Array.isArray(peers) || peers.length > MAX_TABLE) {
    throw malformed(`a neighbour table is not a list of at most ${MAX_TABLE} brokers`);
  }
  return peers.map(unpackPeer);
}

/** The whole table of a broker, from its ring of neighbours and what they have reported. */
export function tableOf(
  self: Peer,
  ring: readonly Peer[],
  reported: (peer: Peer) => NeighborTable | undefined,
): NeighborTable {
  if (ring.length > 2) return { peers: ring, beyond: [] };
  const further = ring.flatMap((peer) => reported(peer)?.peers ?? []);
  return { peers: ring, beyond: further.filter(({ id }) => id !== self.id).slice(0, MAX_TABLE) };
}

/** The part of a table, whose peers are in order around `center`, that concerns the broker at `reader`. */
export function tableFor(center: Point, whole: NeighborTable, reader: Point): NeighborTable {
  const ring = whole.peers;
  if (ring.length <= MAX_TABLE) return whole;
  const bearing = ([x, y]: Point): number => Math.atan2(y - center[1], x - center[0]);
  const toReader = bearing(reader);
  const offsets = ring.map(({ point }) => Math.abs(Math.sin((bearing(point) - toReader) / 2)));
  const start = offsets.indexOf(Math.min(...offsets)) - MAX_TABLE / 2 + ring.length;
  return { peers: Array.from({ length: MAX_TABLE }, (_, i) => ring[(start + i) % ring.length]), beyond: [] };
}

const scratch = new DataView(new ArrayBuffer(24));

/** Equal for equal tables, in whatever order. */
export function digestOf({ peers, beyond }: NeighborTable): number {
  return (sumOfHashes(peers) + 3 * sumOfHashes(beyond)) >>> 0;
}

function sumOfHashes(peers: readonly Peer[]): number {
  let digest = 0;
  for (const { id, url, incarnation, point } of peers) {
    scratch.setFloat64(0, incarnation);
    // Adding zero turns −0 into 0, as the encoding does.
    scratch.setFloat64(8, point[0] + 0);
    scratch.setFloat64(16, point[1] + 0);
    let seed = 0;
    for (let at = 0; at < 24; at += 4) seed = hashText('.', seed ^ scratch.getInt32(at));
    digest = (digest + hashText(url, hashText(id, seed))) >>> 0;
  }
  return digest;
}
