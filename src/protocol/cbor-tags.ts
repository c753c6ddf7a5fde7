/** The CBOR tags that stand for one JSON scalar, and how each is spelt in JSON. */

import { RangecastError } from './errors.js';
import { INTEGER_BOUND, MAX_DIGITS } from './values.js';

/** What a tag holds: the bytes of a byte string, or else JSON text. Undefined if that is not what the tag takes. */
type Spelling = (content: Uint8Array | string) => string | undefined;

const NUMBER = /^-?\d/;
const DAY_SECONDS = 86_400;
const MAX_BIGNUM_BYTES = Math.ceil((MAX_DIGITS * Math.log2(10)) / 8);

const hex = (bytes: Uint8Array): string =>
  Array.from(bytes, (byte) => byte.toString(16).padStart(2, '0')).join('');

const text: Spelling = (content) => (typeof content === 'string' && content[0] === '"' ? content : undefined);

/** To the millisecond, as a `Date` is published, or to the microsecond if the float has that. */
function isoTime(content: Uint8Array | string, unitSeconds: number): string | undefined {
  if (typeof content !== 'string' || !NUMBER.test(content)) return undefined;
  const seconds = Number(content) * unitSeconds;
  const whole = Math.floor(seconds);
  const step = Math.abs(seconds) < 2 ** 32 ? 1 : 1000;
  const micros = Math.round(((seconds - whole) * 1e6) / step) * step;
  const iso: string | null = new Date(whole * 1000 + Math.floor(micros / 1000)).toJSON();
  if (iso === null) return undefined;
  return `"${micros % 1000 === 0 ? iso : iso.replace('Z', `${String(micros % 1000).padStart(3, '0')}Z`)}"`;
}

function bignum(content: Uint8Array | string, negative: boolean): string | undefined {
  if (typeof content === 'string') return undefined;
  const size =
    content.length > MAX_BIGNUM_BYTES ? INTEGER_BOUND : BigInt(`0x0${hex(content)}`) + (negative ? 1n : 0n);
  if (size < INTEGER_BOUND) return String(negative ? -size : size);
  throw new RangecastError('too_large', `An integer has more than ${MAX_DIGITS} digits.`);
}

/** Python's `Decimal` and Java's `BigDecimal`, digit for digit. */
const decimal: Spelling = (content) => {
  const [, power, sign, digits] =
    (typeof content === 'string' && /^\[(-?\d+),(-?)(\d+)\]$/.exec(content)) || [];
  if (digits === undefined) return undefined;
  const places = -Number(power);
  if (places === 0) return sign + digits;
  if (places < 0 || places > digits.length + 6) return `${sign}${digits}e${power}`;
  const padded = digits.padStart(places + 1, '0');
  return `${sign}${padded.slice(0, -places)}.${padded.slice(-places)}`;
};

const uuid: Spelling = (content) =>
  typeof content === 'string' || content.length !== 16
    ? undefined
    : `"${hex(content).replace(/^(.{8})(.{4})(.{4})(.{4})/, '$1-$2-$3-$4-')}"`;

export const SCALAR_TAGS: ReadonlyMap<number, { readonly takes: string; readonly spell: Spelling }> = new Map(
  [
    [0, { takes: 'a time as text', spell: text }],
    [1, { takes: 'seconds since 1970', spell: (content) => isoTime(content, 1) }],
    [2, { takes: 'the bytes of an integer', spell: (content) => bignum(content, false) }],
    [3, { takes: 'the bytes of an integer', spell: (content) => bignum(content, true) }],
    [4, { takes: 'an exponent and a mantissa', spell: decimal }],
    [32, { takes: 'a URI as text', spell: text }],
    [37, { takes: 'the 16 bytes of a UUID', spell: uuid }],
    [
      100,
      { takes: 'days since 1970', spell: (content) => isoTime(content, DAY_SECONDS)?.replace(/T.*Z/, '') },
    ],
    [1004, { takes: 'a date as text', spell: text }],
  ],
);
