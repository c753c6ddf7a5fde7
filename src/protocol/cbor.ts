/** Standard CBOR (RFC 8949) to and from JavaScript values, which are the same as in `json.ts`. */

import { addExtension, Decoder, Encoder } from 'cbor-x';
import { cborToJson, type Substitute } from './cbor-to-json.js';
import { RangecastError } from './errors.js';
import { parseJson } from './json.js';
import { DEFAULT_LIMITS } from './limits.js';
import { attributeName, describeFlaw, MAX_DEPTH, toData, wellFormed } from './values.js';

const encoder = new Encoder({ useRecords: false, tagUint8Array: false });
const decoder = new Decoder({ useRecords: false, mapsAsObjects: true });
const utf8 = new TextDecoder();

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

/** An infinity is what a broker makes of the JSON number `1e999`. */
const refuseFlaw: Substitute = (flaw, place) => {
  if (flaw.overflow !== undefined) return flaw.overflow;
  throw new RangecastError('bad_event', describeFlaw(attributeName(place.path()), flaw));
};

/** Decodes one untrusted item as `parseJson` would its JSON form. Throws a `RangecastError`. */
export function decodeCbor(bytes: Uint8Array, maxNesting = DEFAULT_LIMITS.nesting): unknown {
  return parseJson(utf8.decode(cborToJson(bytes, maxNesting, refuseFlaw)));
}

/** As `decodeCbor` in half the time, for what a broker has written: that is valid, and has no tags but bignums. */
export function decodeTrustedCbor(bytes: Uint8Array): unknown {
  const root = [decoder.decode(bytes)];
  return narrowIntegers(root) ? root[0] : decodeCbor(bytes, MAX_DEPTH);
}

/** Turns safe bigints into numbers, in place. False on meeting the name that `cbor-x` gives the key `__proto__`. */
function narrowIntegers(container: object): boolean {
  if (Array.isArray(container)) {
    for (let i = 0; i < container.length; i++) {
      const item = container[i];
      if (typeof item === 'bigint') container[i] = narrowed(item);
      else if (typeof item === 'object' && item !== null && !narrowIntegers(item)) return false;
    }
    return true;
  }
  const object = container as Record<string, unknown>;
  for (const key in object) {
    const item = object[key];
    if (key === '__proto_') return false;
    if (typeof item === 'bigint') object[key] = narrowed(item);
    else if (typeof item === 'object' && item !== null && !narrowIntegers(item)) return false;
  }
  return true;
}

function narrowed(integer: bigint): number | bigint {
  const number = Number(integer);
  return Number.isSafeInteger(number) ? number : integer;
}
