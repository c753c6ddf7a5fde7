/** Geofences: the term that tests a position, and how the value of `$within` is read into such terms. */

import type { RangecastError } from '../protocol/errors.js';
import { isRecord } from '../protocol/values.js';
import type { Box, Filter, Within } from './box.js';
import { checkName } from './condition.js';
import { type Expansion, makeBox, type Range } from './conjunction.js';
import { FILTER_LIMITS } from './limits.js';
import { badFilter, show, tooLarge } from './refusal.js';
import { CircleCentre, type FenceShape, Polygon, type Vertex } from './shapes.js';
import { coverExtent, type Extent } from './sphere.js';

/** The key of a geofence in the object form, and of its distance in a margin. */
export const WITHIN = '$within';

/** The positions within `metres` of a shape. */
export class GeofenceTerm implements Within {
  constructor(
    readonly lon: string,
    readonly lat: string,
    readonly shape: FenceShape,
    readonly metres: number,
  ) {}

  get kind(): 'within' {
    return 'within';
  }

  contains(lon: number, lat: number): boolean {
    return Math.abs(lon) <= 180 && Math.abs(lat) <= 90 && this.shape.isNear(lon, lat, this.metres);
  }

  grownBy(metres: number): GeofenceTerm {
    return new GeofenceTerm(this.lon, this.lat, this.shape, this.metres + metres);
  }

  extents(): Extent[] {
    return coverExtent(this.shape.extent, this.metres);
  }

  /** Bounding boxes, each with this fence as its term. */
  toFilter(): Filter {
    return this.extents().flatMap(([west, east, south, north]) => {
      const ranges: Range[] = [
        { attribute: this.lon, kind: 'number', low: west, high: east },
        { attribute: this.lat, kind: 'number', low: south, high: north },
      ];
      return makeBox(ranges, [this]) ?? [];
    });
  }
}

const FORMS = 'expected {"circle": [lon, lat], "metres": R} or {"polygon": GeoJSON}';
const FIELDS = ['circle', 'metres', 'polygon', 'lon', 'lat'];

export function readGeofence(input: unknown, expansion: Expansion): Filter {
  if (!isRecord(input)) throw refuse(`${FORMS}, not ${show(input)}`);
  const unknown = Object.keys(input).find((field) => !FIELDS.includes(field));
  if (unknown !== undefined) throw refuse(`${show(unknown)} is unknown; ${FORMS}`);
  const { circle, polygon, metres = polygon === undefined ? undefined : 0, lon = 'lon', lat = 'lat' } = input;
  if (typeof lon !== 'string' || typeof lat !== 'string' || lon === lat) {
    throw refuse('lon and lat name two different attributes');
  }
  checkName(lon);
  checkName(lat);
  if ((circle === undefined) === (polygon === undefined)) throw refuse(FORMS);
  if (typeof metres !== 'number' || !Number.isFinite(metres) || metres < 0) {
    throw refuse(`metres is a distance of 0 or more, not ${show(metres)}`);
  }
  const shapes = circle === undefined ? readPolygons(polygon) : [new CircleCentre(...readVertex(circle))];
  const boxes: Box[] = [];
  for (const shape of shapes) expansion.addTo(boxes, new GeofenceTerm(lon, lat, shape, metres).toFilter());
  return boxes.slice();
}

function refuse(reason: string): RangecastError {
  return badFilter(`Geofence ${WITHIN}: ${reason}.`);
}

function readPolygons(input: unknown): Polygon[] {
  const geometry = isRecord(input) && input.type === 'Feature' ? input.geometry : input;
  if (!isRecord(geometry) || (geometry.type !== 'Polygon' && geometry.type !== 'MultiPolygon')) {
    throw refuse('polygon is a GeoJSON Polygon or MultiPolygon, or a Feature that holds one');
  }
  const polygons = geometry.type === 'Polygon' ? [geometry.coordinates] : geometry.coordinates;
  let vertices = 0;
  const readRing = (ring: unknown): Vertex[] => {
    vertices += Array.isArray(ring) ? ring.length : 0;
    if (vertices > FILTER_LIMITS.vertices) throw tooLarge('vertices in one geofence', FILTER_LIMITS.vertices);
    return closeRing(listOf(ring, 'positions').map(readVertex));
  };
  return listOf(polygons, 'polygons').map((rings) => new Polygon(listOf(rings, 'rings').map(readRing)));
}

function listOf(input: unknown, what: string): unknown[] {
  if (!Array.isArray(input) || input.length === 0)
    throw refuse(`expected an array of ${what}, not ${show(input)}`);
  return Array.from(input);
}

function closeRing(ring: Vertex[]): Vertex[] {
  const [first, last] = [ring[0], ring[ring.length - 1]];
  if (first[0] !== last[0] || first[1] !== last[1]) ring.push(first);
  if (ring.length < 4) throw refuse('a ring needs three or more corners');
  return ring;
}

function readVertex(input: unknown): Vertex {
  if (!Array.isArray(input) || !Number.isFinite(input[0]) || !Number.isFinite(input[1])) {
    throw refuse(`a position is two numbers, [longitude, latitude], not ${show(input)}`);
  }
  const [lon, lat] = input as Vertex;
  if (Math.abs(lon) > 180 || Math.abs(lat) > 90) {
    const swapped = Math.abs(lon) <= 90 && Math.abs(lat) <= 180 ? '; these look swapped' : '';
    throw refuse(
      `[${lon}, ${lat}] is out of range. The order is longitude (±180), then latitude (±90)${swapped}`,
    );
  }
  return [lon, lat];
}
