/**
 * A hash of what a filter says. It is part of the name of a publisher with a confining token, which journals
 * store and subscribers see, so the spelling that is hashed must not change.
 */

import { hashText } from '../core/hash.js';
import type { Filter, Term } from './box.js';
import type { GeofenceTerm } from './geofence.js';
import { FILTER_LIMITS } from './limits.js';
import { packFilter } from './packed.js';
import { Figure } from './shapes.js';

export function fingerprintOf(filter: Filter): number {
  let size = 0;
  for (const { terms } of filter) for (const term of terms) size += sizeOf(term);
  // Spelled out, each box repeats what it shares with the others, which may be far too much.
  const spelled =
    size > FILTER_LIMITS.conditions
      ? packFilter(filter)
      : filter.map(({ axes, bounds, terms }) => ({ axes, bounds, terms: terms.map(spell) }));
  return hashText(JSON.stringify(spelled));
}

/** Its values or vertices. */
function sizeOf(term: Term): number {
  if (term.kind !== 'within') return 'values' in term ? term.values.length : 1;
  const { shape } = term as GeofenceTerm;
  return shape instanceof Figure ? shape.paths.reduce((sum, path) => sum + path.length / 2, 0) : 1;
}

function spell(term: Term): object {
  if (term.kind === 'nin' && term.values.length === 1)
    return { kind: 'ne', attribute: term.attribute, value: term.values[0] };
  if (term.kind !== 'within') return term;
  const { kind, lon, lat, metres, shape } = term as GeofenceTerm;
  const common = { kind, lon, lat, metres };
  if (shape.kind === 'centre') return { ...common, centre: [shape.lon, shape.lat] };
  if (shape.kind === 'rectangle') return { ...common, extent: shape.extent };
  return { ...common, [shape.kind === 'polygon' ? 'rings' : 'lines']: shape.paths.map(verticesOf) };
}

function verticesOf(path: Float64Array): number[][] {
  return Array.from({ length: path.length / 2 }, (_, i) => [path[2 * i], path[2 * i + 1]]);
}
