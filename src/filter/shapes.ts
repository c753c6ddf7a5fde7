/** The geometry of geofences, correct across the 180th meridian and at the poles. */

import pointInPolygon from 'point-in-polygon-hao';
import { distanceMetres, EARTH_RADIUS, type Extent, parallelScale, RADIANS, shortWay } from './sphere.js';

/** Longitude, then latitude. */
export type Vertex = [lon: number, lat: number];

/** A geofence is the positions within some distance of one of these. */
export type FenceShape = CircleCentre | Polygon;

/** The centre of a circle. */
export class CircleCentre {
  constructor(
    readonly lon: number,
    readonly lat: number,
  ) {}

  get extent(): Extent {
    return [this.lon, this.lon, this.lat, this.lat];
  }

  isNear(lon: number, lat: number, metres: number): boolean {
    return distanceMetres(this.lon, this.lat, lon, lat) <= metres;
  }
}

/** An outer ring and its holes. Edges are straight in longitude and latitude, and belong to it. */
export class Polygon {
  readonly extent: Extent;
  private readonly rings: Ring[];

  /** Each ring ends with its first vertex. */
  constructor(readonly vertices: readonly Vertex[][]) {
    this.rings = vertices.map((ring) => new Ring(ring));
    this.extent = this.rings[0].extent;
  }

  isNear(lon: number, lat: number, metres: number): boolean {
    const inside = this.rings.every((ring, i) => {
      const side = ring.sideOf(lon, lat);
      return side !== (i === 0 ? 'outside' : 'inside');
    });
    return inside || (metres > 0 && this.rings.some((ring) => ring.passesNear(lon, lat, metres)));
  }
}

/** A ring unrolled onto the plane, where its longitudes may run past ±180. */
class Ring {
  readonly extent: Extent;
  private readonly path: Vertex[];
  /** The plane figure: the path, closed beyond the pole if it goes round one. */
  private readonly outline: Vertex[][];

  constructor(vertices: Vertex[]) {
    this.path = unroll(vertices);
    const turn = 360 * Math.round((this.path[this.path.length - 1][0] - this.path[0][0]) / 360);
    this.outline = [turn === 0 ? this.path : capOutline(this.path, turn)];
    let [west, east, south, north] = [Infinity, -Infinity, Infinity, -Infinity];
    for (const [lon, lat] of this.outline[0]) {
      west = Math.min(west, lon);
      east = Math.max(east, lon);
      south = Math.min(south, lat);
      north = Math.max(north, lat);
    }
    this.extent = [west, east, south, north];
  }

  sideOf(lon: number, lat: number): 'inside' | 'edge' | 'outside' {
    const [west, east, south, north] = this.extent;
    if (lat < south || lat > north) return 'outside';
    // A pole is one point, whatever longitude is written beside it.
    if (Math.abs(lat) === 90 && (lat === south || lat === north)) return 'edge';
    let onEdge = false;
    for (let turns = Math.floor((west - lon) / 360); lon + 360 * turns <= east; turns++) {
      if (lon + 360 * turns < west) continue;
      const side = pointInPolygon([lon + 360 * turns, lat], this.outline);
      if (side === true) return 'inside';
      onEdge ||= side === 0;
    }
    return onEdge ? 'edge' : 'outside';
  }

  /** Each edge's nearest point is found on a plane that is true to scale at the position. */
  passesNear(lon: number, lat: number, metres: number): boolean {
    const reach = metres / EARTH_RADIUS / RADIANS;
    const scale = parallelScale(lat);
    for (let i = 1; i < this.path.length; i++) {
      const [lon1, lat1] = this.path[i - 1];
      const [lon2, lat2] = this.path[i];
      if (lat < Math.min(lat1, lat2) - reach || lat > Math.max(lat1, lat2) + reach) continue;
      const [dx, dy] = [(lon2 - lon1) * scale, lat2 - lat1];
      const x = shortWay(lon - (lon1 + lon2) / 2) * scale + dx / 2;
      const along = Math.max(0, Math.min(1, (x * dx + (lat - lat1) * dy) / (dx * dx + dy * dy) || 0));
      if (distanceMetres(lon, lat, lon1 + along * (lon2 - lon1), lat1 + along * dy) <= metres) return true;
    }
    return false;
  }
}

/**
 * Makes every edge take the short way round. The exception is an edge from −180 to 180 next to one
 * that runs along that meridian: this is how GeoJSON draws the whole world, a band or a polar cap.
 */
function unroll(ring: Vertex[]): Vertex[] {
  const edges = ring.length - 1;
  let shift = 0;
  return ring.map(([lon, lat], i) => {
    const from = ring[Math.max(0, i - 1)][0];
    const before = ring[(i + edges - 2) % edges][0];
    const after = ring[(i + 1) % edges][0];
    const spansWorld = Math.abs(lon - from) === 360 && (before === from || after === lon);
    if (Math.abs(lon - from) > 180 && !spansWorld) shift += lon < from ? 360 : -360;
    return [lon + shift, lat];
  });
}

/**
 * The outline of the smaller cap that a path round a pole encloses. The cut to the pole starts at
 * the vertex nearest to it, so it crosses no edge. Two laps, and closing beyond the pole, give every
 * position in the cap a copy that is not on the cut.
 */
function capOutline(path: Vertex[], turn: number): Vertex[] {
  let northness = 0;
  for (let i = 1; i < path.length; i++) {
    northness += ((path[i][0] - path[i - 1][0]) / turn) * (path[i][1] + path[i - 1][1]);
  }
  const beyond = northness >= 0 ? 91 : -91;
  const lap = path.slice(0, -1);
  const start = lap.reduce((best, [, lat], i) => (lat * beyond > lap[best][1] * beyond ? i : best), 0);
  const laps = [-turn, 0, turn]
    .flatMap((shift) => lap.map(([lon, lat]): Vertex => [lon + shift, lat]))
    .slice(start, start + 2 * lap.length + 1);
  return [...laps, [laps[laps.length - 1][0], beyond], [laps[0][0], beyond], laps[0]];
}
