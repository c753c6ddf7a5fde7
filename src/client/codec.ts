/** How messages become frames in each format. Events are encoded once, when they are published. */

import { decodeCbor, encodeCbor } from '../protocol/cbor.js';
import { parseJson, stringifyJson } from '../protocol/json.js';
import { CBOR_SUBPROTOCOL, type Format } from '../protocol/messages.js';
import { isPlain, MAX_DEPTH } from '../protocol/values.js';
import { CLIENT_LIMITS } from './limits.js';
import type { Frame } from './socket.js';

/** One or more encoded array items, without the array around them. */
export type Run = string | Uint8Array;

export interface Codec<R extends Run = Run> {
  readonly subprotocol: string | undefined;
  decode(frame: Frame): unknown;
  /** A frame from JSON text. It is at most three bytes for each character. */
  frame(json: string): Frame;
  item(value: unknown): R;
  items(values: readonly unknown[]): R;
  /** The same from items that are JSON text. */
  jsonItems(texts: readonly string[]): R;
  /** A frame with the fields of `head`, and then `count` items under the name `field`. */
  batch(head: object, field: string, runs: readonly R[], count: number): Frame;
}

const { nesting } = CLIENT_LIMITS;

function decode(frame: Frame): unknown {
  return typeof frame === 'string' ? parseJson(frame) : decodeCbor(frame, MAX_DEPTH);
}

const json: Codec<string> = {
  subprotocol: undefined,
  decode,
  frame: (text) => text,
  item: (value) => stringifyJson(value, nesting),
  items: (values) => stringifyJson(values, nesting + 1).slice(1, -1),
  jsonItems: (texts) => texts.join(','),
  batch: (head, field, runs) => `${JSON.stringify(head).slice(0, -1)},"${field}":[${runs.join(',')}]}`,
};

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

const cbor: Codec<Uint8Array> = {
  subprotocol: CBOR_SUBPROTOCOL,
  decode,
  frame: (text) => encodeCbor(parseJson(text)),
  item: (value) => encodeEvents(value, nesting),
  items: (values) => withoutHeader(encodeEvents(values, nesting + 1)),
  jsonItems: (texts) => withoutHeader(encodeCbor(parseJson(`[${texts.join(',')}]`))),
  batch(head, field, runs, count) {
    // The last byte is the empty array. A header with the real length takes its place.
    const start = encodeCbor({ ...head, [field]: [] });
    let at = start.length + 4;
    const frame = new Uint8Array(runs.reduce((size, run) => size + run.length, at));
    frame.set(start);
    frame[start.length - 1] = ARRAY_32;
    new DataView(frame.buffer).setUint32(start.length, count);
    for (const run of runs) {
      frame.set(run, at);
      at += run.length;
    }
    return frame;
  },
};

export const CODECS: Record<Format, Codec> = { json, cbor };

/** The size on the wire. */
function byteLength(data: Frame): number {
  return typeof data === 'string' ? new TextEncoder().encode(data).length : data.length;
}

/** Whether the size on the wire is beyond a limit. Text is measured only if it might be. */
export function exceeds(data: Frame, limit: number): boolean {
  return data.length * 3 > limit && byteLength(data) > limit;
}
