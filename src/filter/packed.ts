/** A compiled filter as plain data, for brokers to pass among themselves. */

import type { Box, Filter, NotEqual, OneOf, Term } from './box.js';
import { Fence } from './fence.js';
import { Point, Polygon, type Vertex } from './shapes.js';

interface PackedFence {
  readonly kind: 'within';
  readonly lon: string;
  readonly lat: string;
  readonly metres: number;
  readonly centre?: Vertex;
  readonly rings?: readonly Vertex[][];
}

export type PackedFilter = readonly (Omit<Box, 'terms'> & { terms: (OneOf | NotEqual | PackedFence)[] })[];

export function packFilter(filter: Filter): PackedFilter {
  return filter.map(({ axes, bounds, terms }) => ({
    axes,
    bounds,
    terms: terms.map((term) => (term.kind === 'within' ? packFence(term as Fence) : term)),
  }));
}

export function unpackFilter(packed: PackedFilter): Filter {
  return packed.map(({ axes, bounds, terms }) => ({
    axes,
    bounds,
    terms: terms.map((term): Term => (term.kind === 'within' ? unpackFence(term) : term)),
  }));
}

function packFence({ kind, lon, lat, metres, shape }: Fence): PackedFence {
  const common = { kind, lon, lat, metres };
  return shape instanceof Point
    ? { ...common, centre: [shape.lon, shape.lat] }
    : { ...common, rings: (shape as Polygon).vertices };
}

function unpackFence({ lon, lat, metres, centre, rings = [] }: PackedFence): Fence {
  return new Fence(lon, lat, centre ? new Point(...centre) : new Polygon(rings), metres);
}
