import { type Message, malformed, type PackedPeer, packPeer, unpackPeer } from './codec.js';
import { hashText, type Peer, type Point } from './peer.js';

/** A broker with more neighbours than this tells each only about the ones on its side. */
const MAX_TABLE = 16;

/** The sender's neighbours (`o.table`), or the ones that it leaves behind (`o.leave`). */
export interface TableMessage extends Message {
  peers: PackedPeer[];
}

/** "You are my neighbour, and this is the digest of your table as I hold it." */
export interface CheckMessage extends Message {
  digest: number;
}

/** "This broker exists. Link to it, or pass it on." */
export interface IntroduceMessage extends Message {
  peer: PackedPeer;
}

export const tableMessage = (t: 'o.table' | 'o.leave', peers: readonly Peer[]): TableMessage => ({
  t,
  peers: peers.map(packPeer),
});

export const introduction = (peer: Peer): IntroduceMessage => ({ t: 'o.introduce', peer: packPeer(peer) });

export function readTable({ peers }: TableMessage): Peer[] {
  if (!Array.isArray(peers) || peers.length > MAX_TABLE) {
    throw malformed(`a neighbour table is not a list of at most ${MAX_TABLE} brokers`);
  }
  return peers.map(unpackPeer);
}

/** The part of a ring of neighbours, in order around `center`, that concerns the broker at `reader`. */
export function tableFor(center: Point, ring: readonly Peer[], reader: Point): readonly Peer[] {
  if (ring.length <= MAX_TABLE) return ring;
  const bearing = ([x, y]: Point): number => Math.atan2(y - center[1], x - center[0]);
  const toReader = bearing(reader);
  const offsets = ring.map(({ point }) => Math.abs(Math.sin((bearing(point) - toReader) / 2)));
  const start = offsets.indexOf(Math.min(...offsets)) - MAX_TABLE / 2 + ring.length;
  return Array.from({ length: MAX_TABLE }, (_, i) => ring[(start + i) % ring.length]);
}

const scratch = new DataView(new ArrayBuffer(24));

/** Equal for equal tables, in whatever order. */
export function digestOf(table: readonly Peer[]): number {
  let digest = 0;
  for (const { id, url, incarnation, point } of table) {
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
