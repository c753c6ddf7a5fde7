import { RangecastError } from '../protocol/errors.js';
import type { ClockStamp } from './clock-exchange.js';
import {
  encodeMessage,
  malformed,
  type PackedPeer,
  type PeerMessage,
  packPeer,
  unpackPeer,
} from './codec.js';
import type { OverlayContext } from './context.js';
import type { Link, PeerConnection } from './link.js';
import type { Peer } from './peer.js';

/*
 * Two brokers may dial each other at once, and either may hold a link that the other has lost.
 * The handshake leaves both with the same single connection:
 *
 *   both ends    hello   the protocol version, the mesh's name and who is speaking
 *   higher id    offer   says whether it has a link already; one offer at a time per peer
 *   lower id     accept  or closes the connection, if both ends have a link
 *
 * With one offer at a time, no `accept` is in flight when an offer is made. So "I have no link"
 * proves that a link held by the other end is stale, and a reconnect replaces it at once.
 */

/** Brokers link only when their versions are equal. */
export const PROTOCOL_VERSION = 2;

/** Each step of the handshake, and each check of a neighbour, carries the sender's clocks. */
export interface Stamped extends PeerMessage {
  time?: ClockStamp;
}

interface Hello extends Stamped {
  version: number;
  peer: PackedPeer;
  mesh?: string;
  /** The sender will not link yet. If it has dialled, it asks whether its id is free. */
  claiming?: true;
}

export type Greeting = Omit<Hello, 'peer'> & { peer: Peer };

export interface Offer extends Stamped {
  linked: boolean;
}

/** Also sent on a link that is up, when the broker's point has moved. */
export function hello(
  { self, meshName, claiming }: Pick<OverlayContext, 'self' | 'meshName' | 'claiming'>,
  time?: ClockStamp,
): Uint8Array {
  const message: Hello = { t: 'o.hello', version: PROTOCOL_VERSION, peer: packPeer(self), time };
  if (meshName !== undefined) message.mesh = meshName;
  if (claiming) message.claiming = true;
  return encodeMessage(message);
}

export function readHello(message: PeerMessage): Greeting {
  if (message.t !== 'o.hello') throw malformed('the connection does not start with a hello');
  const { version, peer } = message as Hello;
  if (version !== PROTOCOL_VERSION) {
    const theirs = typeof version === 'number' ? `version ${version}` : 'an unknown version';
    throw new RangecastError(
      'bad_message',
      `The other broker speaks ${theirs} of the mesh protocol, and this one version ${PROTOCOL_VERSION}.`,
    );
  }
  return { ...(message as Hello), peer: unpackPeer(peer) };
}

/** Why the two cannot link, if their meshes have different names. */
export function otherMesh({ meshName }: OverlayContext, { mesh, peer }: Greeting): string | undefined {
  if (mesh === meshName) return undefined;
  const describe = (name?: string): string =>
    name === undefined ? 'a mesh with no name' : `the mesh "${name}"`;
  return `The broker at ${peer.url} belongs to ${describe(mesh)}, and this one to ${describe(meshName)}.`;
}

export const decides = (self: Peer, other: Peer): boolean => self.id < other.id;

/** Offers the next greeted connection, if that is our part and no offer is open. */
export function offerNext(self: Peer, link: Link): void {
  if (decides(self, link.peer)) return;
  const attempts = [...link.attempts];
  const next = attempts.find(({ peer }) => peer);
  if (!next || attempts.some(({ offered }) => offered)) return;
  const offer: Offer = { t: 'o.offer', linked: link.connection !== undefined, time: next.clocks.stamp() };
  next.offered = true;
  next.wire.send(encodeMessage(offer));
}

export function acceptOffer(connection: PeerConnection): void {
  const accept: Stamped = { t: 'o.accept', time: connection.clocks.stamp() };
  connection.wire.send(encodeMessage(accept));
}
