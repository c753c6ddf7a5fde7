/** Which JavaScript values are data. Both codecs follow these rules, so an event means the same in each. */

import { RangecastError } from './errors.js';

/** The deepest value that a codec writes. It keeps recursion off the stack's limit, and ends cycles. */
export const MAX_DEPTH = 500;

/** The longest integer. Converting one takes more than linear time. */
export const MAX_DIGITS = 1000;

const LONE_SURROGATES = /\p{Cs}/gu;
/** The least integer that is too long. */
export const INTEGER_BOUND = 10n ** BigInt(MAX_DIGITS);

/** An object with members: no array, date or bytes. */
export function isRecord(value: unknown): value is Record<string, unknown> {
  return Object.prototype.toString.call(value) === '[object Object]';
}

/** As an assignment, which would take the name `__proto__` for the object's prototype. */
export function setMember(object: Record<string, unknown>, name: string, value: unknown): void {
  if (name !== '__proto__') object[name] = value;
  else Object.defineProperty(object, name, { value, enumerable: true, writable: true, configurable: true });
}

/** False for NaN, the infinities, -0, and floats so large that they print like exact integers. */
function isPlainNumber(value: number): boolean {
  return value === 0 ? 1 / value > 0 : Math.abs(value) <= Number.MAX_SAFE_INTEGER;
}

/** Whether `JSON.stringify` writes a value faithfully, within `levels` of nesting. The publish hot path. */
export function isPlain(value: unknown, levels: number): boolean {
  if (typeof value === 'number') return isPlainNumber(value);
  if (typeof value !== 'object') return typeof value === 'string' || typeof value === 'boolean';
  if (value === null) return true;
  if (levels === 0) return false;
  if (Array.isArray(value)) {
    for (let i = 0; i < value.length; i++) if (!isPlain(value[i], levels - 1)) return false;
    return true;
  }
  if (value.constructor !== Object) return false;
  for (const key in value) {
    const item = (value as Record<string, unknown>)[key];
    if (typeof item === 'number') {
      if (!isPlainNumber(item)) return false;
    } else if (typeof item !== 'string' && item !== undefined && !isPlain(item, levels - 1)) return false;
  }
  return true;
}

/**
 * Reduces the outermost level of a value to a scalar, a byte array, an array, or an object whose own
 * properties are all that it holds. `path` leads to the value.
 */
export function toData(input: unknown, path: readonly string[], maxNesting: number): unknown {
  // Before `toJSON`, because a Buffer has one.
  if (input instanceof Uint8Array) return input;
  if (input instanceof Date && Number.isNaN(input.getTime())) refuseValue(path, 'an invalid Date');
  const value = hasToJson(input) ? input.toJSON() : input;
  if (value === undefined) refuseValue(path, 'undefined');
  if (typeof value === 'function' || typeof value === 'symbol') refuseValue(path, `a ${typeof value}`);
  if (typeof value === 'bigint' && (value >= INTEGER_BOUND || value <= -INTEGER_BOUND)) {
    throw new RangecastError('too_large', `${attributeName(path)} has more than ${MAX_DIGITS} digits.`);
  }
  if (typeof value !== 'object' || value === null) return value;
  if (path.length >= maxNesting) {
    const name = attributeName(path.slice(0, 1));
    throw new RangecastError('too_deep', `${name} is circular, or nested beyond ${maxNesting} levels.`);
  }
  const kind = Object.prototype.toString.call(value).slice('[object '.length, -1);
  if (kind !== 'Object' && kind !== 'Array') refuseValue(path, `of type ${kind}`);
  return value;
}

function hasToJson(value: unknown): value is { toJSON(): unknown } {
  return typeof value === 'object' && typeof (value as { toJSON?: unknown } | null)?.toJSON === 'function';
}

/** The text as it survives UTF-8: with U+FFFD for each lone surrogate. */
export function wellFormed(text: string): string {
  return (text as { isWellFormed?(): boolean }).isWellFormed?.()
    ? text
    : text.replace(LONE_SURROGATES, '\ufffd');
}

/** The subject of a sentence about the value at a path. */
export function attributeName(path: readonly string[]): string {
  return path.length === 0 ? 'The value' : `Attribute ${JSON.stringify(path.join('.').slice(0, 200))}`;
}

export function refuseValue(path: readonly string[], what: string): never {
  throw new RangecastError('bad_event', `${attributeName(path)} is ${what}, which JSON cannot hold.`);
}

/** A value on the wire that JSON cannot hold, and what to send in its place. */
export interface Flaw {
  readonly what: string;
  readonly remedy: string;
  /** A literal too large for a float, if the value is an infinity. */
  readonly overflow?: string;
}

const NO_NUMBER = 'Send null or leave it out. In Python, json.dumps(…, allow_nan=False) finds such values.';

export const FLAWS = {
  nan: { what: 'NaN', remedy: NO_NUMBER },
  infinity: { what: 'Infinity', remedy: NO_NUMBER, overflow: '1e999' },
  minusInfinity: { what: '-Infinity', remedy: NO_NUMBER, overflow: '-1e999' },
  undefined: { what: 'undefined', remedy: 'Send null.' },
  bytes: { what: 'a byte array', remedy: 'Send it as base64 text.' },
  notUtf8: { what: 'text that is not UTF-8', remedy: 'Convert it to UTF-8 first.' },
  reference: { what: 'a circular or broken reference', remedy: 'Send the value itself.' },
} as const satisfies Record<string, Flaw>;

export function nonFinite(value: number): Flaw {
  return Number.isNaN(value) ? FLAWS.nan : value > 0 ? FLAWS.infinity : FLAWS.minusInfinity;
}

/** @param subject Starts the sentence. */
export function describeFlaw(subject: string, { what, remedy }: Flaw): string {
  return `${subject} is ${what}, which JSON cannot hold. ${remedy}`;
}
