/** Turns JSON bytes that a broker has already checked into CBOR, in one pass and with no objects in between. */

import { ByteBuffer, viewOf } from '../../core/bytes.js';
import { readNumber } from '../../match/json-number.js';
import { decodeString, skipString } from '../../match/json-syntax.js';
import { encodeCbor } from '../../protocol/cbor.js';
import { tryParseJson } from '../../protocol/json.js';

/** Major types, in place. */
const UNSIGNED = 0x00;
const NEGATIVE = 0x20;
const TEXT = 0x60;
const ARRAY = 0x80;
const MAP = 0xa0;
const FALSE = 0xf4;
const TRUE = 0xf5;
const NULL = 0xf6;
const FLOAT_64 = 0xfb;

const QUOTE = 0x22;
const COMMA = 0x2c;
const MINUS = 0x2d;
const COLON = 0x3a;
const OPEN_BRACKET = 0x5b;
const BACKSLASH = 0x5c;
const CLOSE_BRACKET = 0x5d;
const LOWER_F = 0x66;
const LOWER_T = 0x74;
const OPEN_BRACE = 0x7b;
const CLOSE_BRACE = 0x7d;
const SPACE = 0x20;

/** The longest head. */
export const HEAD_ROOM = 9;
const NUMBER = new Float64Array(1);
/** For each container that is open: where its head is, and how many items the one around it had. */
const OPEN: number[] = [];

/** A buffer that takes CBOR. */
export class CborWriter extends ByteBuffer {
  private viewed = this.bytes;
  private cachedView = viewOf(this.bytes);

  get view(): DataView {
    if (this.viewed !== this.bytes) {
      this.viewed = this.bytes;
      this.cachedView = viewOf(this.bytes);
    }
    return this.cachedView;
  }

  /** Adds one JSON value, or several with commas between them. */
  json(json: Buffer, start = 0, end = json.length): void {
    // The worst case is `0.1,`, which takes nine bytes.
    this.reserve(3 * (end - start) + HEAD_ROOM);
    const { bytes: out, view } = this;
    let o = this.length;
    let depth = 0;
    let items = 0;
    for (let at = start; at < end; ) {
      const byte = json[at];
      if (byte === QUOTE) {
        const first = at;
        const head = o++;
        let next = json[++at];
        for (; next !== QUOTE && next !== BACKSLASH && at < end; next = json[++at]) out[o++] = next;
        if (next === QUOTE) at++;
        else {
          // Half of a surrogate pair becomes U+FFFD here, since CBOR's text is UTF-8.
          at = skipString(json, first);
          o = head + 1 + out.write(decodeString(json, first, at), head + 1);
        }
        o = patchHead(out, view, head, o, TEXT, o - head - 1);
      } else if (byte === COMMA || byte === COLON || byte <= SPACE) {
        at++;
        continue;
      } else if (byte < COLON) {
        const first = at;
        at = readNumber(json, at, NUMBER, 0);
        if (at < 0) throw new Error('an event is not JSON');
        const number = NUMBER[0];
        if (Math.abs(number) > Number.MAX_SAFE_INTEGER)
          o = writeLarge(out, o, json.toString('latin1', first, at));
        else if (Math.floor(number) !== number || (number === 0 && byte === MINUS)) {
          out[o] = FLOAT_64;
          view.setFloat64(o + 1, number);
          o += 9;
        } else if (number < 0) o = writeHead(view, o, NEGATIVE, -1 - number);
        else o = writeHead(view, o, UNSIGNED, number);
      } else if (byte === OPEN_BRACE || byte === OPEN_BRACKET) {
        OPEN[depth++] = o++;
        OPEN[depth++] = items;
        items = -1;
        at++;
      } else if (byte === CLOSE_BRACE || byte === CLOSE_BRACKET) {
        depth -= 2;
        const isMap = byte === CLOSE_BRACE;
        o = patchHead(out, view, OPEN[depth], o, isMap ? MAP : ARRAY, isMap ? items >> 1 : items);
        items = OPEN[depth + 1];
        at++;
      } else {
        out[o++] = byte === LOWER_T ? TRUE : byte === LOWER_F ? FALSE : NULL;
        at += byte === LOWER_F ? 5 : 4;
      }
      items++;
    }
    this.length = o;
  }
}

export function jsonToCbor(json: Buffer): Buffer {
  const writer = new CborWriter(0);
  writer.json(json);
  // A copy, since the writer has room for the worst case and the result may wait for long.
  return Buffer.from(writer.bytes.subarray(0, writer.length));
}

/** Writes a major type and a whole number up to 2^53, and returns where they end. */
export function writeHead(out: DataView, at: number, major: number, number: number): number {
  if (number < 24) {
    out.setUint8(at, major | number);
    return at + 1;
  }
  if (number < 0x100) {
    out.setUint16(at, ((major | 24) << 8) | number);
    return at + 2;
  }
  if (number < 0x10000) {
    out.setUint8(at, major | 25);
    out.setUint16(at + 1, number);
    return at + 3;
  }
  if (number < 2 ** 32) {
    out.setUint8(at, major | 26);
    out.setUint32(at + 1, number);
    return at + 5;
  }
  out.setUint8(at, major | 27);
  out.setUint32(at + 1, number / 2 ** 32);
  out.setUint32(at + 5, number >>> 0);
  return at + 9;
}

/** Fills in a head for which one byte was left. Returns the new end of its content, which moves if the head is longer. */
function patchHead(
  out: Buffer,
  view: DataView,
  head: number,
  end: number,
  major: number,
  length: number,
): number {
  if (length < 24) {
    out[head] = major | length;
    return end;
  }
  const more = length < 0x100 ? 1 : length < 0x10000 ? 2 : 4;
  out.copyWithin(head + 1 + more, head + 1, end);
  writeHead(view, head, major, length);
  return end + more;
}

/** An integer keeps every digit, unless it is too long to convert. Then the nearest float is better than no event. */
function writeLarge(out: Buffer, at: number, literal: string): number {
  const encoded = encodeCbor(tryParseJson(literal) ?? Number(literal));
  out.set(encoded, at);
  return at + encoded.length;
}
