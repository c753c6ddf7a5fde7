/** Distances and bounding boxes on the Earth, taken as a sphere. */

/** The Earth's mean radius, in metres. */
export const EARTH_RADIUS = 6_371_008.8;
export const RADIANS = Math.PI / 180;

/** Degrees, about 0.1 mm. It keeps rounding from putting a point of a shape outside its bounds. */
const SLACK = 1e-9;

/** Degrees. `west` and `east` run past ±180 when a shape crosses that meridian. */
export type Extent = readonly [west: number, east: number, south: number, north: number];

/** The great-circle distance between two positions in degrees. */
export function distanceMetres(lon1: number, lat1: number, lon2: number, lat2: number): number {
  const northward = Math.sin(((lat2 - lat1) * RADIANS) / 2);
  const eastward = Math.sin((shortWay(lon2 - lon1) * RADIANS) / 2);
  const haversine = northward * northward + parallelScale(lat1) * parallelScale(lat2) * eastward * eastward;
  return 2 * EARTH_RADIUS * Math.asin(Math.min(1, Math.sqrt(haversine)));
}

/** The length of a degree of longitude against one of latitude. Exactly 0 at the poles. */
export function parallelScale(lat: number): number {
  return Math.sin((90 - Math.abs(lat)) * RADIANS);
}

/** A difference of longitudes, brought within ±180. */
export function shortWay(degrees: number): number {
  return degrees - 360 * Math.round(degrees / 360);
}

/** One or two extents within ±180 and ±90 that hold every position within `metres` of `extent`. */
export function coverExtent([west, east, south, north]: Extent, metres: number): Extent[] {
  const reach = metres / EARTH_RADIUS / RADIANS + SLACK;
  const bottom = Math.max(-90, south - reach);
  const top = Math.min(90, north + reach);
  const allRound: Extent[] = [[-180, 180, bottom, top]];
  if (bottom === -90 || top === 90) return allRound;
  const sine = Math.sin(reach * RADIANS) / parallelScale(Math.max(-south, north));
  const spread = Math.asin(Math.min(1, sine)) / RADIANS + SLACK;
  const width = east - west + 2 * spread;
  if (width >= 360) return allRound;
  const left = shortWay(west - spread);
  const right = left + width;
  if (left === -180) return allRound;
  if (right < 180) return [[left, right, bottom, top]];
  return [
    [left, 180, bottom, top],
    [-180, right - 360, bottom, top],
  ];
}
