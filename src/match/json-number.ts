/** JSON numbers, straight from bytes. Both functions return the end offset, or -1 for bad syntax. */

import { productError } from '../core/product-error.js';

const MINUS = 0x2d;
const PLUS = 0x2b;
const POINT = 0x2e;
const ZERO = 0x30;
const NINE = 0x39;
const LOWER_E = 0x65;
const LOWER_CASE = 0x20;

/** The powers of ten that float64 holds exactly. */
const POWERS = Float64Array.from({ length: 23 }, (_, exponent) => Number(`1e${exponent}`));
/** Below this, one more digit keeps an integer exact. */
const ROOM_FOR_A_DIGIT = 9e14;
const MAX_TAIL_DIGITS = 4;

export function skipNumber(bytes: Buffer, start: number): number {
  let at = bytes[start] === MINUS ? start + 1 : start;
  at = bytes[at] === ZERO ? at + 1 : skipDigits(bytes, at);
  if (at < 0) return at;
  if (bytes[at] === POINT) at = skipDigits(bytes, at + 1);
  if (at < 0 || (bytes[at] | LOWER_CASE) !== LOWER_E) return at;
  return skipDigits(bytes, bytes[at + 1] === MINUS || bytes[at + 1] === PLUS ? at + 2 : at + 1);
}

function skipDigits(bytes: Buffer, start: number): number {
  let at = start;
  for (let byte = bytes[at]; byte >= ZERO && byte <= NINE; byte = bytes[at]) at++;
  return at > start ? at : -1;
}

/** Stores the value that `JSON.parse` gives in `out[index]`. Returning it would allocate. */
export function readNumber(bytes: Buffer, start: number, out: Float64Array, index: number): number {
  const negative = bytes[start] === MINUS;
  const first = negative ? start + 1 : start;
  let at = first;
  let byte = bytes[at];
  // The digits, without the point, are head * 10^tailDigits + tail.
  let head = 0;
  for (; byte >= ZERO && byte <= NINE; byte = bytes[++at]) head = head * 10 + (byte - ZERO);
  if (at === first || head > Number.MAX_SAFE_INTEGER || (at > first + 1 && bytes[first] === ZERO)) {
    return readSlowly(bytes, start, out, index);
  }
  let value = head;
  if (byte === POINT) {
    const point = at;
    for (byte = bytes[++at]; byte >= ZERO && byte <= NINE && head < ROOM_FOR_A_DIGIT; byte = bytes[++at]) {
      head = head * 10 + (byte - ZERO);
    }
    const tailStart = at;
    let tail = 0;
    for (; byte >= ZERO && byte <= NINE; byte = bytes[++at]) tail = (tail * 10 + (byte - ZERO)) | 0;
    const decimals = at - point - 1;
    const tailDigits = at - tailStart;
    if (decimals === 0 || decimals >= POWERS.length || tailDigits > MAX_TAIL_DIGITS) {
      return readSlowly(bytes, start, out, index);
    }
    // One division of exact operands is correctly rounded.
    value = head / POWERS[decimals - tailDigits];
    if (tailDigits > 0) {
      // `value` is a few units in the last place short. The exact remainder of its division, and the
      // tail, give the rest. The sum stands unless it is too close to a tie to be sure of its rounding.
      const divisor = POWERS[decimals - tailDigits];
      const product = value * divisor;
      const remainder = head - product - productError(value, divisor, product);
      const rest = remainder / divisor + tail / POWERS[decimals];
      const tolerance = value * 1e-27;
      const below = value + (rest - tolerance);
      value += rest + tolerance;
      if (value !== below) return readSlowly(bytes, start, out, index);
    }
  }
  if ((byte | LOWER_CASE) === LOWER_E) return readSlowly(bytes, start, out, index);
  out[index] = negative ? -value : value;
  return at;
}

function readSlowly(bytes: Buffer, start: number, out: Float64Array, index: number): number {
  const end = skipNumber(bytes, start);
  if (end >= 0) out[index] = Number(bytes.toString('latin1', start, end));
  return end;
}
