/** Writes the broker's messages. Events are spliced in as bytes, never encoded again for each client. */

import type { Steps } from '../../core/scheduler.js';
import type { Projection } from '../../match/projection.js';
import { encodeCbor } from '../../protocol/cbor.js';
import type { Format } from '../../protocol/messages.js';
import type { FrameWriter } from './frame-writer.js';
import { jsonToCbor } from './json-to-cbor.js';

const EVENTS_PER_STEP = 2000;
const EVENTS_FIELD = ',"events":[';

export function encodeMessage(format: Format, message: object): Uint8Array {
  return format === 'json' ? Buffer.from(JSON.stringify(message)) : encodeCbor(message);
}

/** `head` with `events` added, from their JSON texts. */
export function encodeWithTexts(format: Format, head: object, texts: readonly string[]): Buffer {
  const json = Buffer.from(`${JSON.stringify(head).slice(0, -1)},"events":[${texts.join(',')}]}`);
  return format === 'cbor' ? jsonToCbor(json) : json;
}

/** As `encodeWithTexts`, straight into a frame. */
export function writeWithTexts(
  frame: FrameWriter,
  format: Format,
  head: object,
  texts: readonly string[],
): void {
  if (format === 'cbor') {
    frame.add(encodeWithTexts(format, head, texts));
    return;
  }
  const [start, events] = [JSON.stringify(head), texts.join(',')];
  let at = frame.begin(Buffer.byteLength(start) + Buffer.byteLength(events) + EVENTS_FIELD.length + 2);
  const out = frame.bytes;
  at += out.write(start, at) - 1;
  at += out.write(EVENTS_FIELD, at, 'latin1');
  at += out.write(events, at);
  frame.length = at + out.write(']}', at, 'latin1');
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
    const json = Buffer.from((first > 0 && format === 'json' ? ',' : '') + some.join(','));
    parts.push(format === 'cbor' ? jsonToCbor(json) : json);
  }
  if (format === 'cbor') return spliceCbor(head, parts, texts.length);
  return Buffer.concat([
    Buffer.from(`${JSON.stringify(head).slice(0, -1)},"events":[`),
    ...parts,
    Buffer.from(']}'),
  ]);
}

/** An empty array is the one byte at the end, which makes way for the real one. */
function spliceCbor(head: object, events: readonly Uint8Array[], count: number): Buffer {
  const shell = encodeCbor({ ...head, events: [] });
  return Buffer.concat([shell.subarray(0, -1), arrayHeader(count), ...events]);
}

/** An array's header is an unsigned integer with another major type. */
function arrayHeader(length: number): Uint8Array {
  const header = Buffer.from(encodeCbor(length));
  header[0] |= 0x80;
  return header;
}
