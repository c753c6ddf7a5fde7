/** Writes the broker's messages. Events are spliced in as bytes, never encoded again for each client. */

import type { EventBlock } from '../match/event-block.js';
import { encodeCbor } from '../protocol/cbor.js';
import { parseJson } from '../protocol/json.js';
import type { Format, Id } from '../protocol/messages.js';

/** One connection's share of a block: its rows, and for each the ids up to `ends[i]` in `ids`. */
export interface Parcel {
  readonly rows: number[];
  readonly ends: number[];
  readonly ids: Id[];
  /** The size of the events and about that of the ids. */
  bytes: number;
}

const cborEvents = new WeakMap<EventBlock, Uint8Array[]>();

export function encodeMessage(format: Format, message: object): Uint8Array {
  return format === 'json' ? Buffer.from(JSON.stringify(message)) : encodeCbor(message);
}

/** `head` with `events` added, from their JSON texts. */
export function encodeWithTexts(format: Format, head: object, texts: readonly string[]): Uint8Array {
  if (format === 'cbor') return spliceCbor(head, texts.map(toCbor));
  return Buffer.from(`${JSON.stringify(head).slice(0, -1)},"events":[${texts.join(',')}]}`);
}

export function encodeCborParcel(
  head: object,
  block: EventBlock,
  { rows, ends, ids }: Parcel,
  at?: number[],
): Uint8Array {
  const encoded = cborEvents.get(block) ?? new Array<Uint8Array>(block.count);
  cborEvents.set(block, encoded);
  for (const row of rows) encoded[row] ??= toCbor(block.text(row));
  const subs = ends.map((end, i) => ids.slice(i === 0 ? 0 : ends[i - 1], end));
  return spliceCbor(
    { ...head, subs, at },
    rows.map((row) => encoded[row]),
  );
}

/** A frame of several messages. */
export function joinMessages(format: Format, parts: readonly Uint8Array[], bytes: number): Buffer {
  if (parts.length === 1) return Buffer.from(parts[0].buffer, parts[0].byteOffset, parts[0].length);
  if (format === 'cbor') return Buffer.concat([arrayHeader(parts.length), ...parts]);
  const frame = Buffer.allocUnsafe(bytes + parts.length + 1);
  let at = 0;
  for (const part of parts) {
    frame[at] = at === 0 ? 0x5b : 0x2c;
    frame.set(part, at + 1);
    at += part.length + 1;
  }
  frame[at] = 0x5d;
  return frame;
}

function toCbor(text: string): Uint8Array {
  try {
    return encodeCbor(parseJson(text));
  } catch {
    // An integer too long to convert. The nearest float is better than no event.
    return encodeCbor(JSON.parse(text));
  }
}

/** An empty array is the one byte at the end, which makes way for the real one. */
function spliceCbor(head: object, events: readonly Uint8Array[]): Uint8Array {
  const shell = encodeCbor({ ...head, events: [] });
  return Buffer.concat([shell.subarray(0, -1), arrayHeader(events.length), ...events]);
}

/** An array's header is an unsigned integer with another major type. */
function arrayHeader(length: number): Uint8Array {
  const header = Buffer.from(encodeCbor(length));
  header[0] |= 0x80;
  return header;
}
