/** A page token holds the last key returned, so any broker can continue from it at any time. */

import { RangecastError } from '../protocol/errors.js';

const PREFIX = 'v1.';

export function pageToken(lastKey: string): string {
  // JSON escapes a lone surrogate, which UTF-8 alone would lose.
  return PREFIX + Buffer.from(JSON.stringify(lastKey)).toString('base64url');
}

export function readPageToken(token: unknown): string {
  const key = typeof token === 'string' ? decode(token) : undefined;
  if (typeof key === 'string' && pageToken(key) === token) return key;
  throw new RangecastError('bad_query', '"after" must be the "next" of an earlier result, unchanged');
}

function decode(token: string): unknown {
  const json = Buffer.from(token.slice(PREFIX.length), 'base64url').toString();
  try {
    return json.startsWith('"') ? JSON.parse(json) : undefined;
  } catch {
    return undefined;
  }
}
