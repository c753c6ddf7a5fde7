/** The forms in which users write a filter, and their compilation to boxes within `FILTER_LIMITS`. */

import { RangecastError } from '../protocol/errors.js';
import { isRecord } from '../protocol/values.js';
import { attributesOf } from './algebra.js';
import type { Box, Filter } from './box.js';
import { Conditions } from './condition.js';
import { Expansion } from './conjunction.js';
import { WITHIN } from './geofence.js';
import { FILTER_LIMITS } from './limits.js';
import { AND, warnOfOmissions } from './omissions.js';
import { badFilter, checkUniqueKeys, show, tooLarge } from './refusal.js';
import { parseText } from './text.js';
import { readGeofence } from './within.js';

/** The end of a range: a number, a time, or `null` for an open end. */
export type Bound = number | bigint | string | Date | null;
export type Value = string | number | bigint | boolean;

/** All that are given must hold. */
export interface Operators {
  gt?: Bound;
  gte?: Bound;
  lt?: Bound;
  lte?: Bound;
  eq?: Value;
  ne?: Value;
  in?: readonly Value[];
  /** As `ne`, for each of these. They must all have one type. */
  nin?: readonly Value[];
  /** An array that holds this value. */
  has?: Value;
  /** Text that starts so. */
  prefix?: string;
  /** With `false`, missing or `null`. With `true`, anything else. */
  exists?: boolean;
  /** Two ends. When the first is the higher, values at or above it or at or below the second. */
  wrap?: readonly Bound[];
}

/**
 * One shape, and the distance round it that counts too. `bbox` is `[west, south, east, north]`, as a map library
 * gives it. `polygon` and `line` are GeoJSON, whose edges take the short way round unless `edges` says otherwise.
 * `lon` and `lat` name the event's attributes.
 */
export type Geofence = { lon?: string; lat?: string } & (
  | { circle: readonly number[]; metres: number }
  | { bbox: readonly number[]; metres?: number }
  | { polygon: object; metres?: number; edges?: 'straight' | 'short' }
  | { line: object; metres: number; edges?: 'straight' | 'short' }
);

/** Conditions by attribute, all of which must hold: a value, `[low, high]`, or operators. */
export interface FilterObject {
  $within?: Geofence;
  /** Further filters, in any form, that must all hold. */
  $and?: readonly FilterInput[];
  [attribute: string]: Value | readonly Bound[] | Operators | Geofence | readonly FilterInput[] | undefined;
}

/** A filter as users write it: an object, the text form, or an array of alternatives. */
export type FilterInput = FilterObject | string | readonly FilterInput[] | null | undefined;

/**
 * Compiles a filter in any of its forms to boxes.
 * @throws RangecastError `bad_filter`, `too_large` or `too_deep`, naming the attribute or the column.
 */
export function parseFilter(input: unknown): Filter {
  const filter = read(input ?? {}, 0, new Expansion());
  let conditions = 0;
  for (const box of filter) conditions += box.axes.length + box.terms.length;
  if (conditions > FILTER_LIMITS.attributes && attributesOf(filter).length > FILTER_LIMITS.attributes) {
    throw tooLarge('attributes', FILTER_LIMITS.attributes);
  }
  return filter;
}

/** `parseFilter` for a program's own objects, which unlike JSON can hold conditions that are left out. */
export function parseFilterAndWarn(input: unknown): Filter {
  const filter = parseFilter(input);
  warnOfOmissions(input);
  return filter;
}

function read(input: unknown, depth: number, expansion: Expansion): Filter {
  if (isRecord(input)) return readObject(input, depth, expansion);
  if (Array.isArray(input)) return readAlternatives(input, depth + 1, expansion);
  if (typeof input !== 'string') {
    throw badFilter(`A filter is an object, an array of filters or text, not ${show(input)}.`);
  }
  if (input.length > FILTER_LIMITS.textLength) throw tooLarge('characters', FILTER_LIMITS.textLength);
  const first = input.trimStart().charAt(0);
  if (first === '{' || first === '[') return read(parseJson(input.trimStart()), depth, expansion);
  return first === '' ? readObject({}, depth, expansion) : parseText(input, expansion);
}

function readObject(input: Record<string, unknown>, depth: number, expansion: Expansion): Filter {
  const attributes = Object.keys(input);
  if (attributes.length > FILTER_LIMITS.attributes) throw tooLarge('attributes', FILTER_LIMITS.attributes);
  const conditions = new Conditions();
  for (const attribute of attributes) {
    const condition = input[attribute];
    // JSON drops these on the way to a broker, so they must mean the same here.
    if (condition === undefined) continue;
    if (attribute === WITHIN) conditions.addFilter(readGeofence(condition, expansion));
    else if (attribute === AND && Array.isArray(condition)) {
      for (const part of checkList(condition, depth + 1))
        conditions.addFilter(read(part, depth + 1, expansion));
    } else conditions.add(attribute, condition);
  }
  const filter = conditions.toFilter(expansion);
  if (filter.length > 0) return filter;
  throw badFilter(`No event can meet all the conditions on ${attributes.map(show).join(', ')}.`);
}

function readAlternatives(inputs: readonly unknown[], depth: number, expansion: Expansion): Filter {
  const boxes: Box[] = [];
  for (const input of checkList(inputs, depth)) expansion.addTo(boxes, read(input, depth, expansion));
  return boxes.slice();
}

function checkList(filters: readonly unknown[], depth: number): readonly unknown[] {
  if (depth > FILTER_LIMITS.nesting) {
    throw new RangecastError('too_deep', `The filter nests arrays more than ${FILTER_LIMITS.nesting} deep.`);
  }
  if (filters.length === 0)
    throw badFilter('An empty array of filters matches nothing. For every event, use {}.');
  return filters;
}

function parseJson(text: string): unknown {
  let value: unknown;
  try {
    value = JSON.parse(text);
  } catch (error) {
    throw badFilter(`The filter starts like JSON but is not JSON: ${(error as Error).message}.`);
  }
  checkUniqueKeys(text);
  return value;
}
