/** Checks on the fields of a client's message. Each refusal names the field. */

import { FILTER_LIMITS } from '../../filter/limits.js';
import { parseInstant } from '../../filter/time.js';
import { isPosition, isSeq } from '../../log/record-batch.js';
import { MAX_SOURCES } from '../../log/source-directory.js';
import { isSourceId } from '../../log/source-info.js';
import { Projection } from '../../match/projection.js';
import { RangecastError } from '../../protocol/errors.js';
import type { Cursor, Id, Share, ViewResume } from '../../protocol/messages.js';
import { isRecord } from '../../protocol/values.js';

/** The most sources in a cursor that had not stopped. */
const MAX_OPEN_SOURCES = 20_000;
/** The most exits that a resumed view may name. */
const MAX_EXITS = 10_000;
/** The most shares that a stream is split into. */
const MAX_SHARES = 65_536;

export type Fields = Record<string, unknown>;

export function badMessage(message: string): RangecastError {
  return new RangecastError('bad_message', message);
}

/** The id to answer with, if there is a usable one. */
export function idOf({ id }: Fields, maxLength: number): Id | undefined {
  if (typeof id === 'string') return id.length <= maxLength ? id : undefined;
  return typeof id === 'number' && Math.abs(id) <= Number.MAX_SAFE_INTEGER ? id : undefined;
}

export function requireId(fields: Fields, maxLength: number): Id {
  const id = idOf(fields, maxLength);
  if (id !== undefined) return id;
  if (typeof fields.id === 'string') requireName(fields, 'id', maxLength);
  throw badMessage('"id" must be a string, or a number within ±2^53.');
}

export function requireName(fields: Fields, field: string, maxLength: number): string {
  const value = fields[field];
  if (typeof value !== 'string' || value === '')
    throw badMessage(`"${field}" must be a string that is not empty.`);
  if (value.length > maxLength) {
    throw new RangecastError(
      'too_large',
      `"${field}" has ${value.length} characters. The limit is ${maxLength}.`,
    );
  }
  // It would not survive UTF-8, so brokers would disagree on it.
  if (/\p{Cs}/u.test(value)) throw badMessage(`"${field}" has half of a surrogate pair.`);
  return value;
}

export function optionalName(fields: Fields, field: string, maxLength: number): string | undefined {
  return fields[field] === undefined || fields[field] === null
    ? undefined
    : requireName(fields, field, maxLength);
}

export function optionalNumber(
  fields: Fields,
  field: string,
  valid: (value: number) => boolean,
  what: string,
): number | undefined {
  const value = fields[field] ?? undefined;
  if (value === undefined || (typeof value === 'number' && Number.isFinite(value) && valid(value)))
    return value;
  throw badMessage(`"${field}" must be ${what}.`);
}

export function optionalFlag(fields: Fields, field: string): boolean {
  const value = fields[field] ?? false;
  if (typeof value !== 'boolean') throw badMessage(`"${field}" must be true or false.`);
  return value;
}

/** The attributes to send, if not all. */
export function projectionOf(fields: Fields): Projection | undefined {
  const paths = fields.fields ?? undefined;
  if (paths === undefined) return undefined;
  const { attributes, nameLength } = FILTER_LIMITS;
  if (!Array.isArray(paths) || !paths.every((path) => typeof path === 'string' && path !== ''))
    throw badMessage('"fields" must be a list of attributes, such as ["lon", "lat"].');
  if (paths.length > attributes || paths.some((path) => path.length > nameLength))
    throw new RangecastError(
      'too_large',
      `"fields" may list ${attributes} attributes, of up to ${nameLength} characters each.`,
    );
  if (fields.aggregate != null)
    throw badMessage('"aggregate" sends rows of its own, so it takes no "fields".');
  return Projection.of(paths);
}

/** Where a `sub` starts, if not at the present. A time is a cursor that lists no source. */
export function startOf(fields: Fields): Cursor | undefined {
  const cursor = fields.cursor ?? undefined;
  if (cursor !== undefined && fields.since != null) throw badMessage('Give "cursor" or "since", not both.');
  if (cursor !== undefined) return checkCursor(cursor);
  const time = optionalTime(fields, 'since');
  return time === undefined ? undefined : { v: 1, time, floor: time, sources: {}, closed: [] };
}

/** In milliseconds since 1970. */
export function optionalTime(fields: Fields, field: string): number | undefined {
  const given = fields[field] ?? undefined;
  const time = typeof given === 'string' ? parseInstant(given) : given;
  if (time === undefined || (typeof time === 'number' && Number.isFinite(time))) return time;
  throw badMessage(`"${field}" must be milliseconds since 1970, or an ISO 8601 time.`);
}

export function shareOf(fields: Fields): Share | undefined {
  const share = fields.share ?? undefined;
  if (share === undefined) return undefined;
  const [i, n] = Array.isArray(share) && share.length === 2 ? share : [];
  if (isSeq(i) && isSeq(n) && i < n && n <= MAX_SHARES) return [i, n];
  throw badMessage(
    `"share" must be [i, n]: whole numbers with i from 0 to n - 1, and n up to ${MAX_SHARES}.`,
  );
}

/** What the client of a view holds, if it asks to resume. */
export function resumeOf(fields: Fields, maxKeys: number, maxLength: number): ViewResume | undefined {
  const resume = fields.resume ?? undefined;
  if (resume === undefined) return undefined;
  const { keys, versions, cursor, exits = [] } = isRecord(resume) ? resume : ({} as Fields);
  const isKey = (key: unknown): boolean => typeof key === 'string' && key.length <= maxLength;
  const valid =
    Array.isArray(keys) &&
    Array.isArray(versions) &&
    keys.length === versions.length &&
    keys.every(isKey) &&
    versions.every(isSeq);
  if (!valid) throw badMessage('"resume" must have "keys", and a whole number for each in "versions".');
  if (
    !Array.isArray(exits) ||
    exits.length > MAX_EXITS ||
    !exits.every((exit) => Array.isArray(exit) && isKey(exit[0]) && isSeq(exit[1]))
  )
    throw badMessage(`"exits" must be a list of up to ${MAX_EXITS} pairs of a key and a version.`);
  if (keys.length > maxKeys)
    throw new RangecastError(
      'too_many',
      `The view has more than its limit of ${maxKeys} keys (trackedKeys, allTrackedKeys).`,
    );
  return {
    keys,
    versions,
    exits,
    cursor: cursor === undefined || cursor === null ? undefined : checkCursor(cursor),
  };
}

function checkCursor(cursor: unknown): Cursor {
  const {
    v,
    time,
    floor,
    sources,
    closed,
    era,
    journal,
    revisions,
    replayedAt = 0,
  } = isRecord(cursor) ? cursor : ({} as Fields);
  if (typeof v === 'number' && v !== 1) {
    throw new RangecastError('bad_cursor', `The cursor has version ${v}, and this broker reads version 1.`);
  }
  const valid =
    v === 1 &&
    Number.isFinite(time) &&
    Number.isFinite(floor) &&
    Number.isFinite(replayedAt) &&
    isRecord(sources) &&
    Array.isArray(closed) &&
    closed.length <= 2 * MAX_SOURCES &&
    Object.keys(sources).length <= closed.length + MAX_OPEN_SOURCES &&
    Object.entries(sources).every(([source, seq]) => isSourceId(source) && isSeq(seq)) &&
    closed.every(isSourceId) &&
    (era === undefined || isSourceId(era)) &&
    (journal === undefined || isPosition(journal)) &&
    (revisions === undefined || (isRecord(revisions) && Object.values(revisions).every(isSeq)));
  if (!valid) throw new RangecastError('bad_cursor', 'The cursor is not one that a broker issued.');
  return cursor as unknown as Cursor;
}
