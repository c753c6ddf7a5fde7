/** The hot path of delivery: a JSON `events` message, written byte by byte with no strings built. */

import type { EventBlock } from '../match/event-block.js';
import type { Id } from '../protocol/messages.js';
import { copyBytes, viewOf } from '../routing/block-bytes.js';
import type { Parcel } from './encode.js';

const COMMA = 0x2c;
const QUOTE = 0x22;
const BACKSLASH = 0x5c;
const OPEN = 0x5b;
const CLOSE = 0x5d;
/** An escape is the most that one character of an id can take. */
const BYTES_PER_CHARACTER = 6;
const NUMBER_BYTES = 26;

let scratch = Buffer.allocUnsafeSlow(0);
let scratchView = viewOf(scratch);

/** What `Parcel.bytes` must count for an id. */
export function roomFor(id: Id): number {
  return typeof id === 'string' ? id.length * BYTES_PER_CHARACTER + 3 : NUMBER_BYTES;
}

/** `head` is a JSON object. The result has `events`, `subs` and, if given, `at` added. */
export function encodeJsonParcel(
  head: string,
  block: EventBlock,
  parcel: Parcel,
  at: number[] | undefined,
): Buffer {
  const { rows, ends, ids } = parcel;
  const room = head.length * 3 + parcel.bytes + rows.length * 16 + 64;
  if (room > scratch.length) {
    scratch = Buffer.allocUnsafeSlow(room * 2);
    scratchView = viewOf(scratch);
  }
  const out = scratch;
  const to = scratchView;
  const from = viewOf(block.bytes);
  const { spans } = block;
  // Each list is written with a comma after every item. The last is then overwritten.
  let o = writeAscii(out, out.write(head) - 1, ',"events":[');
  for (let i = 0; i < rows.length; i++) {
    o = copyBytes(from, spans[rows[i] * 2], spans[rows[i] * 2 + 1], to, o);
    out[o++] = COMMA;
  }
  o = writeAscii(out, o - 1, '],"subs":[');
  for (let i = 0, next = 0; i < rows.length; i++) {
    out[o++] = OPEN;
    for (; next < ends[i]; next++) {
      o = writeId(out, o, ids[next]);
      out[o++] = COMMA;
    }
    out[o - 1] = CLOSE;
    out[o++] = COMMA;
  }
  if (at !== undefined) {
    o = writeAscii(out, o - 1, '],"at":[');
    for (let i = 0; i < at.length; i++) {
      o = writeId(out, o, at[i]);
      out[o++] = COMMA;
    }
  }
  o = writeAscii(out, o - 1, ']}');
  const message = Buffer.allocUnsafe(o);
  out.copy(message, 0, 0, o);
  return message;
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
