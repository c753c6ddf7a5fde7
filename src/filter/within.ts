/** Reads the value of `$within` into boxes. */

import { isRecord } from '../protocol/values.js';
import type { Box, Filter } from './box.js';
import { checkName } from './condition.js';
import type { Expansion } from './conjunction.js';
import { GeofenceTerm, type LikelyMistakes } from './geofence.js';
import { GeoJsonReader, readPosition } from './geojson.js';
import { badFence, show } from './refusal.js';
import { CircleCentre, type FenceShape, type FigureKind, Rectangle } from './shapes.js';
import { wrapLongitude } from './sphere.js';

const FORMS =
  'expected one of {"circle": [lon, lat], "metres": R}, {"bbox": [west, south, east, north]}, {"polygon": GeoJSON} and {"line": GeoJSON, "metres": R}';
const SHAPES = ['circle', 'bbox', 'polygon', 'line'] as const;
const FIELDS: readonly string[] = [...SHAPES, 'metres', 'edges', 'lon', 'lat'];

interface ReadShapes {
  readonly shapes: readonly FenceShape[];
  readonly mistakes?: LikelyMistakes;
}

export function readGeofence(input: unknown, expansion: Expansion): Filter {
  if (!isRecord(input)) throw badFence(`${FORMS}, not ${show(input)}`);
  const unknown = Object.keys(input).find((field) => !FIELDS.includes(field));
  if (unknown !== undefined) throw badFence(`${show(unknown)} is unknown; ${FORMS}`);
  const given = SHAPES.filter((shape) => input[shape] !== undefined);
  if (given.length !== 1) throw badFence(FORMS);
  const [form] = given;
  const hasArea = form === 'bbox' || form === 'polygon';
  const { metres = hasArea ? 0 : undefined, edges, lon = 'lon', lat = 'lat' } = input;
  if (typeof lon !== 'string' || typeof lat !== 'string' || lon === lat) {
    throw badFence('lon and lat name two different attributes');
  }
  checkName(lon);
  checkName(lat);
  if (typeof metres !== 'number' || !Number.isFinite(metres) || metres < 0) {
    throw badFence(`metres is a distance of 0 or more, not ${show(metres)}`);
  }
  let read: ReadShapes;
  if (form === 'polygon' || form === 'line') read = readFigures(form, input[form], edges);
  else if (edges !== undefined) throw badFence(`edges goes with a polygon or a line, not with a ${form}`);
  else read = form === 'bbox' ? readBbox(input.bbox) : readCentre(input.circle);
  const boxes: Box[] = [];
  for (const shape of read.shapes)
    expansion.addTo(boxes, new GeofenceTerm(lon, lat, shape, metres, read.mistakes).toFilter());
  return boxes.slice();
}

function readFigures(kind: FigureKind, input: unknown, edges: unknown): ReadShapes {
  if (edges !== undefined && edges !== 'straight' && edges !== 'short') {
    throw badFence(`edges is "straight" or "short", not ${show(edges)}`);
  }
  const reader = new GeoJsonReader(kind, edges ?? 'short');
  const shapes = reader.read(input);
  const longEdge = edges === undefined ? reader.turnedEdge : undefined;
  return { shapes, mistakes: longEdge && { longEdge } };
}

function readCentre(input: unknown): ReadShapes {
  const [lon, lat] = readPosition(input);
  return { shapes: [new CircleCentre(wrapLongitude(lon), lat)] };
}

function readBbox(input: unknown): ReadShapes {
  if (!Array.isArray(input) || input.length !== 4 || input.findIndex((end) => !Number.isFinite(end)) >= 0) {
    throw badFence(`bbox is four numbers, [west, south, east, north], not ${show(input)}`);
  }
  const [west, south, east, north]: number[] = input;
  const swapped = Math.max(-south, north) > 90 && Math.max(Math.abs(west), Math.abs(east)) <= 90;
  if (south > north || south > 90 || north < -90) {
    const fault = south > north ? 'has its south above its north' : 'lies beyond a pole';
    throw badFence(
      `the bbox [${input.join(', ')}] ${fault}. The order is west, south, east, north${swapped ? '; these look swapped' : ''}`,
    );
  }
  const [left, right] = east - west >= 360 ? [-180, 180] : [wrapLongitude(west), wrapLongitude(east)];
  return {
    shapes: [new Rectangle([left, right, Math.max(-90, south), Math.min(90, north)])],
    mistakes: swapped ? { swappedBbox: input } : undefined,
  };
}
