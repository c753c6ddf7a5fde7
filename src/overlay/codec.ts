import { Decoder, Encoder } from 'cbor-x';
import { asBuffer } from '../core/bytes.js';
import { RangecastError } from '../protocol/errors.js';
import { isPeer, type Peer, samePoint } from './peer.js';

/** What brokers send each other. Types that start with `o.` are the overlay's own. */
export interface PeerMessage {
  t: string;
}

/** The largest frame between brokers, and so the largest message. */
export const MAX_FRAME_BYTES = 32 * 2 ** 20;

/** Messages share a frame up to this size. */
export const FLUSH_BYTES = 2 ** 20;

const encoder = new Encoder({ useRecords: false, tagUint8Array: false, variableMapSize: true });
const decoder = new Decoder({ useRecords: false, mapsAsObjects: true });

/** A frame is a CBOR sequence (RFC 8742), so it is made by putting encoded messages end to end. */
export function encodeMessage(message: PeerMessage): Uint8Array {
  const bytes = encoder.encode(message);
  if (bytes.length > MAX_FRAME_BYTES) {
    throw new RangecastError(
      'too_large',
      `A message of ${bytes.length} bytes is over the limit of ${MAX_FRAME_BYTES} between brokers.`,
    );
  }
  return bytes;
}

/** Byte strings in the result are views of the frame. Throws if any part of the frame is malformed. */
export function decodeFrame(frame: Uint8Array): PeerMessage[] {
  if (frame.length > MAX_FRAME_BYTES) throw malformed(`it has over ${MAX_FRAME_BYTES} bytes`);
  const items = decoder.decodeMultiple(asBuffer(frame)) as unknown[];
  if (!items.every(isMessage)) throw malformed('it holds something other than messages');
  return items;
}

export function isMessage(value: unknown): value is PeerMessage {
  return typeof (value as Partial<PeerMessage> | null | undefined)?.t === 'string';
}

export function malformed(reason: string): RangecastError {
  return new RangecastError('bad_frame', `A frame from another broker is malformed: ${reason}.`);
}

/** A peer without field names, and without its point where that is its position. */
export type PackedPeer = readonly (string | number)[];

export function packPeer({ id, incarnation, url, position, point }: Peer): PackedPeer {
  const packed = [id, incarnation, url, position[0], position[1]];
  if (!samePoint(position, point)) packed.push(point[0], point[1]);
  return packed;
}

export function unpackPeer(packed: unknown): Peer {
  if (Array.isArray(packed)) {
    const position = [packed[3], packed[4]];
    const point = packed.length > 5 ? [packed[5], packed[6]] : position;
    const peer = { id: packed[0], incarnation: packed[1], url: packed[2], position, point };
    if (isPeer(peer)) return peer;
  }
  throw malformed('a broker in it lacks a valid id, incarnation, URL or position');
}
