/** What a query asks, apart from its filter. Queries are plain data and travel between brokers. */

import { FILTER_LIMITS } from '../filter/limits.js';
import { RangecastError } from '../protocol/errors.js';
import { tryParseJson } from '../protocol/json.js';
import { isRecord } from '../protocol/values.js';

/** How much a result may hold. */
export interface ResultSize {
  /** Rows. For nearest, the query's `k`. */
  limit: number;
  /** It ends with the row that takes its keys and texts to this many bytes. The default is `MAX_RESULT_BYTES`. */
  bytes?: number;
  /** A result with `more` is of no use, so the search may end, with any rows, once it has more than `limit`. */
  allOrNothing?: boolean;
}

export interface RangeQuery extends ResultSize {
  kind: 'range';
  /** Only keys that sort after this one. */
  after?: string;
  /** A result without `more` need not be sorted. A key may then come twice, with its later value last. */
  anyOrder?: boolean;
  /** Only these keys, which are distinct. They are looked up, so no index is needed. */
  keys?: string[];
  /** The `rank` of each row that expires is the milliseconds that it has left. */
  withTtl?: boolean;
}

export interface NearestQuery extends ResultSize {
  kind: 'nearest';
  metric: 'euclidean' | 'sphere';
  /** For `sphere`, longitude then latitude. */
  attributes: string[];
  to: number[];
}

export interface SkylineQuery extends ResultSize {
  kind: 'skyline';
  attributes: string[];
  /** 1 for `min` and -1 for `max`: multiplied by its sign, every attribute is better when lower. */
  signs: number[];
}

export interface AggregateQuery extends ResultSize {
  kind: 'aggregate';
  by: string[];
  /** For each of `by`. With 0, each exact value is a cell. */
  widths: number[];
  mean: string[];
  min: string[];
  max: string[];
  top?: number;
  /** In a round of `top`, each owner sends the cells with these keys, and at most so many of its fullest others. */
  named?: string[];
  fullest?: number;
}

/** Which of these attributes some value has. Only brokers ask it, and its filter plays no part. */
export interface PresenceQuery {
  kind: 'presence';
  names: string[];
}

/** The queries that look for values one by one. */
export type SearchQuery = RangeQuery | { kind: 'count' } | NearestQuery | SkylineQuery;

/** The `count` of a `revision` is a hash that changes when a value of the stream does. Only brokers ask it. */
export type StreamQuery = SearchQuery | AggregateQuery | PresenceQuery | { kind: 'revision' };

/** `streams` has a row for each stream with values, whose `rank` is their number. Its own stream plays no part. */
export type Query = StreamQuery | { kind: 'streams' };

/** Attributes in an aggregate's `by`, and in each of its `mean`, `min` and `max`. */
const AGGREGATE_LIMITS = { by: 8, figures: 16 } as const;

/** Checks the options of an untrusted query message. An option that is `null` counts as absent. */
export function parseQuery(options: Record<string, unknown>, maxResults: number): Query {
  const { limit, after, count, nearest, skyline, aggregate, get, keys } = options;
  if (count != null && typeof count !== 'boolean') refuse('"count" must be true or false');
  const kinds = given({ count: count || undefined, nearest, skyline, aggregate });
  if (kinds.length > 1) refuse(`"${kinds[0]}" and "${kinds[1]}" cannot be asked in one query`);
  const [paging] = given({ limit, after });
  if (kinds.length > 0 && paging)
    refuse(`"${paging}" pages a range query, and does not go with "${kinds[0]}"`);
  if (get != null && kinds.length > 0) refuse(`"get" does not go with "${kinds[0]}"`);
  if (get != null && !['string', 'number', 'bigint'].includes(typeof get))
    refuse('"get" must be a key: text or a number');

  if (count) return { kind: 'count' };
  if (nearest != null) return parseNearest(nearest, maxResults);
  if (skyline != null) return parseSkyline(skyline, maxResults);
  if (aggregate != null) return parseAggregate(aggregate, maxResults);
  return {
    kind: 'range',
    limit: parseSize('limit', limit ?? maxResults, maxResults),
    ...(after != null && { after: readPageToken(after) }),
    ...(get != null && { keys: [String(get)] }),
    ...(keys === true && { withTtl: true }),
  };
}

function parseNearest(nearest: unknown, maxResults: number): NearestQuery {
  if (!isRecord(nearest)) refuse('"nearest" must be an object such as {"to":{"x":1,"y":2},"k":5}');
  const stray = Object.keys(nearest).find((name) => !['to', 'k', 'metric'].includes(name));
  if (stray !== undefined) refuse(`"nearest" takes "to", "k" and "metric", not ${quote(stray)}`);
  const metric = nearest.metric ?? 'euclidean';
  if (metric !== 'euclidean' && metric !== 'sphere')
    refuse('"nearest.metric" must be "euclidean" or "sphere"');

  const entries = parseAttributes('nearest.to', nearest.to, '{"x":1,"y":2}');
  const attributes = entries.map(([attribute]) => attribute);
  const to = entries.map(([attribute, value]) => {
    const number = typeof value === 'bigint' ? Number(value) : value;
    if (typeof number === 'number' && Number.isFinite(number)) return number;
    return refuse(`${quote(attribute)} in "nearest.to" must be a finite number`);
  });
  if (metric === 'sphere') checkPosition(attributes, to);
  return { kind: 'nearest', limit: parseSize('nearest.k', nearest.k, maxResults), metric, attributes, to };
}

function checkPosition(attributes: string[], to: number[]): void {
  const hint = 'on a sphere, "nearest.to" names the longitude first and then the latitude';
  if (to.length !== 2) refuse(`expected 2 attributes, not ${to.length}: ${hint}`);
  const [lon, lat] = attributes.map(quote);
  if (Math.abs(to[0]) > 180) refuse(`the longitude ${lon} is ${to[0]}, outside ±180: ${hint}`);
  if (Math.abs(to[1]) > 90) refuse(`the latitude ${lat} is ${to[1]}, outside ±90: ${hint}`);
  // A swapped pair is often in range, and would get a wrong answer that looks right.
  if (
    /(^|[._])lat(itude)?$/i.test(attributes[0]) &&
    /(^|[._])(lng|lon|long|longitude)$/i.test(attributes[1])
  ) {
    refuse(`${lon} comes before ${lat}: ${hint}`);
  }
}

function parseSkyline(skyline: unknown, maxResults: number): SkylineQuery {
  const entries = parseAttributes('skyline', skyline, '{"price":"min","rating":"max"}');
  const signs = entries.map(([attribute, goal]) => {
    if (goal !== 'min' && goal !== 'max') refuse(`${quote(attribute)} in "skyline" must be "min" or "max"`);
    return goal === 'min' ? 1 : -1;
  });
  return { kind: 'skyline', limit: maxResults, attributes: entries.map(([attribute]) => attribute), signs };
}

/** Checks the untrusted `aggregate` of a query or a subscription. */
export function parseAggregate(aggregate: unknown, maxResults: number): AggregateQuery {
  const example = '{"lon":2,"lat":2}';
  if (!isRecord(aggregate)) refuse(`"aggregate" must be an object such as {"by":${example}}`);
  const stray = Object.keys(aggregate).find((name) => !['by', 'mean', 'min', 'max', 'top'].includes(name));
  if (stray !== undefined)
    refuse(`"aggregate" takes "by", "mean", "min", "max" and "top", not ${quote(stray)}`);
  const cells = aggregate.by ?? {};
  if (!isRecord(cells)) refuse(`"aggregate.by" must give a width for each attribute, as in ${example}`);
  const by = checkNames('aggregate.by', Object.keys(cells), AGGREGATE_LIMITS.by);
  const widths = by.map((attribute) => {
    const width = typeof cells[attribute] === 'bigint' ? Number(cells[attribute]) : cells[attribute];
    if (typeof width === 'number' && Number.isFinite(width) && width >= 0) return width + 0;
    return refuse(`${quote(attribute)} in "aggregate.by" must be a width above 0, or 0 for exact values`);
  });
  const [mean, min, max] = ['mean', 'min', 'max'].map((figure) => {
    const names = aggregate[figure] ?? [];
    if (!Array.isArray(names) || names.some((name) => typeof name !== 'string'))
      refuse(`"aggregate.${figure}" must be a list of attributes, such as ["speed"]`);
    return checkNames(`aggregate.${figure}`, [...new Set<string>(names)], AGGREGATE_LIMITS.figures);
  });
  const top = aggregate.top == null ? {} : { top: parseSize('aggregate.top', aggregate.top, maxResults) };
  return { kind: 'aggregate', limit: maxResults, by, widths, mean, min, max, ...top };
}

function parseAttributes(option: string, value: unknown, example: string): [string, unknown][] {
  const names = isRecord(value) ? Object.keys(value) : [];
  if (!isRecord(value) || names.length === 0) refuse(`"${option}" must name attributes, as in ${example}`);
  checkNames(option, names, FILTER_LIMITS.attributes);
  return Object.entries(value);
}

function checkNames(option: string, names: string[], most: number): string[] {
  if (names.length > most) {
    throw new RangecastError(
      'too_many',
      `"${option}" names ${names.length} attributes, and the limit is ${most}`,
    );
  }
  if (names.some((name) => name === '' || name.length > FILTER_LIMITS.nameLength)) {
    refuse(`an attribute name in "${option}" must have 1 to ${FILTER_LIMITS.nameLength} characters`);
  }
  return names;
}

function parseSize(option: string, value: unknown, maxResults: number): number {
  const size = typeof value === 'bigint' ? Number(value) : value;
  if (typeof size !== 'number' || !Number.isInteger(size) || size < 1) {
    refuse(`"${option}" must be a whole number, 1 or more`);
  }
  if (size > maxResults) {
    throw new RangecastError(
      'too_many',
      `"${option}" is ${size}, and a result holds at most ${maxResults} events`,
    );
  }
  return size;
}

function given(options: Record<string, unknown>): string[] {
  return Object.keys(options).filter((name) => options[name] != null);
}

function quote(name: string): string {
  return JSON.stringify(name.slice(0, 80));
}

function refuse(message: string): never {
  throw new RangecastError('bad_query', message);
}

const PAGE_TOKEN_PREFIX = 'v1.';

/** A page token holds the last key returned, so any broker can continue from it at any time. */
export function pageToken(lastKey: string): string {
  // JSON escapes a lone surrogate, which UTF-8 alone would lose.
  return PAGE_TOKEN_PREFIX + Buffer.from(JSON.stringify(lastKey)).toString('base64url');
}

function readPageToken(token: unknown): string {
  const encoded = typeof token === 'string' ? token.slice(PAGE_TOKEN_PREFIX.length) : '';
  const json = Buffer.from(encoded, 'base64url').toString();
  const key = json.startsWith('"') ? tryParseJson(json) : undefined;
  if (typeof key === 'string' && pageToken(key) === token) return key;
  return refuse('"after" must be the "next" of an earlier result, unchanged');
}
