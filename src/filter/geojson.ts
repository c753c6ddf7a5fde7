/** Reads the areas or the lines of GeoJSON into figures. */

import { RangecastError } from '../protocol/errors.js';
import { isRecord } from '../protocol/values.js';
import { FILTER_LIMITS } from './limits.js';
import { badFence, show, tooLarge } from './refusal.js';
import { type Figure, type FigureKind, internFigure } from './shapes.js';

/** A hundred times round the globe. A test takes a step for each time that a ring goes round. */
const MAX_LONGITUDE = 36_000;
/** Lines are cut into about this many stretches in all, whose bounding boxes hold far less than the whole's would. */
const STRETCHES = 16;
const MIN_STRETCH_EDGES = 8;

const GEOMETRIES = { polygon: 'Polygon', line: 'LineString' };
const GEOMETRY = /^(Multi)?(Point|LineString|Polygon)$/;

/** How an edge runs between two longitudes: as they are written, or the short way round the globe. */
export type EdgeRule = 'straight' | 'short';
/** The longitudes of an edge's ends, as they are written. */
export type EdgeEnds = readonly [from: number, to: number];

/** Reads the GeoJSON of one geofence. */
export class GeoJsonReader {
  /** The first edge that was turned round to take the short way. */
  turnedEdge: EdgeEnds | undefined;
  private vertices = 0;

  constructor(
    private readonly kind: FigureKind,
    private readonly edges: EdgeRule,
  ) {}

  read(input: unknown): Figure[] {
    const found: unknown[] = [];
    this.collect(input, 0, found);
    if (found.length === 0) throw this.wrongType('and this holds none');
    if (this.kind === 'line') return stretchesOf(found.map((line) => this.readPath(line)));
    return found.map((rings) =>
      internFigure(
        'polygon',
        Array.from(listOf(rings, 'rings'), (ring) => this.readPath(ring)),
      ),
    );
  }

  /** Adds the coordinates of each polygon, or of each line. Other geometries do not count, nor do empty ones. */
  private collect(input: unknown, depth: number, found: unknown[]): void {
    if (depth > FILTER_LIMITS.nesting) {
      throw new RangecastError(
        'too_deep',
        `The filter nests GeoJSON more than ${FILTER_LIMITS.nesting} deep.`,
      );
    }
    if (!isRecord(input)) throw this.wrongType(`not ${show(input)}`);
    const { type, coordinates } = input;
    const wanted = GEOMETRIES[this.kind];
    if (type === 'Feature') {
      if (input.geometry !== null) this.collect(input.geometry, depth + 1, found);
    } else if (type === 'FeatureCollection' || type === 'GeometryCollection') {
      const field = type === 'FeatureCollection' ? 'features' : 'geometries';
      for (const member of listOf(input[field], field, 0)) this.collect(member, depth + 1, found);
    } else if (type === wanted) {
      if (listOf(coordinates, 'coordinates', 0).length > 0) found.push(coordinates);
    } else if (type === `Multi${wanted}`) {
      for (const part of listOf(coordinates, `${this.kind}s`, 0)) found.push(part);
    } else if (typeof type !== 'string' || !GEOMETRY.test(type)) {
      throw this.wrongType(`not one whose type is ${show(type)}`);
    }
  }

  private wrongType(instead: string): RangecastError {
    const wanted = GEOMETRIES[this.kind];
    return badFence(
      `${this.kind} is a GeoJSON ${wanted} or Multi${wanted}, or a Feature or collection that holds one, ${instead}`,
    );
  }

  /** A ring is closed, if it does not end with its first vertex. */
  private readPath(input: unknown): Float64Array {
    const positions = listOf(input, 'positions');
    this.vertices += positions.length;
    if (this.vertices > FILTER_LIMITS.vertices)
      throw tooLarge('vertices in one geofence', FILTER_LIMITS.vertices);
    const [first, last] = [readPosition(positions[0]), readPosition(positions.at(-1))];
    const isRing = this.kind === 'polygon';
    const count = positions.length + Number(isRing && (first[0] !== last[0] || first[1] !== last[1]));
    if (isRing && count < 4) throw badFence('a ring needs three or more corners');
    if (count < 2) throw badFence('a line needs two or more positions');
    const path = new Float64Array(2 * count);
    for (let i = 0; i < count; i++) {
      const position = i < positions.length ? readPosition(positions[i]) : first;
      path[2 * i] = position[0];
      path[2 * i + 1] = position[1];
    }
    return this.edges === 'short' ? this.unroll(path) : path;
  }

  /**
   * Makes every edge take the short way round. The exception is an edge of a ring from −180 to 180 next to one
   * that runs along that meridian: this is how GeoJSON draws the whole world, a band or a polar cap.
   */
  private unroll(path: Float64Array): Float64Array {
    const lap = path.length - 2;
    let unrolled = path;
    let shift = 0;
    for (let at = 2; at < path.length; at += 2) {
      const from = path[at - 2];
      const to = path[at];
      const span = Math.abs(to - from);
      if (span > 180) {
        const besideMeridian = path[(at + lap - 4) % lap] === from || path[(at + 2) % lap] === to;
        if (span !== 360 || this.kind === 'line' || !besideMeridian) {
          shift += 360 * Math.sign(from - to) * Math.round(span / 360);
          this.turnedEdge ??= [from, to];
          if (unrolled === path) unrolled = path.slice();
        }
      }
      if (shift !== 0) unrolled[at] = to + shift;
    }
    return unrolled;
  }
}

function stretchesOf(lines: readonly Float64Array[]): Figure[] {
  const edges = lines.reduce((sum, line) => sum + line.length / 2 - 1, 0);
  const step = 2 * Math.max(MIN_STRETCH_EDGES, Math.ceil(edges / STRETCHES));
  const stretches: Figure[] = [];
  for (const line of lines) {
    for (let at = 0; at < line.length - 2; at += step)
      stretches.push(internFigure('line', [line.subarray(at, at + step + 2)]));
  }
  return stretches;
}

function listOf(input: unknown, what: string, least = 1): readonly unknown[] {
  if (!Array.isArray(input) || input.length < least)
    throw badFence(`expected an array of ${what}, not ${show(input)}`);
  return input;
}

/** Longitude, then latitude. Anything after those, such as a height, is ignored. */
export function readPosition(input: unknown): readonly number[] {
  if (!Array.isArray(input) || !Number.isFinite(input[0]) || !Number.isFinite(input[1])) {
    throw badFence(`a position is two numbers, [longitude, latitude], not ${show(input)}`);
  }
  const lon: number = input[0];
  const lat: number = input[1];
  if (Math.abs(lon) > MAX_LONGITUDE || Math.abs(lat) > 90) {
    const swapped = Math.abs(lon) <= 90 && Math.abs(lat) <= 180 ? '; these look swapped' : '';
    throw badFence(
      `[${lon}, ${lat}] is out of range. The order is longitude (±${MAX_LONGITUDE}), then latitude (±90), in degrees${swapped}`,
    );
  }
  return input;
}
