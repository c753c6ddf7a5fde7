/** How messages become frames in each format. Events are encoded once, when they are published. */

import { decodeTrustedCbor, encodeCbor } from '../../protocol/cbor.js';
import { parseJson, stringifyJson } from '../../protocol/json.js';
import { CBOR_SUBPROTOCOL, type Format } from '../../protocol/messages.js';
import { decodeRowsFrame, ROWS_FRAME } from '../../protocol/rows.js';
import { isPlain } from '../../protocol/values.js';
import { CLIENT_LIMITS } from '../limits.js';
import type { SocketFrame } from './socket.js';

/** A chunk: one or more encoded array items, without the array around them. */
export type EncodedItems = string | Uint8Array;

export interface Codec<R extends EncodedItems = EncodedItems> {
  readonly subprotocol: string | undefined;
  /** A frame from JSON text. It is at most three bytes for each character. */
  frame(json: string): SocketFrame;
  item(value: unknown): R;
  items(values: readonly unknown[]): R;
  /** The same from items that are JSON text. */
  jsonItems(texts: readonly string[]): R;
  join(chunks: readonly R[]): R;
  /** A frame with the fields of `head`, and then `count` items under the name `field`. */
  batch(head: object, field: string, chunk: R, count: number): SocketFrame;
}

const { nesting } = CLIENT_LIMITS;
const utf8 = new TextEncoder();

export function decodeFrame(frame: SocketFrame): unknown {
  if (typeof frame === 'string') return parseJson(frame);
  return frame[0] === ROWS_FRAME ? decodeRowsFrame(frame) : decodeTrustedCbor(frame);
}

const json: Codec<string> = {
  subprotocol: undefined,
  frame: (text) => text,
  item: (value) => stringifyJson(value, nesting),
  items: (values) => stringifyJson(values, nesting + 1).slice(1, -1),
  jsonItems: (texts) => texts.join(','),
  join: (chunks) => chunks.join(','),
  batch: (head, field, chunk) => `${openJsonBatch(head, field)}${chunk}]}`,
};

/** The message up to its first item. */
export function openJsonBatch(head: object, field: string): string {
  return `${JSON.stringify(head).slice(0, -1)},"${field}":[`;
}

const ARRAY_32 = 0x9a;

/** Any subscriber may use JSON, so an event that JSON refuses is refused in CBOR too. */
function encodeEvents(value: unknown, levels: number): Uint8Array {
  if (!isPlain(value, levels)) stringifyJson(value, levels);
  return encodeCbor(value);
}

function withoutHeader(array: Uint8Array): Uint8Array {
  const info = array[0] & 31;
  return array.subarray(info < 24 ? 1 : 1 + (1 << (info - 24)));
}

function concat(parts: readonly Uint8Array[]): Uint8Array {
  const whole = new Uint8Array(parts.reduce((size, part) => size + part.length, 0));
  let at = 0;
  for (const part of parts) {
    whole.set(part, at);
    at += part.length;
  }
  return whole;
}

const cbor: Codec<Uint8Array> = {
  subprotocol: CBOR_SUBPROTOCOL,
  frame: (text) => encodeCbor(parseJson(text)),
  item: (value) => encodeEvents(value, nesting),
  items: (values) => withoutHeader(encodeEvents(values, nesting + 1)),
  jsonItems: (texts) => withoutHeader(encodeCbor(parseJson(`[${texts.join(',')}]`))),
  join: concat,
  batch(head, field, chunk, count) {
    // The last byte is the empty array. A header with the real length takes its place.
    const start = encodeCbor({ ...head, [field]: [] }).subarray(0, -1);
    return concat([start, Uint8Array.of(ARRAY_32, count >>> 24, count >>> 16, count >>> 8, count), chunk]);
  },
};

export const CODECS: Record<Format, Codec> = { json, cbor };

/** Whether the size on the wire is beyond a limit. Text is measured only if it might be. */
export function exceeds(data: SocketFrame, limit: number): boolean {
  return data.length * 3 > limit && (typeof data === 'string' ? utf8.encode(data) : data).length > limit;
}
