/** A compiled filter as plain data, for brokers to pass among themselves. */

import type { Box, Filter, NotEqual, OneOf, Scalar, Term } from './box.js';
import { GeofenceTerm } from './geofence.js';
import { FILTER_LIMITS } from './limits.js';
import { tooLarge } from './refusal.js';
import { CircleCentre, Polygon, type Vertex } from './shapes.js';

interface PackedFence {
  readonly kind: 'within';
  readonly lon: string;
  readonly lat: string;
  readonly metres: number;
  readonly centre?: Vertex;
  readonly rings?: readonly Vertex[][];
}

export type PackedFilter = readonly (Omit<Box, 'terms'> & { terms: (OneOf | NotEqual | PackedFence)[] })[];

const NUMBER_BYTES = 9;
/** What an axis, a term or a box takes beside its names and values. */
const PART_BYTES = 48;

/**
 * An upper bound of the size of a packed filter in CBOR. Its boxes may share terms, and packed they do not.
 * @throws RangecastError `too_large` past the limit.
 */
export function checkPackedSize(filter: Filter): number {
  const { packedBytes } = FILTER_LIMITS;
  let bytes = 0;
  for (const { axes, terms } of filter) {
    bytes += PART_BYTES;
    for (const { attribute } of axes) bytes += PART_BYTES + sizeOfValue(attribute);
    for (const term of terms) bytes += PART_BYTES + sizeOfTerm(term);
    if (bytes > packedBytes) throw tooLarge('bytes once its alternatives are multiplied out', packedBytes);
  }
  return bytes;
}

function sizeOfValue(value: Scalar): number {
  return NUMBER_BYTES + (typeof value === 'string' ? 3 * value.length : 0);
}

function sizeOfTerm(term: Term): number {
  if (term.kind === 'ne') return sizeOfValue(term.attribute) + sizeOfValue(term.value);
  if (term.kind === 'in')
    return term.values.reduce<number>((sum, value) => sum + sizeOfValue(value), sizeOfValue(term.attribute));
  const { lon, lat, rings = [] } = packFence(term as GeofenceTerm);
  const vertices = rings.reduce((sum, ring) => sum + ring.length + 1, 1);
  return sizeOfValue(lon) + sizeOfValue(lat) + vertices * (2 * NUMBER_BYTES + 1);
}

export function packFilter(filter: Filter): PackedFilter {
  return filter.map(({ axes, bounds, terms }) => ({
    axes,
    bounds,
    terms: terms.map((term) => (term.kind === 'within' ? packFence(term as GeofenceTerm) : term)),
  }));
}

export function unpackFilter(packed: PackedFilter): Filter {
  return packed.map(({ axes, bounds, terms }) => ({
    axes,
    bounds,
    terms: terms.map((term): Term => (term.kind === 'within' ? unpackFence(term) : term)),
  }));
}

function packFence({ kind, lon, lat, metres, shape }: GeofenceTerm): PackedFence {
  const common = { kind, lon, lat, metres };
  return shape instanceof CircleCentre
    ? { ...common, centre: [shape.lon, shape.lat] }
    : { ...common, rings: shape.vertices };
}

function unpackFence({ lon, lat, metres, centre, rings = [] }: PackedFence): GeofenceTerm {
  return new GeofenceTerm(lon, lat, centre ? new CircleCentre(...centre) : new Polygon(rings), metres);
}
