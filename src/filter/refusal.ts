/** The errors that refuse a filter. A user's text is shortened before it goes into one. */

import { RangecastError } from '../protocol/errors.js';
import { repeatedKey } from '../protocol/json.js';

const SHOWN_LENGTH = 60;

export function badFilter(message: string): RangecastError {
  return new RangecastError('bad_filter', message);
}

export function badFence(reason: string): RangecastError {
  return badFilter(`Geofence $within: ${reason}.`);
}

export function tooLarge(what: string, limit: number): RangecastError {
  return new RangecastError('too_large', `The filter has more than ${limit} ${what}.`);
}

export function namedTwice(name: string): RangecastError {
  return badFilter(
    `${show(name)} is named twice, and JSON keeps only the last. Join the two, or use "$and".`,
  );
}

/** For valid JSON text that holds a filter. */
export function checkUniqueKeys(json: string): void {
  const name = repeatedKey(json);
  if (name !== undefined) throw namedTwice(name);
}

/** A short description of a value from a user, for a message. */
export function show(value: unknown): string {
  if (typeof value === 'string') {
    return JSON.stringify(value.length > SHOWN_LENGTH ? `${value.slice(0, SHOWN_LENGTH)}…` : value);
  }
  if (Array.isArray(value)) return `an array of ${value.length}`;
  if (typeof value === 'function') return 'a function';
  return typeof value === 'object' && value !== null ? 'an object' : String(value);
}
