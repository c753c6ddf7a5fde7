/** A region is a box of bounded size: what summaries are made of. */

import type { Axis, Box, Filter, Scalar } from '../filter/box.js';
import { regionsForList } from '../filter/value-list.js';
import { facetName, facetTestOf, isFacetOf } from '../match/facet.js';
import { Hasher } from './hash.js';
import { setsOfList } from './list-sets.js';
import { setContains, setUnion, type ValueSet } from './value-set.js';

/** Conditions past these limits are dropped, which only widens a region. */
export const MAX_AXES = 16;
export const MAX_SETS = 4;
export const MAX_NAME_LENGTH = 128;

const NONE: readonly never[] = [];

/** A conjunction of ranges and value sets. Immutable, and opaque outside this directory. */
export class Region {
  private knownId = -1;

  constructor(
    /** In the order of `compareAxes`, without repeats. */
    readonly axes: readonly Axis[],
    /** Closed ends, low then high, for each axis. */
    readonly bounds: readonly number[],
    /** Sorted by facet, without repeats. */
    readonly sets: readonly ValueSet[],
  ) {}

  /** Derived from the content, so equal regions have equal ids everywhere. Only "everything" has 0. */
  get id(): number {
    if (this.knownId < 0) this.knownId = contentId(this);
    return this.knownId;
  }
}

function contentId({ axes, bounds, sets }: Region): number {
  if (axes.length + sets.length === 0) return 0;
  const hasher = new Hasher();
  for (const axis of axes) {
    hasher.text(axis.attribute);
    hasher.word(axis.kind === 'time' ? 1 : 0);
  }
  for (const bound of bounds) hasher.number(bound);
  for (const set of sets) {
    hasher.text(set.facet);
    hasher.word(set.low);
    hasher.word(set.high);
    hasher.words(set.hashes ?? set.bitmap);
  }
  return hasher.wide() || 1;
}

/** Regions that hold every event of the filter. The same filter always gives equal regions. */
export function regionsOf(filter: Filter): Region[] {
  return filter.length === 1
    ? regionsOfBox(filter[0], 1)
    : filter.flatMap((box) => regionsOfBox(box, filter.length));
}

function isPoint({ axes, bounds }: Box, i: number): boolean {
  return axes[i].kind === 'number' && bounds[2 * i] === bounds[2 * i + 1];
}

/** `boxes` is how many the box's filter has. */
function regionsOfBox(box: Box, boxes: number): Region[] {
  // The usual box is a region as it stands, and shares its arrays: there may be a million of each.
  const plain = box.axes.every(({ attribute }, i) => attribute.length <= MAX_NAME_LENGTH && !isPoint(box, i));
  const whole = plain && box.axes.length <= MAX_AXES;
  if (whole && box.terms.length === 0) return [new Region(box.axes, box.bounds, NONE)];

  const lists = new Map<string, readonly Scalar[]>();
  const addList = (facet: string, values: readonly Scalar[]): void => {
    if (facet.length <= MAX_NAME_LENGTH && !lists.has(facet)) lists.set(facet, values);
  };
  const kept: number[] = [];
  box.axes.forEach(({ attribute }, i) => {
    // Equality with a number is treated as with a string: the hull of two ids is those two ids.
    if (isPoint(box, i)) addList(facetName('value', attribute), [box.bounds[2 * i]]);
    else if (attribute.length <= MAX_NAME_LENGTH && kept.length < MAX_AXES) kept.push(i);
  });
  for (const term of box.terms) {
    const test = facetTestOf(term);
    if (test?.values.length === 0) return [];
    if (test !== undefined) addList(test.facet, test.values);
  }

  const axes = whole ? box.axes : kept.map((i) => box.axes[i]);
  const bounds = whole ? box.bounds : kept.flatMap((i) => box.bounds.slice(2 * i, 2 * i + 2));
  if (lists.size === 0) return [new Region(axes, bounds, NONE)];
  return cutLongest(chooseLists([...lists]), boxes).map((sets) => new Region(axes, bounds, sets));
}

type FacetList = readonly [facet: string, values: readonly Scalar[]];

/** As many as a region may have, sorted by facet. A test of `exists` excludes least, so it is dropped first. */
function chooseLists(lists: FacetList[]): FacetList[] {
  const byName = ([a]: FacetList, [b]: FacetList): number => (a < b ? -1 : 1);
  const weakness = ([facet]: FacetList): number => Number(isFacetOf('exists', facet));
  if (lists.length > MAX_SETS)
    lists.sort((a, b) => weakness(a) - weakness(b) || byName(a, b)).splice(MAX_SETS);
  return lists.sort(byName);
}

/** The sets of each region, when the longest list is cut into stretches. */
function cutLongest(lists: readonly FacetList[], boxes: number): ValueSet[][] {
  const longest = lists.reduce((best, list) => (list[1].length > best[1].length ? list : best));
  return setsOfList(...longest, regionsForList(longest[1].length, boxes)).map((stretch) =>
    lists.map((list) => (list === longest ? stretch : setsOfList(...list, 1)[0])),
  );
}

/** Where `region` bounds the axis, or -1. Regions mostly share axes, so `guess` is tried first. */
export function axisIndex(region: Region, axis: Axis, guess: number): number {
  const { axes } = region;
  if (guess < axes.length && axes[guess] === axis) return guess;
  for (let i = 0; i < axes.length; i++) {
    if (axes[i].attribute === axis.attribute && axes[i].kind === axis.kind) return i;
  }
  return -1;
}

function setOn(region: Region, facet: string): ValueSet | undefined {
  return region.sets.find((set) => set.facet === facet);
}

/** True only if every event of `inner` is in `outer`. */
export function contains(outer: Region, inner: Region): boolean {
  for (let i = 0; i < outer.axes.length; i++) {
    const j = axisIndex(inner, outer.axes[i], i);
    if (j < 0 || inner.bounds[2 * j] < outer.bounds[2 * i]) return false;
    if (inner.bounds[2 * j + 1] > outer.bounds[2 * i + 1]) return false;
  }
  for (const set of outer.sets) {
    const other = setOn(inner, set.facet);
    if (!other || !setContains(set, other)) return false;
  }
  return true;
}

export function equal(a: Region, b: Region): boolean {
  return a === b || (a.id === b.id && contains(a, b) && contains(b, a));
}

/** The least region that contains both. It keeps only the attributes that both name. */
export function hull(a: Region, b: Region): Region {
  const axes: Axis[] = [];
  const bounds: number[] = [];
  for (let i = 0; i < a.axes.length; i++) {
    const j = axisIndex(b, a.axes[i], i);
    if (j < 0) continue;
    axes.push(a.axes[i]);
    bounds.push(
      Math.min(a.bounds[2 * i], b.bounds[2 * j]),
      Math.max(a.bounds[2 * i + 1], b.bounds[2 * j + 1]),
    );
  }
  const sets: ValueSet[] = [];
  for (const set of a.sets) {
    const other = setOn(b, set.facet);
    if (other) sets.push(setUnion(set, other));
  }
  return new Region(axes.length === a.axes.length ? a.axes : axes, bounds, sets.length > 0 ? sets : NONE);
}

/** The region without its last condition. */
export function loosened({ axes, bounds, sets }: Region): Region {
  if (sets.length > 0) return new Region(axes, bounds, sets.slice(0, -1));
  return new Region(axes.slice(0, -1), bounds.slice(0, -2), NONE);
}
