/** Distances and bounding boxes on the Earth, taken as a sphere. */

/** The Earth's mean radius, in metres. */
const EARTH_RADIUS = 6_371_008.8;
export const RADIANS = Math.PI / 180;

/** Degrees, about 0.1 mm. It keeps rounding from putting a point of a shape outside its bounds. */
export const SLACK = 1e-9;

/** Degrees. Across the 180th meridian, `east` is either past 180 or below `west`. */
export type Extent = readonly [west: number, east: number, south: number, north: number];

/** The great-circle distance between two positions in degrees. */
export function distanceMetres(lon1: number, lat1: number, lon2: number, lat2: number): number {
  const northward = Math.sin(((lat2 - lat1) * RADIANS) / 2);
  const eastward = Math.sin((shortWay(lon2 - lon1) * RADIANS) / 2);
  const haversine = northward * northward + parallelScale(lat1) * parallelScale(lat2) * eastward * eastward;
  return 2 * EARTH_RADIUS * Math.asin(Math.min(1, Math.sqrt(haversine)));
}

/** The great-circle distance from a position to the nearest one in an extent whose longitudes are within ±180. */
export function distanceToExtent(lon: number, lat: number, [west, east, south, north]: Extent): number {
  const clamp = (latitude: number): number => Math.min(north, Math.max(south, latitude));
  const isBetween = west <= east ? lon >= west && lon <= east : lon >= west || lon <= east;
  if (isBetween) return Math.abs(lat - clamp(lat)) * RADIANS * EARTH_RADIUS;
  // The nearest point is on the nearer side: at a corner, or where that meridian passes closest.
  const side = Math.abs(shortWay(west - lon)) <= Math.abs(shortWay(east - lon)) ? west : east;
  const across = Math.cos(lat * RADIANS) * Math.cos((side - lon) * RADIANS);
  const closest = clamp(Math.atan2(Math.sin(lat * RADIANS), across) / RADIANS);
  const to = (latitude: number): number => distanceMetres(lon, lat, side, latitude);
  return Math.min(to(south), to(north), to(closest));
}

/** The degrees of latitude that a distance spans. */
export function degreesOf(metres: number): number {
  return metres / EARTH_RADIUS / RADIANS;
}

/** The distance that some degrees of latitude span. */
export function metresOf(degrees: number): number {
  return degrees * RADIANS * EARTH_RADIUS;
}

/** The length of a degree of longitude against one of latitude. Exactly 0 at the poles. */
export function parallelScale(lat: number): number {
  return Math.sin((90 - Math.abs(lat)) * RADIANS);
}

/** A difference of longitudes, brought within ±180. */
export function shortWay(degrees: number): number {
  return degrees - 360 * Math.round(degrees / 360);
}

/** The same meridian within ±180, without rounding. Both 180 and −180 stay as they are. */
export function wrapLongitude(lon: number): number {
  const rest = lon % 360;
  return rest > 180 ? rest - 360 : rest < -180 ? rest + 360 : rest;
}

/** Exactly the positions of an extent whose longitudes are within ±180, as one or two that do not cross there. */
export function splitExtent(extent: Extent): Extent[] {
  const [west, east, south, north] = extent;
  // An event on that meridian may have either sign, so an extent that only touches it is split too.
  const touches = (west === -180) !== (east === 180);
  if (west <= east && !touches) return [extent];
  return [
    [west === -180 ? 180 : west, 180, south, north],
    [-180, east === 180 ? -180 : east, south, north],
  ];
}

/** One or two extents within ±180 and ±90 that hold every position within `metres` of `extent`. */
export function coverExtent([west, east, south, north]: Extent, metres: number): Extent[] {
  const reach = degreesOf(metres) + SLACK;
  const bottom = Math.max(-90, south - reach);
  const top = Math.min(90, north + reach);
  const allRound: Extent[] = [[-180, 180, bottom, top]];
  if (bottom === -90 || top === 90) return allRound;
  const sine = Math.sin(reach * RADIANS) / parallelScale(Math.max(-south, north));
  const spread = Math.asin(Math.min(1, sine)) / RADIANS + SLACK;
  const width = east - west + (east < west ? 360 : 0) + 2 * spread;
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
