/** JSON that keeps every value: integers beyond 2^53 are `bigint`, and nothing is changed in silence. */

import { RangecastError } from './errors.js';
import {
  attributeName,
  describeFlaw,
  FLAWS,
  isPlain,
  MAX_DEPTH,
  MAX_DIGITS,
  refuseValue,
  toData,
} from './values.js';

const QUOTE = 0x22;
const BACKSLASH = 0x5c;
const INTEGER = /^-?\d+$/;

type Container = Record<string, unknown>;

/** As `JSON.parse`, whose `SyntaxError` it throws, but an integer literal beyond 2^53 is a `bigint`. */
export function parseJson(text: string): unknown {
  const value: unknown = JSON.parse(text);
  // Looking at the result costs less than scanning the text, and no fraction or string misleads it.
  if (!mayBeRounded(value, 0)) return value;
  const quoted = quoteLargeIntegers(text);
  return quoted === text ? value : restoreIntegers(value, JSON.parse(quoted));
}

/** Undefined where `parseJson` would throw. */
export function tryParseJson(text: string): unknown {
  try {
    return parseJson(text);
  } catch {
    return undefined;
  }
}

function mayBeRounded(value: unknown, depth: number): boolean {
  if (typeof value === 'number') return Math.abs(value) > Number.MAX_SAFE_INTEGER;
  if (typeof value !== 'object' || value === null) return false;
  if (depth > MAX_DEPTH) return true;
  if (Array.isArray(value)) {
    for (let i = 0; i < value.length; i++) if (mayBeRounded(value[i], depth + 1)) return true;
    return false;
  }
  for (const key in value) {
    const item = (value as Container)[key];
    if (typeof item === 'number') {
      if (Math.abs(item) > Number.MAX_SAFE_INTEGER) return true;
    } else if (typeof item === 'object' && mayBeRounded(item, depth + 1)) return true;
  }
  return false;
}

/** Turns each large integer literal of a valid JSON text into a string. */
function quoteLargeIntegers(text: string): string {
  const tokens = /"|[-\d][-+.\deE]*/g;
  let quoted = '';
  let copied = 0;
  for (let match = tokens.exec(text); match; match = tokens.exec(text)) {
    const token = match[0];
    if (token === '"') {
      tokens.lastIndex = endOfString(text, match.index);
    } else if (token.length > 15 && INTEGER.test(token) && !Number.isSafeInteger(Number(token))) {
      if (token.replace('-', '').length > MAX_DIGITS) {
        throw new RangecastError('too_large', `An integer has more than ${MAX_DIGITS} digits.`);
      }
      quoted += `${text.slice(copied, match.index)}"${token}"`;
      copied = tokens.lastIndex;
    }
  }
  return quoted + text.slice(copied);
}

/** The first key that one object of a valid JSON text has twice. `JSON.parse` silently keeps the last. */
export function repeatedKey(text: string): string | undefined {
  const objects: Set<string>[] = [];
  let last = '';
  const tokens = /["{}:]/g;
  while (tokens.test(text)) {
    const at = tokens.lastIndex - 1;
    const character = text[at];
    if (character === '"') {
      tokens.lastIndex = endOfString(text, at);
      last = text.slice(at, tokens.lastIndex);
    } else if (character === '{') objects.push(new Set());
    else if (character === '}') objects.pop();
    else if (character === ':') {
      const key = last.includes('\\') ? JSON.parse(last) : last.slice(1, -1);
      const keys = objects[objects.length - 1];
      if (keys.has(key)) return key;
      keys.add(key);
    }
  }
  return undefined;
}

/** The position after the string whose opening quote is at `start`. */
function endOfString(text: string, start: number): number {
  let at = start + 1;
  while (text.charCodeAt(at) !== QUOTE) at += text.charCodeAt(at) === BACKSLASH ? 2 : 1;
  return at + 1;
}

/** The two trees have one shape. A number in one that is a string in the other was a large integer. */
function restoreIntegers(rounded: unknown, quoted: unknown): unknown {
  const root: Container = { value: rounded };
  const stack: [Container, Container][] = [[root, { value: quoted }]];
  for (let pair = stack.pop(); pair; pair = stack.pop()) {
    const [target, source] = pair;
    for (const key of Object.keys(target)) {
      const item = target[key];
      const twin = source[key];
      if (typeof item === 'number' && typeof twin === 'string') target[key] = BigInt(twin);
      else if (typeof item === 'object' && item !== null) stack.push([item as Container, twin as Container]);
    }
  }
  return root.value;
}

/**
 * As `JSON.stringify`, but `parseJson` gives back the same values: `bigint` and -0 are kept, and what
 * JSON cannot hold is refused with `bad_event`. A `Date` becomes its ISO string, and `undefined`
 * properties are left out. More than `maxNesting` levels are refused with `too_deep`.
 */
export function stringifyJson(value: unknown, maxNesting = MAX_DEPTH): string {
  return isPlain(value, maxNesting) ? JSON.stringify(value) : write(value, [], maxNesting);
}

function write(input: unknown, path: string[], maxNesting: number): string {
  const value = toData(input, path, maxNesting);
  if (typeof value === 'bigint') return value.toString();
  if (typeof value === 'number') return writeNumber(value, path);
  if (typeof value !== 'object' || value === null) return JSON.stringify(value);
  if (value instanceof Uint8Array)
    throw new RangecastError('bad_event', describeFlaw(attributeName(path), FLAWS.bytes));
  const member = (key: string, item: unknown): string => {
    path.push(key);
    const text = write(item, path, maxNesting);
    path.pop();
    return text;
  };
  if (Array.isArray(value)) return `[${Array.from(value, (item, i) => member(String(i), item)).join(',')}]`;
  const members = Object.entries(value).filter(([, item]) => item !== undefined);
  return `{${members.map(([key, item]) => `${JSON.stringify(key)}:${member(key, item)}`).join(',')}}`;
}

function writeNumber(value: number, path: string[]): string {
  if (!Number.isFinite(value)) refuseValue(path, String(value));
  return numberText(value);
}

/** A finite number, spelt so that `parseJson` gives it back. */
export function numberText(value: number): string {
  if (Object.is(value, -0)) return '-0.0';
  // Plain digits would read back as an exact integer, which is not this float's value.
  return Math.abs(value) > Number.MAX_SAFE_INTEGER ? value.toExponential() : String(value);
}
