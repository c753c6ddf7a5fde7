import { RangecastError } from '../protocol/errors.js';

const SHOWN_LENGTH = 60;

export function badFilter(message: string): RangecastError {
  return new RangecastError('bad_filter', message);
}

export function tooLarge(what: string, limit: number): RangecastError {
  return new RangecastError('too_large', `The filter has more than ${limit} ${what}.`);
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
