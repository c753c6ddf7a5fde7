/** The fences of the benchmark, each with a test of its own that shares no code with the broker's. */

import { booleanPointInPolygon } from '@turf/boolean-point-in-polygon';
import type { BBox } from 'rbush';
import { seededRandom } from '../../src/load/workload.js';
import { realFeatures } from '../../test/filter/outlines.js';
import { type FleetEvent, fleetWorkload } from '../workloads.js';

/** Its bounding box holds every vehicle that it does. */
export interface Fence extends BBox {
  readonly name: string;
  readonly filter: object;
  holds(vehicle: FleetEvent): boolean;
}

/** Polygons, their rings, and the positions of those. */
type Outline = number[][][][];

/** The boxes of the fleet workload, with their speed floors. Past 10,000 they shrink, as it does by default. */
function boxes(count: number, seed: number): Fence[] {
  return fleetWorkload({ subscriptions: count, events: 0, seed }).filters.map((filter, i) => {
    const [[minX, maxX], [minY, maxY], [floor]] = [filter.lon, filter.lat, filter.speed];
    const holds = ({ lon, lat, speed }: FleetEvent): boolean =>
      lon >= minX && lon <= maxX && lat >= minY && lat <= maxY && speed >= floor;
    return { minX, minY, maxX, maxY, name: `box-${i}`, filter, holds };
  });
}

/**
 * US counties: `us-10m.json` in `vega-datasets`, from the US Census Bureau by way of the TopoJSON US Atlas. Each is
 * repeated at random places within its bounding box, and shrunk so that its copies together have its area.
 */
function counties(count: number, seed: number): Fence[] {
  const random = seededRandom(seed);
  const outlines = countyOutlines();
  const scale = Math.min(1, Math.sqrt(outlines.length / count));
  return Array.from({ length: count }, (_, i) => {
    const outline = outlines[i % outlines.length];
    const { minX, minY, maxX, maxY } = boundsOf(outline);
    // Shrinking towards a point of the bounding box keeps the copy inside that box.
    const anchor = [minX + random() * (maxX - minX), minY + random() * (maxY - minY)];
    const coordinates = mapPositions(outline, (position) =>
      anchor.map((at, axis) => Math.round(1e6 * (at + scale * (position[axis] - at))) / 1e6),
    );
    const polygon = { type: 'MultiPolygon' as const, coordinates };
    const holds = ({ lon, lat }: FleetEvent): boolean => booleanPointInPolygon([lon, lat], polygon);
    return { ...boundsOf(coordinates), name: `county-${i}`, filter: { $within: { polygon } }, holds };
  });
}

export const SHAPES: Record<string, (count: number, seed: number) => Fence[]> = { boxes, counties };

function countyOutlines(): Outline[] {
  const outlines: Outline[] = [];
  for (const { geometry } of realFeatures('us-10m.json', 'counties').features) {
    if (geometry === null || geometry.coordinates.length === 0) continue;
    const outline: Outline = geometry.type === 'Polygon' ? [geometry.coordinates] : geometry.coordinates;
    // The Aleutians go on past 180°, and stay in one piece this way.
    outlines.push(mapPositions(outline, ([lon, lat]) => [lon > 0 ? lon - 360 : lon, lat]));
  }
  return outlines;
}

function mapPositions(outline: Outline, move: (position: number[]) => number[]): Outline {
  return outline.map((rings) => rings.map((ring) => ring.map(move)));
}

function boundsOf(outline: Outline): BBox {
  const positions = outline.flat(2);
  const [lons, lats] = [0, 1].map((axis) => positions.map((position) => position[axis]));
  return {
    minX: Math.min(...lons),
    minY: Math.min(...lats),
    maxX: Math.max(...lons),
    maxY: Math.max(...lats),
  };
}
