/** Writes the broker's messages. Events are spliced in as bytes, never encoded again for each client. */

import { type DeliveryBatch, rowsOf } from '../../consume/delivery.js';
import { offsetOf, type RecordBatch } from '../../log/record-batch.js';
import type { EventBlock } from '../../match/event-block.js';
import { encodeCbor } from '../../protocol/cbor.js';
import { parseJson } from '../../protocol/json.js';
import type { Format, Id } from '../../protocol/messages.js';

const cborEvents = new WeakMap<EventBlock, Uint8Array[]>();

export function encodeMessage(format: Format, message: object): Uint8Array {
  return format === 'json' ? Buffer.from(JSON.stringify(message)) : encodeCbor(message);
}

/** `head` with `events` added, from their JSON texts. */
export function encodeWithTexts(format: Format, head: object, texts: readonly string[]): Buffer {
  if (format === 'cbor') return spliceCbor(head, texts.map(toCbor));
  return Buffer.from(`${JSON.stringify(head).slice(0, -1)},"events":[${texts.join(',')}]}`);
}

/** `head` with `events`, `subs` and, if `numbered`, `at` added. */
export function encodeCborDelivery(
  head: object,
  batch: RecordBatch,
  delivery: DeliveryBatch,
  numbered: boolean,
): Uint8Array {
  const { events: block } = batch;
  const encoded = cborEvents.get(block) ?? new Array<Uint8Array>(block.count);
  cborEvents.set(block, encoded);
  const rows = rowsOf(delivery);
  for (const row of rows) encoded[row] ??= toCbor(block.text(row));
  const subs: Id[][] = [];
  for (let hit = delivery.from; hit < delivery.to; hit++) {
    if (hit > delivery.from && delivery.rows[hit] === delivery.rows[hit - 1])
      subs[subs.length - 1].push(delivery.ids[hit]);
    else subs.push([delivery.ids[hit]]);
  }
  const at = numbered ? rows.map((row) => offsetOf(batch, row)) : undefined;
  return spliceCbor(
    { ...head, subs, at },
    rows.map((row) => encoded[row]),
  );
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
function spliceCbor(head: object, events: readonly Uint8Array[]): Buffer {
  const shell = encodeCbor({ ...head, events: [] });
  return Buffer.concat([shell.subarray(0, -1), arrayHeader(events.length), ...events]);
}

/** An array's header is an unsigned integer with another major type. */
function arrayHeader(length: number): Uint8Array {
  const header = Buffer.from(encodeCbor(length));
  header[0] |= 0x80;
  return header;
}
