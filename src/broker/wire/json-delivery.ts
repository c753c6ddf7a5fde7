/** The hot path of delivery: a JSON `events` message, written byte by byte with no strings built. */

import type { DeliveryBatch } from '../../consume/delivery.js';
import { viewOf } from '../../core/bytes.js';
import { copyBytes } from '../../log/block-bytes.js';
import { offsetOf, type RecordBatch } from '../../log/record-batch.js';
import type { Id } from '../../protocol/messages.js';
import type { FrameWriter } from './frame-writer.js';

const COMMA = 0x2c;
const QUOTE = 0x22;
const BACKSLASH = 0x5c;
const OPEN = 0x5b;
const CLOSE = 0x5d;
/** For each event: its offset, two brackets and three commas. */
const EVENT_ROOM = 16;
const NAMES_ROOM = 64;

/** `head` is a JSON object. The message has `events`, `subs` and, if `numbered`, `at` added. */
export function writeJsonDelivery(
  frame: FrameWriter,
  head: string,
  batch: RecordBatch,
  delivery: DeliveryBatch,
  numbered: boolean,
): void {
  const { rows, ids, from, to } = delivery;
  const start = frame.begin(head.length * 3 + delivery.bytes + delivery.count * EVENT_ROOM + NAMES_ROOM);
  const out = frame.bytes;
  const view = viewOf(out);
  const { spans } = batch.events;
  const source = viewOf(batch.events.bytes);
  // Each list is written with a comma after every item. The last is then overwritten.
  let o = writeAscii(out, start + out.write(head, start) - 1, ',"events":[');
  for (let hit = from, last = -1; hit < to; hit++) {
    if (rows[hit] === last) continue;
    last = rows[hit];
    o = copyBytes(source, spans[2 * last], spans[2 * last + 1], view, o);
    out[o++] = COMMA;
  }
  o = writeAscii(out, o - 1, '],"subs":[[');
  for (let hit = from; hit < to; hit++) {
    if (hit > from && rows[hit] !== rows[hit - 1]) {
      out[o - 1] = CLOSE;
      out[o++] = COMMA;
      out[o++] = OPEN;
    }
    o = writeId(out, o, ids[hit]);
    out[o++] = COMMA;
  }
  out[o - 1] = CLOSE;
  o++;
  if (numbered) {
    o = writeAscii(out, o - 1, '],"at":[');
    for (let hit = from, last = -1; hit < to; hit++) {
      if (rows[hit] === last) continue;
      last = rows[hit];
      o = writeId(out, o, offsetOf(batch, last));
      out[o++] = COMMA;
    }
  }
  frame.length = writeAscii(out, o - 1, ']}');
}

function writeAscii(out: Buffer, start: number, text: string): number {
  for (let i = 0; i < text.length; i++) out[start + i] = text.charCodeAt(i);
  return start + text.length;
}

/** Small whole numbers and plain ASCII directly, anything else through `JSON.stringify`. */
function writeId(out: Buffer, start: number, id: Id): number {
  if (typeof id === 'string') {
    let i = 0;
    for (; i < id.length; i++) {
      const code = id.charCodeAt(i);
      if (code < 0x20 || code > 0x7e || code === QUOTE || code === BACKSLASH) break;
      out[start + 1 + i] = code;
    }
    if (i === id.length) {
      out[start] = QUOTE;
      out[start + 1 + i] = QUOTE;
      return start + i + 2;
    }
  } else if ((id & 0x3fffffff) === id) {
    let end = start + 1;
    for (let bound = 10; bound <= id; bound *= 10) end++;
    for (let o = end - 1, rest = id | 0; o >= start; o--, rest = (rest / 10) | 0) out[o] = 0x30 + (rest % 10);
    return end;
  }
  return start + out.write(JSON.stringify(id), start);
}
