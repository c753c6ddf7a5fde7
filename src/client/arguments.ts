/** Checks of what the application passes in, where the broker's own refusal would come too late. */

import { readAttribute } from '../filter/attribute.js';
import { omissionsOf, warnOfOmissions } from '../filter/omissions.js';
import type { FilterInput } from '../filter/parse.js';
import { parseInstant } from '../filter/time.js';
import { type ErrorCode, RangecastError } from '../protocol/errors.js';
import { stringifyJson } from '../protocol/json.js';
import { DEFAULT_LIMITS } from '../protocol/limits.js';
import { wellFormed } from '../protocol/values.js';
import { CLIENT_LIMITS } from './limits.js';
import { toError } from './reporter.js';
import type { ClientOptions, PublishOptions } from './types.js';

export function checkClientOptions(options: ClientOptions): void {
  if (![undefined, 'json', 'cbor'].includes(options.format)) {
    throw new RangecastError('bad_message', 'The option "format" must be "json" or "cbor".');
  }
  for (const name of ['connectTimeout', 'closeTimeout', 'queueBytes'] as const)
    checkAmount(name, options[name]);
  // With its random part, a publisher's name may have 64 characters.
  if (!/^[\w-]{0,48}$/.test(options.publisherPrefix ?? '')) {
    throw new RangecastError(
      'bad_message',
      'The option "publisherPrefix" must be up to 48 letters, digits, hyphens or underscores.',
    );
  }
}

export function checkAmount(name: string, value: unknown): void {
  if (value !== undefined && !(typeof value === 'number' && value >= 0)) {
    throw new RangecastError('bad_message', `The option "${name}" must be a number, and not negative.`);
  }
}

/** In milliseconds since 1970. */
export function timeOf(
  name: string,
  value: Date | number | string | undefined,
  code: ErrorCode,
): number | undefined {
  const time =
    typeof value === 'string' ? parseInstant(value) : value instanceof Date ? value.getTime() : value;
  if (time === undefined || Number.isFinite(time)) return time;
  throw new RangecastError(code, `"${name}" must be a Date, milliseconds since 1970, or ISO 8601.`);
}

export function checkStream(stream: unknown): void {
  if (typeof stream !== 'string' || stream === '') {
    throw new RangecastError('bad_message', 'The stream must be a name, such as "quakes".');
  }
}

/** JSON would turn NaN and Infinity into `null`. The broker judges the rest. */
export function checkPublishOptions({ radius, ttl, key }: PublishOptions): void {
  if (![radius, ttl].every((value) => value === undefined || Number.isFinite(value))) {
    throw new RangecastError('bad_message', 'The options "radius" and "ttl" must be finite numbers.');
  }
  if (key !== undefined && typeof key !== 'string') {
    throw new RangecastError('bad_key', 'The option "key" must be the name of an attribute.');
  }
}

/** The broker refuses a batch as a whole, so a bad event must not get into one. */
export function checkEvent(event: unknown, { key, order, merge }: PublishOptions): void {
  const data = asSent(event);
  if (typeof data !== 'object' || data === null || Array.isArray(data)) {
    throw new RangecastError('bad_event', 'An event must be an object.');
  }
  if (key === undefined) return;
  checkKey(readAttribute(data, key), key);
  if (typeof order === 'string') checkOrderTime(asSent(readAttribute(data, order)), order, merge === true);
}

/** An object with `toJSON`, such as a Date, may turn out to be something else. */
function asSent(value: unknown): unknown {
  return typeof (value as Date | null)?.toJSON === 'function' ? (value as Date).toJSON() : value;
}

/** A patch need not have a time. */
function checkOrderTime(time: unknown, attribute: string, patch: boolean): void {
  if (typeof time === 'number' || typeof time === 'bigint' || (patch && time == null)) return;
  if (typeof time === 'string' && !Number.isNaN(parseInstant(time))) return;
  throw new RangecastError(
    'bad_event',
    `The event needs a number or an ISO 8601 time in ${JSON.stringify(attribute)}, its "order".`,
  );
}

export function checkKey(value: unknown, attribute?: string): void {
  if (isKey(value)) return;
  const name = attribute === undefined ? 'A key' : `The key in attribute ${JSON.stringify(attribute)}`;
  throw new RangecastError(
    'bad_key',
    `${name} must be a number within ±2^53, a bigint, or text of at most ${DEFAULT_LIMITS.nameLength} characters.`,
  );
}

function isKey(value: unknown): boolean {
  if (typeof value === 'number') return Math.abs(value) <= Number.MAX_SAFE_INTEGER;
  if (typeof value !== 'string' && typeof value !== 'bigint') return false;
  const text = String(value);
  return text.length <= DEFAULT_LIMITS.nameLength && wellFormed(text) === text;
}

/** JSON text for a part of a request. What JSON cannot hold is refused under the request's own code. */
export function requestJson(value: unknown, code: ErrorCode): string {
  try {
    return stringifyJson(value, CLIENT_LIMITS.nesting);
  } catch (error) {
    if (error instanceof RangecastError && error.code !== 'bad_event') throw error;
    throw new RangecastError(code, toError(error).message);
  }
}

/** The options that are set, as JSON members that each start with a comma. The broker judges them. */
export function membersJson(options: Record<string, unknown>): string {
  const json = requestJson(options, 'bad_message');
  return json === '{}' ? '' : `,${json.slice(1, -1)}`;
}

/** As `filterJson`, but a condition that is left out is refused, since more would be deleted than was meant. */
export function deletionFilterJson(filter: FilterInput): string {
  if (filter == null || (typeof filter === 'string' && filter.trim() === ''))
    throw new RangecastError('bad_filter', 'A deletion needs a filter. For every value, use {}.');
  const json = requestJson(filter, 'bad_filter');
  const [omission] = omissionsOf(filter);
  if (omission)
    throw new RangecastError('bad_filter', `In the filter, ${omission}, so too much would be deleted.`);
  return json;
}

/** Text is a compact copy, which the application cannot change before it is sent again. */
export function filterJson(filter: FilterInput): string {
  const json = requestJson(filter ?? {}, 'bad_filter');
  warnOfOmissions(filter);
  return json;
}
