/** A compiled filter as plain data, for brokers to pass among themselves. What its boxes share is in it once. */

import type { AttributeTerm, Axis, Filter, ListTerm, Scalar, Term } from './box.js';
import { GeofenceTerm } from './geofence.js';
import { FILTER_LIMITS } from './limits.js';
import { tooLarge } from './refusal.js';
import { CircleCentre, type FenceShape, type FigureKind, internFigure, Rectangle } from './shapes.js';
import type { Extent } from './sphere.js';
import { internList } from './value-list.js';

type PackedShape =
  | { readonly kind: 'centre'; readonly lon: number; readonly lat: number }
  | { readonly kind: 'rectangle'; readonly extent: Extent }
  | { readonly kind: FigureKind; readonly paths: readonly Float64Array[] };

type PackedTerm =
  | Exclude<AttributeTerm, ListTerm>
  | { readonly kind: ListTerm['kind']; readonly attribute: string; readonly list: number }
  | {
      readonly kind: 'within';
      readonly lon: string;
      readonly lat: string;
      readonly metres: number;
      readonly shape: number;
    };

/** Boxes name their terms, and terms their lists and shapes, by place. */
export interface PackedFilter {
  readonly boxes: readonly { axes: readonly Axis[]; bounds: readonly number[]; terms: readonly number[] }[];
  readonly terms: readonly PackedTerm[];
  readonly lists: readonly (readonly Scalar[])[];
  readonly shapes: readonly PackedShape[];
}

const NUMBER_BYTES = 9;
/** What an axis, a term or a box takes beside its names and values. */
const PART_BYTES = 48;

/**
 * An upper bound of the size of a packed filter in CBOR.
 * @throws RangecastError `too_large` past the limit.
 */
export function checkPackedSize(filter: Filter): number {
  const { packedBytes } = FILTER_LIMITS;
  const { boxes, terms, lists, shapes } = packFilter(filter);
  let bytes = PART_BYTES;
  for (const box of boxes) {
    bytes += PART_BYTES + NUMBER_BYTES * box.terms.length;
    for (const { attribute } of box.axes) bytes += PART_BYTES + sizeOfValue(attribute);
  }
  for (const term of terms) bytes += PART_BYTES + sizeOfTerm(term);
  for (const list of lists) for (const value of list) bytes += sizeOfValue(value);
  for (const shape of shapes) bytes += sizeOfShape(shape);
  if (bytes > packedBytes) throw tooLarge('bytes once its alternatives are multiplied out', packedBytes);
  return bytes;
}

function sizeOfValue(value: Scalar): number {
  return NUMBER_BYTES + (typeof value === 'string' ? 3 * value.length : 0);
}

function sizeOfTerm(term: PackedTerm): number {
  if (term.kind === 'within') return sizeOfValue(term.lon) + sizeOfValue(term.lat);
  return sizeOfValue(term.attribute) + ('value' in term ? sizeOfValue(term.value) : 0);
}

function sizeOfShape(shape: PackedShape): number {
  if (!('paths' in shape)) return PART_BYTES + 2 * NUMBER_BYTES;
  return shape.paths.reduce((sum, path) => sum + NUMBER_BYTES + path.byteLength, PART_BYTES);
}

/** Numbers objects in the order in which they first come. */
class PartTable<T> {
  private readonly places = new Map<T, number>();

  get parts(): T[] {
    return [...this.places.keys()];
  }

  placeOf(part: T): number {
    if (!this.places.has(part)) this.places.set(part, this.places.size);
    return this.places.get(part) as number;
  }
}

/** The result is for matching. It leaves out `fenced`, so widen a filter before packing it. */
export function packFilter(filter: Filter): PackedFilter {
  const termTable = new PartTable<Term>();
  const lists = new PartTable<readonly Scalar[]>();
  const shapes = new PartTable<FenceShape>();
  const boxes = filter.map(({ axes, bounds, terms }) => ({
    axes,
    bounds,
    terms: terms.map((term) => termTable.placeOf(term)),
  }));
  const terms = termTable.parts.map((term): PackedTerm => {
    if ('values' in term)
      return { kind: term.kind, attribute: term.attribute, list: lists.placeOf(term.values) };
    if (term.kind !== 'within') return term;
    const { kind, lon, lat, metres, shape } = term as GeofenceTerm;
    return { kind, lon, lat, metres, shape: shapes.placeOf(shape) };
  });
  return { boxes, terms, lists: lists.parts, shapes: shapes.parts.map(packShape) };
}

/** Its lists and figures are the ones that this process has already, if it has them. */
export function unpackFilter(packed: PackedFilter): Filter {
  const lists = packed.lists.map(internList);
  const shapes = packed.shapes.map(unpackShape);
  const unpacked = packed.terms.map((term): Term => {
    if ('list' in term) return { kind: term.kind, attribute: term.attribute, values: lists[term.list] };
    return term.kind === 'within'
      ? new GeofenceTerm(term.lon, term.lat, shapes[term.shape], term.metres)
      : term;
  });
  return packed.boxes.map(({ axes, bounds, terms }) => ({
    axes,
    bounds,
    terms: terms.map((place) => unpacked[place]),
  }));
}

function packShape(shape: FenceShape): PackedShape {
  if (shape.kind === 'centre') return { kind: shape.kind, lon: shape.lon, lat: shape.lat };
  if (shape.kind === 'rectangle') return { kind: shape.kind, extent: shape.extent };
  return { kind: shape.kind, paths: shape.paths };
}

function unpackShape(shape: PackedShape): FenceShape {
  if (shape.kind === 'centre') return new CircleCentre(shape.lon, shape.lat);
  if (shape.kind === 'rectangle') return new Rectangle(shape.extent);
  return internFigure(shape.kind, shape.paths);
}
