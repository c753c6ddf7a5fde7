/** Explains why a filter matches nothing: a misspelt attribute, a wrong type, or swapped coordinates. */

import { distance } from 'fastest-levenshtein';
import { readAttribute } from './attribute.js';
import type { Box, Filter } from './box.js';
import { LATITUDE, LONGITUDE } from './coordinate-names.js';
import { matches } from './evaluate.js';
import { fencesOf } from './geofence.js';
import { show } from './refusal.js';
import { parseInstant } from './time.js';

/** The paths searched for near spellings. */
const MAX_PATHS = 2000;
const MAX_PATH_DEPTH = 5;
const MAX_ELEMENTS = 4;
const MAX_SUGGESTIONS = 3;
const MAX_LISTED = 12;

const TYPE_NAMES = {
  number: 'a number',
  string: 'text',
  boolean: 'true or false',
  time: 'an ISO 8601 time',
  array: 'an element of an array',
  any: 'any value',
};
type Wanted = keyof typeof TYPE_NAMES;

const SYNONYMS = [LONGITUDE, LATITUDE];

/** Sentences on why a filter may match none of a stream's events, judging by some recent ones. */
export function diagnose(filter: Filter, events: readonly object[]): string[] {
  if (events.length === 0) return [];
  const sentences: string[] = [];
  let paths: string[] | undefined;
  for (const [attribute, types] of wantedTypes(filter)) {
    const values = events
      .map((event) => readAttribute(event, attribute))
      .filter((value) => value !== undefined);
    if (values.length === 0) {
      paths ??= pathsOf(events);
      sentences.push(
        `No recent event has the attribute ${show(attribute)}. ${suggest(attribute, paths)}`.trim(),
      );
    } else if (![...types].some((type) => values.some((value) => isOfType(value, type)))) {
      const wanted = [...types].map((type) => TYPE_NAMES[type]).join(' or ');
      const held = describe(values.find((value) => value !== null) ?? null, attribute);
      sentences.push(
        `The filter compares ${show(attribute)} with ${wanted}, but recent events hold ${held}.`,
      );
    }
  }
  return sentences.length > 0 ? sentences : swapWarning(filter, events);
}

function wantedTypes(filter: Filter): Map<string, Set<Wanted>> {
  const wanted = new Map<string, Set<Wanted>>();
  const note = (attribute: string, type: string): void => {
    wanted.set(attribute, (wanted.get(attribute) ?? new Set()).add(type as Wanted));
  };
  for (const { axes } of filter) for (const { attribute, kind } of axes) note(attribute, kind);
  for (const term of new Set(filter.flatMap(({ terms }) => terms))) {
    if ('values' in term) for (const value of term.values) note(term.attribute, typeof value);
    else if (term.kind === 'has') note(term.attribute, 'array');
    else if (term.kind === 'prefix') note(term.attribute, 'string');
    else if (term.kind === 'exists' && term.value) note(term.attribute, 'any');
  }
  return wanted;
}

function isOfType(value: unknown, type: Wanted): boolean {
  if (type === 'any') return value !== null;
  if (type === 'array') return Array.isArray(value);
  if (type === 'time') return typeof value === 'string' && !Number.isNaN(parseInstant(value));
  return (typeof value === 'bigint' ? 'number' : typeof value) === type;
}

function describe(value: unknown, attribute: string): string {
  if (value === null) return 'only null there';
  if (typeof value === 'string') return `text there, such as ${show(value)}`;
  if (typeof value === 'boolean') return 'true or false there';
  if (typeof value !== 'object') return `a number there, such as ${value}`;
  const [first] = Object.keys(value);
  const hint = first === undefined ? '' : `. Name a part of it, such as ${show(`${attribute}.${first}`)}`;
  if (!Array.isArray(value)) return `an object there${hint}`;
  return `an array there${hint}${hint && ', or use has'}`;
}

/** The paths to values that a filter can test, shallowest first. */
function pathsOf(events: readonly object[]): string[] {
  const paths = new Set<string>();
  let level = events.map((event): [string, object] => ['', event]);
  for (let depth = 0; depth < MAX_PATH_DEPTH; depth++) {
    const below: [string, object][] = [];
    for (const [prefix, holder] of level) {
      for (const [name, value] of Object.entries(
        Array.isArray(holder) ? holder.slice(0, MAX_ELEMENTS) : holder,
      )) {
        if (typeof value === 'object' && value !== null) below.push([`${prefix}${name}.`, value]);
        else if (paths.add(prefix + name).size === MAX_PATHS) return [...paths];
      }
    }
    level = below;
  }
  return [...paths];
}

function suggest(attribute: string, paths: readonly string[]): string {
  const near = paths
    .map((path) => ({ path, cost: editsBetween(attribute, path) }))
    .filter(({ cost }) => cost < Infinity)
    .sort((a, b) => a.cost - b.cost);
  const best = near.filter(({ cost }) => cost < near[0].cost + 1).slice(0, MAX_SUGGESTIONS);
  if (best.length > 0) return `Did you mean ${best.map(({ path }) => show(path)).join(' or ')}?`;
  if (paths.length === 0) return '';
  return `They have ${paths.slice(0, MAX_LISTED).map(show).join(', ')}${paths.length > MAX_LISTED ? ' and more' : ''}.`;
}

/** How unlike two paths are, in edits. Infinity if one is not a likely misspelling of the other. */
function editsBetween(attribute: string, path: string): number {
  const [asked, held] = [attribute.toLowerCase(), path.toLowerCase()];
  const [askedName, heldName] = [asked, held].map((text) => text.slice(text.lastIndexOf('.') + 1));
  const allowed = askedName.length <= 3 ? 1 : 2;
  const edits = (a: string, b: string): number => {
    const count = Math.abs(a.length - b.length) > allowed ? Infinity : distance(a, b);
    return count <= allowed && count < a.length ? count : Infinity;
  };
  const shorter = Math.min(askedName.length, heldName.length);
  const abbreviates = shorter >= 3 && askedName.slice(0, shorter) === heldName.slice(0, shorter);
  const synonyms = SYNONYMS.some((pattern) => pattern.test(asked) && pattern.test(held));
  return Math.min(
    edits(asked, held),
    edits(askedName, heldName) + 0.5,
    synonyms ? 1 : Infinity,
    abbreviates ? 2 : Infinity,
  );
}

function swapWarning(filter: Filter, events: readonly object[]): string[] {
  if (events.some((event) => matches(filter, event))) return [];
  const warnings = new Set<string>();
  for (const box of filter) {
    const [fence] = fencesOf(box);
    const named = (pattern: RegExp): number => box.axes.findIndex(({ attribute }) => pattern.test(attribute));
    const placeOf = (name: string): number => box.axes.findIndex(({ attribute }) => attribute === name);
    const [x, y] = fence ? [placeOf(fence.lon), placeOf(fence.lat)] : [named(LONGITUDE), named(LATITUDE)];
    if (x < 0 || y < 0) continue;
    const pair = `${show(box.axes[x].attribute)} and ${show(box.axes[y].attribute)}`;
    const holds = (event: object, lon: number, lat: number): boolean => {
      const [first, second] = [lon, lat].map((axis) =>
        Number(readAttribute(event, box.axes[axis].attribute)),
      );
      return inRange(box, x, first) && inRange(box, y, second);
    };
    const latitudes = events.map((event) => Number(readAttribute(event, box.axes[y].attribute)));
    if (events.some((event) => holds(event, x, y))) continue;
    if (events.some((event) => holds(event, y, x))) {
      warnings.add(
        `Longitude and latitude look swapped: recent events would fit the filter with ${pair} exchanged.`,
      );
    } else if (box.bounds[2 * y] > 90 || box.bounds[2 * y + 1] < -90) {
      warnings.add(
        `Longitude and latitude look swapped in the filter: of ${pair}, the second lies within ±90.`,
      );
    } else if (latitudes.some((lat) => Math.abs(lat) > 90)) {
      warnings.add(
        `Longitude and latitude look swapped in the events: of ${pair}, the second goes beyond ±90.`,
      );
    }
  }
  return [...warnings];
}

function inRange({ bounds }: Box, axis: number, value: number): boolean {
  return value >= bounds[2 * axis] && value <= bounds[2 * axis + 1];
}
