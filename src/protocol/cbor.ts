/** Standard CBOR (RFC 8949) on `cbor-x`, with the same values as `json.ts`, plus byte strings and NaN. */

import { addExtension, Decoder, Encoder } from 'cbor-x';
import { checkCbor } from './cbor-check.js';
import { RangecastError } from './errors.js';
import { DEFAULT_LIMITS } from './limits.js';
import { MAX_DEPTH, toData, wellFormed } from './values.js';

const encoder = new Encoder({ useRecords: false, tagUint8Array: false });
const objectDecoder = new Decoder({ useRecords: false, mapsAsObjects: true, copyBuffers: true });
const mapDecoder = new Decoder({ useRecords: false, mapsAsObjects: false, copyBuffers: true });

/** Stands in for -0, which `cbor-x` would write as the integer 0. An extension without a tag writes none. */
class NegativeZero {}

addExtension({
  Class: NegativeZero,
  encode(_: NegativeZero, encode: (value: number) => void): void {
    Object.assign(encoder, { alwaysUseFloat: true });
    encode(-0);
    Object.assign(encoder, { alwaysUseFloat: false });
  },
} as unknown as Parameters<typeof addExtension>[0]);

/** The result may be a view of a larger buffer, which is never written again. */
export function encodeCbor(value: unknown): Uint8Array {
  return encoder.encode(prepare(value, []));
}

/** Replaces what `cbor-x` would write wrongly. Copies only the containers that change. */
function prepare(input: unknown, path: string[]): unknown {
  const value = isOrdinary(input) && path.length < MAX_DEPTH ? input : toData(input, path, MAX_DEPTH);
  if (typeof value === 'number') {
    if (Object.is(value, -0)) return new NegativeZero();
    // Beyond 32 bits, `cbor-x` writes a number as a float and only a bigint as an integer.
    return Math.abs(value) >= 2 ** 32 && Number.isSafeInteger(value) ? BigInt(value) : value;
  }
  // CBOR text is UTF-8. For one lone surrogate, a strict decoder would refuse the whole frame.
  if (typeof value === 'string') return wellFormed(value);
  if (typeof value !== 'object' || value === null || value instanceof Uint8Array) return value;
  return Array.isArray(value)
    ? prepareArray(value, path)
    : prepareObject(value as Record<string, unknown>, path);
}

function isOrdinary(value: unknown): boolean {
  if (typeof value !== 'object') return typeof value === 'number' || typeof value === 'string';
  return value === null || value.constructor === Object || value.constructor === Array;
}

function prepareArray(array: unknown[], path: string[]): unknown[] {
  let result = array.constructor === Array ? array : Array.from(array);
  for (let i = 0; i < array.length; i++) {
    path.push(String(i));
    const item = prepare(array[i], path);
    path.pop();
    if (item === array[i]) continue;
    if (result === array) result = array.slice();
    result[i] = item;
  }
  return result;
}

function prepareObject(object: Record<string, unknown>, path: string[]): object {
  // A spread copy keeps `__proto__` as an own property, so assigning to it below is safe.
  let result = object.constructor === Object ? object : { ...object };
  for (const key of Object.keys(object)) {
    const given = object[key];
    path.push(key);
    const item = given === undefined ? undefined : prepare(given, path);
    path.pop();
    const name = wellFormed(key);
    if (item === given && item !== undefined && name === key) continue;
    if (result === object) result = { ...object };
    if (item === undefined || name !== key) delete result[key];
    if (item !== undefined) result[name] = item;
  }
  return result;
}

/**
 * Decodes one untrusted frame to plain objects. Integers are numbers when safe, else `bigint`. Throws
 * `bad_frame`, `too_deep` or `too_large`.
 */
export function decodeCbor(bytes: Uint8Array, maxNesting = DEFAULT_LIMITS.nesting): unknown {
  const { wideIntegers, proto } = checkCbor(bytes, maxNesting);
  try {
    const value: unknown = (proto ? mapDecoder : objectDecoder).decode(bytes);
    return wideIntegers || proto ? restore(value) : value;
  } catch (error) {
    const cause = error instanceof Error ? error.message : String(error);
    throw new RangecastError('bad_frame', `The frame is not acceptable CBOR: ${cause}.`);
  }
}

/** Turns safe bigints into numbers and Maps into objects, in place. */
function restore(value: unknown): unknown {
  if (typeof value === 'bigint') {
    const number = Number(value);
    return Number.isSafeInteger(number) ? number : value;
  }
  if (typeof value !== 'object' || value === null || value instanceof Uint8Array) return value;
  if (value instanceof Map) {
    return Object.fromEntries(Array.from(value, ([key, item]) => [keyText(key), restore(item)]));
  }
  if (Array.isArray(value)) {
    for (let i = 0; i < value.length; i++) value[i] = restore(value[i]);
    return value;
  }
  const object = value as Record<string, unknown>;
  for (const key in object) {
    const item = object[key];
    if (typeof item === 'bigint' || typeof item === 'object') object[key] = restore(item);
  }
  return object;
}

function keyText(key: unknown): string {
  if (typeof key === 'object' && key !== null) throw new Error('a map key is not a scalar');
  return String(key);
}
