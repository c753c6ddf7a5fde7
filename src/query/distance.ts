/** Distances from a nearest query's target, to a point and to a rectangle. */

import type { BBox } from 'rbush';
import { coverExtent, distanceMetres, distanceToExtent } from '../filter/sphere.js';
import type { NearestQuery } from './query.js';

export interface DistanceMetric {
  /** `point` follows the query's attributes. The result is not finite if the point has no place. */
  distance(point: readonly number[]): number;
  /** No point whose first two attributes lie in this rectangle is nearer. */
  bound(minX: number, minY: number, maxX: number, maxY: number): number;
  /** A rectangle that holds the first two attributes of every point within this distance. */
  extent(reach: number): BBox;
}

export function metricOf({ metric, to }: NearestQuery): DistanceMetric {
  return metric === 'sphere' ? sphere(to[0], to[1]) : euclidean(to);
}

function euclidean(to: readonly number[]): DistanceMetric {
  const [x, y = 0] = to;
  return {
    distance(point) {
      let sum = 0;
      for (let at = 0; at < to.length; at++) sum += (point[at] - to[at]) ** 2;
      // `hypot` survives overflow and underflow, but its rounding would break ties between whole numbers.
      return squaresFit(sum) ? Math.sqrt(sum) : Math.hypot(...point.map((value, at) => value - to[at]));
    },
    bound(minX, minY, maxX, maxY) {
      const dx = Math.max(minX - x, 0, x - maxX);
      const dy = Math.max(minY - y, 0, y - maxY);
      const sum = dx * dx + dy * dy;
      // The margin keeps rounding from hiding a tie.
      return (squaresFit(sum) ? Math.sqrt(sum) : Math.max(dx, dy)) * (1 - 1e-12);
    },
    extent(reach) {
      const half = reach * (1 + 1e-12);
      return { minX: x - half, minY: y - half, maxX: x + half, maxY: y + half };
    },
  };
}

function squaresFit(sum: number): boolean {
  return sum > 1e-280 && sum < Infinity;
}

function sphere(lon: number, lat: number): DistanceMetric {
  // The margin covers rounding, which is worst near the antipode.
  const lowered = (metres: number): number => metres * (1 - 1e-7) - 1e-6;
  return {
    distance: ([x, y]) => (Math.abs(x) <= 180 && Math.abs(y) <= 90 ? distanceMetres(lon, lat, x, y) : NaN),
    extent(reach) {
      const [[minX, maxX, minY, maxY], ...others] = coverExtent([lon, lon, lat, lat], reach * (1 + 1e-7));
      return others.length > 0 ? { minX: -180, minY, maxX: 180, maxY } : { minX, minY, maxX, maxY };
    },
    bound(minX, minY, maxX, maxY) {
      const [west, east] = [clamp(minX, -180, 180), clamp(maxX, -180, 180)];
      return lowered(distanceToExtent(lon, lat, [west, east, clamp(minY, -90, 90), clamp(maxY, -90, 90)]));
    },
  };
}

function clamp(value: number, low: number, high: number): number {
  return Math.min(high, Math.max(low, value));
}
