import { decodeString } from './json-syntax.js';

const BACKSLASH = 0x5c;
const MAX_LENGTH = 32;
const SIZE = 1 << 14;
const strings = new Array<string>(SIZE).fill('');

/**
 * `decodeString` for text that recurs, such as symbols, ops and stream names. A hit makes no call into
 * Node and no allocation, and the string keeps the hash that a `Map` gave it.
 */
export function cachedString(bytes: Buffer, start: number, end: number): string {
  const length = end - start - 2;
  if (length > MAX_LENGTH) return decodeString(bytes, start, end);
  let hash = 0;
  for (let at = start + 1; at < end - 1; at++) {
    // Only in plain ASCII is each byte a character.
    if (bytes[at] === BACKSLASH || bytes[at] > 0x7f) return decodeString(bytes, start, end);
    hash = Math.imul(hash ^ bytes[at], 0x9e3779b1);
  }
  const slot = (hash >>> 18) & (SIZE - 1);
  const known = strings[slot];
  let same = known.length === length;
  for (let i = 0; same && i < length; i++) same = known.charCodeAt(i) === bytes[start + 1 + i];
  if (!same) strings[slot] = bytes.toString('latin1', start + 1, end - 1);
  return strings[slot];
}
