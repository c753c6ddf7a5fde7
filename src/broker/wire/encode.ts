/** Writes the broker's messages. Events are spliced in as bytes, never encoded again for each client. */

import { type DeliveryBatch, rowsOf } from '../../consume/delivery.js';
import type { Steps } from '../../core/scheduler.js';
import { offsetOf, type RecordBatch } from '../../log/record-batch.js';
import type { EventBlock } from '../../match/event-block.js';
import type { Projection } from '../../match/projection.js';
import { encodeCbor } from '../../protocol/cbor.js';
import { parseJson } from '../../protocol/json.js';
import type { Format, Id } from '../../protocol/messages.js';

const EVENTS_PER_STEP = 2000;

const cborEvents = new WeakMap<EventBlock, Uint8Array[]>();

export function encodeMessage(format: Format, message: object): Uint8Array {
  return format === 'json' ? Buffer.from(JSON.stringify(message)) : encodeCbor(message);
}

/** `head` with `events` added, from their JSON texts. */
export function encodeWithTexts(format: Format, head: object, texts: readonly string[]): Buffer {
  if (format === 'cbor') return spliceCbor(head, texts.map(toCbor));
  return Buffer.from(`${JSON.stringify(head).slice(0, -1)},"events":[${texts.join(',')}]}`);
}

/** As `encodeWithTexts`, in steps, and with each event cut down to the projection's attributes. */
export function* encodeResult(
  format: Format,
  head: object,
  texts: readonly string[],
  projection: Projection | undefined,
): Steps<Buffer> {
  const parts: Uint8Array[] = [];
  for (let first = 0; first < texts.length; first += EVENTS_PER_STEP) {
    if (first > 0) yield;
    const whole = texts.slice(first, first + EVENTS_PER_STEP);
    const some = projection ? whole.map((text) => projection.text(text)) : whole;
    parts.push(
      format === 'cbor'
        ? Buffer.concat(some.map(toCbor))
        : Buffer.from((first > 0 ? ',' : '') + some.join(',')),
    );
  }
  if (format === 'cbor') return spliceCbor(head, parts, texts.length);
  return Buffer.concat([
    Buffer.from(`${JSON.stringify(head).slice(0, -1)},"events":[`),
    ...parts,
    Buffer.from(']}'),
  ]);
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
function spliceCbor(head: object, events: readonly Uint8Array[], count = events.length): Buffer {
  const shell = encodeCbor({ ...head, events: [] });
  return Buffer.concat([shell.subarray(0, -1), arrayHeader(count), ...events]);
}

/** An array's header is an unsigned integer with another major type. */
function arrayHeader(length: number): Uint8Array {
  const header = Buffer.from(encodeCbor(length));
  header[0] |= 0x80;
  return header;
}
