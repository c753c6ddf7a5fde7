/**
 * Steps over JSON in UTF-8 bytes, checking it as it goes. Each function takes the offset of a token
 * and returns the offset after it. Reading past the end gives undefined, which fails every test here.
 */

import { grown } from '../core/bytes.js';
import { RangecastError } from '../protocol/errors.js';
import { skipNumber } from './json-number.js';

// Not exported: V8 folds a module's own constants into hot loops, but loads exported ones each time.
const SPACE = 0x20;
const QUOTE = 0x22;
const COMMA = 0x2c;
const COLON = 0x3a;
const BACKSLASH = 0x5c;
const OPEN_BRACE = 0x7b;
const OPEN_BRACKET = 0x5b;
/** From an opening brace or bracket to its closing one. */
const TO_CLOSER = 2;
const LITERALS = ['true', 'false', 'null'];
/** By byte: whether it is a whole escape after a backslash, and whether it is a hexadecimal digit. */
const SINGLE = 1;
const HEX = 2;
const ESCAPE_BYTES = Uint8Array.from({ length: 256 }, (_, byte) => {
  const character = String.fromCharCode(byte);
  return (/["\\/bfnrt]/.test(character) ? SINGLE : 0) | (/[0-9a-fA-F]/.test(character) ? HEX : 0);
});

/** The most levels of arrays and objects that `skipValue` has met. Callers reset it. */
export const nesting = { deepest: 0 };

/** The closing byte of each container that is open. Input deeper than this gets a larger copy. */
const SHALLOW_STACK = new Uint8Array(256);

export function syntaxError(bytes: Buffer, at: number): RangecastError {
  const byte = bytes[at];
  const shown = byte > SPACE && byte < 0x7f ? `'${String.fromCharCode(byte)}'` : `byte ${byte}`;
  const what = at < bytes.length ? `unexpected ${shown}` : 'it ends too soon';
  return new RangecastError('bad_frame', `The frame is not valid JSON: ${what} at offset ${at}.`);
}

export function skipSpace(bytes: Buffer, start: number): number {
  let at = start;
  while (at < bytes.length) {
    const byte = bytes[at];
    if (byte > SPACE || (byte !== SPACE && byte !== 0x0a && byte !== 0x0d && byte !== 0x09)) break;
    at++;
  }
  return at;
}

export function skipString(bytes: Buffer, start: number): number {
  if (bytes[start] !== QUOTE) throw syntaxError(bytes, start);
  for (let at = start + 1; ; at++) {
    const byte = bytes[at];
    if (byte === QUOTE) return at + 1;
    if (byte === BACKSLASH) at = escapeEnd(bytes, at + 1);
    else if (!(byte >= SPACE)) throw syntaxError(bytes, at);
  }
}

/** The value of the string that spans these offsets, quotes included. */
export function decodeString(bytes: Buffer, start: number, end: number): string {
  const text = bytes.toString('utf8', start + 1, end - 1);
  return text.includes('\\') ? JSON.parse(`"${text}"`) : text;
}

/** From the end of a key to the start of its value. */
export function skipColon(bytes: Buffer, start: number): number {
  const at = skipSpace(bytes, start);
  if (bytes[at] !== COLON) throw syntaxError(bytes, at);
  return skipSpace(bytes, at + 1);
}

/** Calls `item` at each element of an array or key of an object. It returns where that item ends. */
export function forEachItem(bytes: Buffer, start: number, item: (at: number) => number): number {
  const closer = bytes[start] + TO_CLOSER;
  let at = skipSpace(bytes, start + 1);
  if (bytes[at] === closer) return at + 1;
  for (;;) {
    at = skipSpace(bytes, item(at));
    if (bytes[at] === closer) return at + 1;
    if (bytes[at] !== COMMA) throw syntaxError(bytes, at);
    at = skipSpace(bytes, at + 1);
  }
}

/** Any value, with an explicit stack, so no depth of input can overflow the real one. */
export function skipValue(bytes: Buffer, start: number): number {
  let closers = SHALLOW_STACK;
  let depth = 0;
  let at = start;
  for (;;) {
    const byte = bytes[at];
    if (byte === OPEN_BRACE || byte === OPEN_BRACKET) {
      if (depth === closers.length) closers = grown(closers, 2 * depth);
      closers[depth++] = byte + TO_CLOSER;
      if (depth > nesting.deepest) nesting.deepest = depth;
      at = skipSpace(bytes, at + 1);
      if (bytes[at] !== byte + TO_CLOSER) {
        if (byte === OPEN_BRACE) at = skipColon(bytes, skipString(bytes, at));
        continue;
      }
    } else {
      at = skipScalar(bytes, at);
    }
    for (; depth > 0; depth--, at++) {
      at = skipSpace(bytes, at);
      if (bytes[at] !== closers[depth - 1]) break;
    }
    if (depth === 0) return at;
    if (bytes[at] !== COMMA) throw syntaxError(bytes, at);
    at = skipSpace(bytes, at + 1);
    if (closers[depth - 1] === OPEN_BRACE + TO_CLOSER) at = skipColon(bytes, skipString(bytes, at));
  }
}

function skipScalar(bytes: Buffer, at: number): number {
  if (bytes[at] === QUOTE) return skipString(bytes, at);
  const end = bytes[at] < COLON ? skipNumber(bytes, at) : skipLiteral(bytes, at);
  if (end < 0) throw syntaxError(bytes, at);
  return end;
}

function skipLiteral(bytes: Buffer, at: number): number {
  for (const literal of LITERALS) {
    let length = 0;
    while (length < literal.length && bytes[at + length] === literal.charCodeAt(length)) length++;
    if (length === literal.length) return at + length;
  }
  return -1;
}

/** The offset of the last byte of the escape whose letter is at `at`. */
function escapeEnd(bytes: Buffer, at: number): number {
  if (ESCAPE_BYTES[bytes[at]] & SINGLE) return at;
  if (bytes[at] !== 0x75) throw syntaxError(bytes, at);
  for (let digit = at + 1; digit <= at + 4; digit++) {
    if (!(ESCAPE_BYTES[bytes[digit]] & HEX)) throw syntaxError(bytes, digit);
  }
  return at + 4;
}

const MAX_CACHED_LENGTH = 32;
const CACHE_SIZE = 1 << 14;
const strings = new Array<string>(CACHE_SIZE).fill('');

/**
 * `decodeString` for text that recurs, such as symbols, ops and stream names. A hit makes no call into
 * Node and no allocation, and the string keeps the hash that a `Map` gave it.
 */
export function cachedString(bytes: Buffer, start: number, end: number): string {
  const length = end - start - 2;
  if (length > MAX_CACHED_LENGTH) return decodeString(bytes, start, end);
  let hash = 0;
  for (let at = start + 1; at < end - 1; at++) {
    // Only in plain ASCII is each byte a character.
    if (bytes[at] === BACKSLASH || bytes[at] > 0x7f) return decodeString(bytes, start, end);
    hash = Math.imul(hash ^ bytes[at], 0x9e3779b1);
  }
  const slot = (hash >>> 18) & (CACHE_SIZE - 1);
  const known = strings[slot];
  let same = known.length === length;
  for (let i = 0; same && i < length; i++) same = known.charCodeAt(i) === bytes[start + 1 + i];
  if (!same) strings[slot] = bytes.toString('latin1', start + 1, end - 1);
  return strings[slot];
}
