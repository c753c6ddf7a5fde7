/** Writes a float as `String` spells it, straight into bytes and in a fraction of the time. */

import { productError } from '../core/product-error.js';

const ZERO = 0x30;
const POINT = 0x2e;
const MINUS = 0x2d;
const DIGITS = 17;
const SMALLEST_EXPONENT = -5;
/** More than the rounding error of `rest` below. A decision that is closer than this is left to the caller. */
const TOLERANCE = 1e-6;

const POWERS = Float64Array.from({ length: 23 }, (_, exponent) => Number(`1e${exponent}`));
const DECADES = Float64Array.from({ length: 22 }, (_, i) => Number(`1e${i + SMALLEST_EXPONENT - 1}`));
/** By a float's biased exponent: half the distance to the next float. */
const HALF_STEPS = Float64Array.from({ length: 1100 }, (_, biased) => 2 ** (biased - 1023 - 53));
/** The four characters of each number below 10,000. */
const QUADS = Int32Array.from({ length: 10_000 }, (_, n) =>
  Array.from(String(n).padStart(4, '0')).reduce((word, digit) => (word << 8) | digit.charCodeAt(0), 0),
);

/** The most bytes that `writeFloat` touches. */
export const FLOAT_ROOM = 32;

/**
 * Writes the fewest digits that read back as the big-endian float at `from[at]`, which as an argument would be
 * allocated. Returns where they end, or -1 outside 1e-5 to 1e15 and for the rare float that is too close to call.
 */
export function writeFloat(from: DataView, at: number, out: DataView, start: number): number {
  const value = Math.abs(from.getFloat64(at));
  if (!(value >= 1e-5 && value < 1e15)) return -1;
  const signAndExponent = from.getUint16(at) >> 4;
  const biased = signAndExponent & 0x7ff;
  // 1233 / 4096 is log10(2), so this is the decimal exponent or one less.
  let exponent = ((biased - 1023) * 1233) >> 12;
  if (value >= DECADES[exponent - SMALLEST_EXPONENT + 2]) exponent++;

  // Scaled to 17 digits before the point, the value is `high * 1e8 + rest`.
  const scale = POWERS[DIGITS - 1 - exponent];
  const product = value * scale;
  let high = Math.floor(product * 1e-8) | 0;
  const rest = product - high * 1e8 + productError(value, scale, product);
  // Whatever is within `reach`, which is 0.55 to 11.2, reads back as the value. So a whole number always does, and at
  // most one multiple of 100. Reach is shorter below a power of two, but here those are such multiples themselves.
  const reach = HALF_STEPS[biased] * scale;
  let nearest = Math.floor(rest * 0.01 + 0.5) * 100;
  let distance = Math.abs(nearest - rest);
  if (distance > reach + TOLERANCE) {
    nearest = Math.floor(rest * 0.1 + 0.5) * 10;
    distance = Math.abs(nearest - rest);
    if (distance > reach + TOLERANCE) {
      nearest = Math.floor(rest + 0.5);
      distance = Math.abs(nearest - rest);
      if (distance > 0.5 - TOLERANCE) return -1;
    } else if (distance > 5 - TOLERANCE) return -1;
  }
  if (distance > reach - TOLERANCE) return -1;
  let low = nearest | 0;
  if (low < 0) {
    low += 1e8;
    high--;
  } else if (low >= 1e8) {
    low -= 1e8;
    high++;
  }

  let o = start;
  if (signAndExponent !== biased) out.setUint8(o++, MINUS);
  const point = o + 1 + Math.max(exponent, 0);
  const first = o + 1 + Math.max(-exponent, 0);
  writeDigits(high, low, out, first);
  if (exponent < 0) for (; o < first; o++) out.setUint8(o, ZERO);
  else for (; o < point; o++) out.setUint8(o, out.getUint8(o + 1));
  out.setUint8(point, POINT);
  let end = first + (low === 0 ? DIGITS - 8 : DIGITS);
  while (end > point && out.getUint8(end - 1) === ZERO) end--;
  return end <= point + 1 ? point : end;
}

/** Nine digits and then eight. */
function writeDigits(high: number, low: number, out: DataView, at: number): void {
  const upper = (high / 10_000) | 0;
  const top = (upper / 10_000) | 0;
  const lower = (low / 10_000) | 0;
  out.setUint8(at, ZERO + top);
  out.setInt32(at + 1, QUADS[upper - top * 10_000]);
  out.setInt32(at + 5, QUADS[high - upper * 10_000]);
  out.setInt32(at + 9, QUADS[lower]);
  out.setInt32(at + 13, QUADS[low - lower * 10_000]);
}
