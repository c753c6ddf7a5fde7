/** The shapes that a filter has on two axes. */

import type { Axis, Box, Filter } from '../filter/box.js';
import { fencesOf, type GeofenceTerm } from '../filter/geofence.js';
import { degreesOf, parallelScale, RADIANS, shortWay } from '../filter/sphere.js';
import type { Span } from './axes.js';

const CIRCLE_CORNERS = 48;

export interface Outline {
  /** Each has x and y in turn. Of an area, the first is the outer ring and the others are holes. */
  paths: ArrayLike<number>[];
  isArea: boolean;
  /** How far it reaches beyond its paths along each axis, as a corridor does. */
  reach: number[];
  /** What it covers of each axis, with its reach. */
  spans: Span[];
}

/** Its geofences if the axes are theirs, and its boxes that have four sides. `speed > 100` has no shape. */
export function outlinesOf(filter: Filter, axes: readonly Axis[]): Outline[] {
  const [x, y] = axes.map(({ attribute }) => attribute);
  const terms = new Set<GeofenceTerm>();
  const outlines: Outline[] = [];
  for (const box of filter) {
    const own = fencesOf(box).filter(({ lon, lat }) => (lon === x && lat === y) || (lon === y && lat === x));
    for (const term of own) terms.add(term);
    const [across, up] = axes.map((axis) => spanOf(box, axis));
    if (own.length === 0 && [...across, ...up].every(Number.isFinite))
      outlines.push(outline([rectangle(across, up)], true));
  }
  for (const term of terms)
    outlines.push(...onTheMap(term).map((each) => (term.lon === x ? each : swapped(each))));
  return outlines;
}

/** An axis that the box does not bound is open at both ends. */
export function spanOf({ axes, bounds }: Box, { attribute, kind }: Axis): Span {
  const at = axes.findIndex((axis) => axis.attribute === attribute && axis.kind === kind);
  return at < 0 ? [-Infinity, Infinity] : [bounds[2 * at], bounds[2 * at + 1]];
}

/** A shape that crosses the 180th meridian is on both sides. */
function onTheMap(term: GeofenceTerm): Outline[] {
  const whole = unwrapped(term);
  const [west, east] = whole.spans[0];
  const turns = [-360, 360].filter((turn) => west + turn < 180 && east + turn > -180);
  const turned = (turn: number): number[][] =>
    whole.paths.map((path) => Array.from(path, (value, i) => (i % 2 === 0 ? value + turn : value)));
  return [whole, ...turns.map((turn) => outline(turned(turn), whole.isArea, whole.reach))];
}

function unwrapped({ shape, metres }: GeofenceTerm): Outline {
  if (shape.kind === 'centre') return outline([circle(shape.lon, shape.lat, degreesOf(metres))], true);
  const [west, east, south, north] = shape.extent;
  const up = degreesOf(metres);
  const reach = [up && Math.min(180, up / parallelScale((south + north) / 2)), up];
  if (shape.kind !== 'rectangle') return outline([...shape.paths], shape.kind === 'polygon', reach);
  return outline([rectangle([west, east < west ? east + 360 : east], [south, north])], true, reach);
}

/** The positions at an angular distance from a centre. A ring round a pole is closed over that pole. */
function circle(lon: number, lat: number, degrees: number): number[] {
  const { sin, cos } = Math;
  const [from, radius] = [lat * RADIANS, Math.min(180, degrees) * RADIANS];
  const path: number[] = [];
  let east = 0;
  for (let i = 0; i <= CIRCLE_CORNERS; i++) {
    const bearing = (2 * Math.PI * i) / CIRCLE_CORNERS;
    const height = sin(from) * cos(radius) + cos(from) * sin(radius) * cos(bearing);
    const ahead = cos(from) * cos(radius) - sin(from) * sin(radius) * cos(bearing);
    east += shortWay(Math.atan2(sin(bearing) * sin(radius), ahead) / RADIANS - east);
    path.push(lon + east, Math.asin(Math.max(-1, Math.min(1, height))) / RADIANS);
  }
  const pole = lat < 0 ? -90 : 90;
  if (Math.abs(lon + east - path[0]) > 180) path.push(lon + east, pole, path[0], pole);
  return path;
}

function rectangle([left, right]: Span, [low, high]: Span): number[] {
  return [left, low, right, low, right, high, left, high];
}

function swapped({ paths, isArea, reach }: Outline): Outline {
  return outline(
    paths.map((path) => Array.from(path, (_, i) => path[i ^ 1])),
    isArea,
    reach.toReversed(),
  );
}

function outline(paths: ArrayLike<number>[], isArea: boolean, reach = [0, 0]): Outline {
  const [path] = paths;
  const spans = reach.map((beyond, axis): Span => {
    let [low, high] = [Infinity, -Infinity];
    for (let i = axis; i < path.length; i += 2)
      [low, high] = [Math.min(low, path[i]), Math.max(high, path[i])];
    return [low - beyond, high + beyond];
  });
  return { paths, isArea, reach, spans };
}
