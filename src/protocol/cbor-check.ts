/** A walk over untrusted CBOR, before it is decoded, so that decoding takes linear time and little stack. */

import { RangecastError } from './errors.js';
import { MAX_DIGITS } from './values.js';

const BYTES = 2;
const TEXT = 3;
const ARRAY = 4;
const MAP = 5;
const TAG = 6;
const SIMPLE = 7;
const INDEFINITE = 31;
const BREAK = 0xff;
const SELF_DESCRIBED = 55799;
const MAX_BIGNUM_BYTES = Math.ceil((MAX_DIGITS * Math.log2(10)) / 8);
const PROTO = Array.from('__proto__', (letter) => letter.charCodeAt(0));

/** What a frame holds that `cbor-x` does not decode as we want it. */
export interface CborFindings {
  /** A 64-bit integer or a bignum. */
  wideIntegers: boolean;
  /** The text `__proto__`, which `cbor-x` renames when it is a key. */
  proto: boolean;
}

function refuse(cause: string, at: number): never {
  throw new RangecastError('bad_frame', `The frame is not acceptable CBOR: ${cause} at byte ${at}.`);
}

/** Throws unless `bytes` is exactly one well-formed item, with no tags but bignums. Does not recurse. */
export function checkCbor(bytes: Uint8Array, maxNesting: number): CborFindings {
  const findings = { wideIntegers: false, proto: false };
  const end = bytes.length;
  /** Items that the innermost container still lacks (Infinity until a break), and the same for those around it. */
  let lacking = 1;
  const outer: number[] = [];
  let inBignum = false;
  let at = 0;
  while (lacking > 0 || outer.length > 0) {
    if (lacking === 0) {
      lacking = outer.pop() as number;
      continue;
    }
    if (at >= end) refuse('it ends early', end);
    const start = at;
    const head = bytes[at++];
    const major = head >> 5;
    const info = head & 31;
    if (inBignum && major !== BYTES) refuse('a bignum without its bytes', start);
    if (head === BREAK) {
      if (lacking !== Infinity) refuse('a stray break', start);
      lacking = 0;
      continue;
    }
    let argument = info;
    if (info === INDEFINITE && (major === ARRAY || major === MAP)) argument = Infinity;
    else if (info > 27) refuse('a reserved code, or a string of indefinite length', start);
    else if (info > 23) {
      at += 1 << (info - 24);
      if (at > end) refuse('it ends early', end);
      argument = 0;
      if (major >= BYTES && major <= TAG)
        for (let i = start + 1; i < at; i++) argument = argument * 256 + bytes[i];
    }
    if (major === TAG) {
      inBignum = argument === 2 || argument === 3;
      if (inBignum) findings.wideIntegers = true;
      else if (argument !== SELF_DESCRIBED || start > 0) refuse(`tag ${argument} is not supported`, start);
      continue;
    }
    lacking--;
    if (major === BYTES || major === TEXT) {
      if (argument > end - at) refuse('a string longer than the frame', start);
      if (inBignum && argument > MAX_BIGNUM_BYTES) {
        throw new RangecastError('too_large', `An integer has more than ${MAX_DIGITS} digits.`);
      }
      inBignum = false;
      if (argument === PROTO.length && spellsProto(bytes, at)) findings.proto = true;
      at += argument;
    } else if (major === ARRAY || major === MAP) {
      if (outer.length >= maxNesting) {
        throw new RangecastError('too_deep', `The frame is nested beyond ${maxNesting} levels.`);
      }
      outer.push(lacking);
      lacking = major === MAP ? 2 * argument : argument;
      if (lacking > end - at && info !== INDEFINITE) refuse('more items than the frame has bytes', start);
    } else if (major === SIMPLE) {
      if (info < 20 || info === 24) refuse('an unassigned simple value', start);
    } else if (info === 27) findings.wideIntegers = true;
  }
  if (at < end) refuse('bytes follow the message', at);
  return findings;
}

function spellsProto(bytes: Uint8Array, at: number): boolean {
  for (let i = 0; i < PROTO.length; i++) if (bytes[at + i] !== PROTO[i]) return false;
  return true;
}
