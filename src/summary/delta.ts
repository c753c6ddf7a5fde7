/**
 * A summary's delta, as bytes. Counts are base-128 varints; the rest is little-endian.
 *
 *   delta   count, id (7 bytes)...; count, region...
 *   region  shape number; the shape, if that number is new; a range per axis; a set per facet
 *   shape   count, (kind byte, name)...; count, name...
 *   name    count, UTF-16 code unit as a varint...
 *   range   a byte that says which ends are finite, and whether float32 holds them; those ends
 *   set     count, gap to the previous hash...; or 0, least hash, greatest hash, bitmap; or 257 + n, for the
 *           n-th large set of the delta again
 */

import { type Axis, compareAxes } from '../filter/box.js';
import { makeBox } from '../filter/conjunction.js';
import { FieldReader, FieldWriter, malformed } from './delta-fields.js';
import type { SummaryDelta } from './delta-tracker.js';
import { VALUE_HASHES } from './hash.js';
import { MAX_AXES, MAX_NAME_LENGTH, MAX_SETS, Region } from './region.js';
import { BITMAP_WORDS, MAX_LISTED, mappedSet, setContains, setOf, type ValueSet } from './value-set.js';

const LOW_IS_FINITE = 1;
const HIGH_IS_FINITE = 2;
const IS_SHORT = 4;
/** A set with more values than this is spelled once in a delta, however many regions have it. */
const SMALL_SET = 8;
const KINDS = ['number', 'time'] as const;

/** The attributes that a region names. A delta spells each shape once. */
interface RegionShape {
  readonly axes: readonly Axis[];
  readonly facets: readonly string[];
}

/** Equal deltas give equal bytes, in whatever order they list their regions. */
export function encodeDelta(delta: SummaryDelta): Uint8Array {
  const out = new FieldWriter(128);
  writeDelta(
    out,
    delta.added.toSorted(byId),
    delta.removed.toSorted(byId).map(({ id }) => id),
  );
  return out.finish();
}

/** Keeps the order of both lists. */
export function writeDelta(out: FieldWriter, added: readonly Region[], removedIds: readonly number[]): void {
  out.varint(removedIds.length);
  for (const id of removedIds) out.id(id);
  out.varint(added.length);
  const shapes = new Map<string, number>();
  const large = new LargeSets();
  for (const region of added) {
    const key = shapeKey(region);
    const known = shapes.get(key);
    out.varint(known ?? shapes.size);
    if (known === undefined) {
      shapes.set(key, shapes.size);
      writeShape(out, region);
    }
    for (let i = 0; i < region.bounds.length; i += 2) writeRange(out, region.bounds[i], region.bounds[i + 1]);
    for (const set of region.sets) {
      const number = set.count > SMALL_SET ? large.repeatOf(set) : undefined;
      if (number === undefined) writeSet(out, set);
      else out.varint(MAX_LISTED + 1 + number);
    }
  }
}

/** The large sets that a delta has spelled so far, in the order of their numbers. */
class LargeSets {
  private count = 0;
  private readonly byOutline = new Map<string, { readonly set: ValueSet; readonly number: number }>();

  /** The number of an equal set. If there is none, this one takes the next number, and must be spelled. */
  repeatOf(set: ValueSet): number | undefined {
    const outline = `${set.low} ${set.high} ${set.count} ${set.facet}`;
    const known = this.byOutline.get(outline);
    if (known && setContains(known.set, set) && setContains(set, known.set)) return known.number;
    this.byOutline.set(outline, { set, number: this.count++ });
    return undefined;
  }
}

function byId(a: Region, b: Region): number {
  return a.id - b.id;
}

function shapeKey({ axes, sets }: Region): string {
  let key = '';
  for (const { kind, attribute } of axes) key += `${kind}${attribute.length}:${attribute}`;
  for (const { facet } of sets) key += `set${facet.length}:${facet}`;
  return key;
}

function writeShape(out: FieldWriter, { axes, sets }: Region): void {
  out.varint(axes.length);
  for (const { kind, attribute } of axes) {
    out.varint(KINDS.indexOf(kind));
    out.text(attribute);
  }
  out.varint(sets.length);
  for (const { facet } of sets) out.text(facet);
}

function writeRange(out: FieldWriter, low: number, high: number): void {
  const hasLow = low !== Number.NEGATIVE_INFINITY;
  const hasHigh = high !== Number.POSITIVE_INFINITY;
  const short = Math.fround(low) === low && Math.fround(high) === high;
  out.varint((hasLow ? LOW_IS_FINITE : 0) | (hasHigh ? HIGH_IS_FINITE : 0) | (short ? IS_SHORT : 0));
  const form = short ? 'float32' : 'float';
  // Adding zero turns -0 into 0, as in the region's id.
  if (hasLow) out[form](low + 0);
  if (hasHigh) out[form](high + 0);
}

function writeSet(out: FieldWriter, set: ValueSet): void {
  if (set.hashes) {
    out.varint(set.count);
    let previous = -1;
    for (const hash of set.hashes) {
      out.varint(hash - previous - 1);
      previous = hash;
    }
  } else {
    out.varint(0);
    out.varint(set.low);
    out.varint(set.high);
    for (const word of set.bitmap) out.word(word);
  }
}

/** A delta as its receiver reads it. */
export interface DecodedDelta {
  added: Region[];
  removedIds: number[];
}

/** Throws unless the bytes are one well-formed delta that adds at most `limit` regions. */
export function decodeDelta(bytes: Uint8Array, limit: number): DecodedDelta {
  const input = new FieldReader(bytes);
  const delta = readDelta(input, limit);
  input.end();
  return delta;
}

export function readDelta(input: FieldReader, limit: number): DecodedDelta {
  const removedIds = input.list(Number.MAX_SAFE_INTEGER, 'the number of removed regions', () => input.id());
  const shapes: RegionShape[] = [];
  const large: ValueSet[] = [];
  const added = input.list(limit, 'the number of added regions', () => {
    const number = input.varint(shapes.length, 'a shape number');
    if (number === shapes.length) shapes.push(readShape(input));
    const { axes, facets } = shapes[number];
    const bounds: number[] = [];
    for (const axis of axes) bounds.push(...readRange(input, axis));
    return new Region(
      axes,
      bounds,
      facets.map((facet) => readSet(input, facet, large)),
    );
  });
  return { added, removedIds };
}

function readShape(input: FieldReader): RegionShape {
  const axes = input.list(MAX_AXES, 'the number of axes', () => {
    const kind = KINDS[input.varint(KINDS.length - 1, 'the kind of an axis')];
    return { attribute: input.text(MAX_NAME_LENGTH), kind, low: 0, high: 0 };
  });
  const facets = input.list(MAX_SETS, 'the number of sets', () => input.text(MAX_NAME_LENGTH));
  const sorted =
    axes.every((axis, i) => i === 0 || compareAxes(axes[i - 1], axis) < 0) &&
    facets.every((facet, i) => i === 0 || facets[i - 1] < facet);
  if (!sorted) throw malformed('attributes are repeated or out of order');
  // Making a box finds the one copy of these axes that filters share, which compares fastest.
  return { axes: makeBox(axes, [])?.axes ?? axes, facets };
}

function readRange(input: FieldReader, axis: Axis): [number, number] {
  const ends = input.varint(LOW_IS_FINITE | HIGH_IS_FINITE | IS_SHORT, 'the form of a range');
  const form = ends & IS_SHORT ? 'float32' : 'float';
  const low = ends & LOW_IS_FINITE ? input[form]() : Number.NEGATIVE_INFINITY;
  const high = ends & HIGH_IS_FINITE ? input[form]() : Number.POSITIVE_INFINITY;
  if (!(low <= high)) throw malformed(`the range of ${JSON.stringify(axis.attribute)} is inside out or NaN`);
  return [low, high];
}

/** `large` has the large sets so far, and gains this one if it is new. */
function readSet(input: FieldReader, facet: string, large: ValueSet[]): ValueSet {
  const count = input.varint(MAX_LISTED + large.length, 'the size of a set');
  if (count > MAX_LISTED) {
    const repeated = large[count - MAX_LISTED - 1];
    if (repeated.facet !== facet)
      throw malformed(`the set of ${JSON.stringify(facet)} repeats that of another`);
    return repeated;
  }
  const set = readNewSet(input, facet, count);
  if (set.count > SMALL_SET) large.push(set);
  return set;
}

function readNewSet(input: FieldReader, facet: string, count: number): ValueSet {
  if (count > 0) {
    let hash = -1;
    const next = (): number => {
      hash += 1 + input.varint(VALUE_HASHES - hash - 2, 'a gap between hashes');
      return hash;
    };
    return setOf(facet, Array.from({ length: count }, next));
  }
  const low = input.varint(VALUE_HASHES - 1, 'a hash');
  const high = input.varint(VALUE_HASHES - 1, 'a hash');
  const set = mappedSet(
    facet,
    low,
    high,
    Array.from({ length: BITMAP_WORDS }, () => input.word()),
  );
  if (low > high || set.count === 0) throw malformed(`the set of ${JSON.stringify(facet)} is empty`);
  return set;
}
