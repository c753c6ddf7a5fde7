/** The shapes of geofences, correct across the 180th meridian and at the poles. */

import { mix } from '../core/hash.js';
import { ExtentTree } from './extent-tree.js';
import { Interner } from './interner.js';
import { type LineSegment, NEVER } from './line-segment.js';
import { Path } from './path.js';
import { Ring } from './ring.js';
import { distanceMetres, distanceToExtent, type Extent, wrapLongitude } from './sphere.js';

/** A shape's own objects, with its place in the interner. */
const SHAPE_BYTES = 768;

/**
 * A geofence is the positions within some distance of one of these. `isNear` tests a position. `firstNear` gives the
 * first fraction of a segment, from `start` to `end`, whose position passes that test, or `NEVER`.
 */
export type FenceShape = CircleCentre | Rectangle | Figure;

/** The centre of a circle. */
export class CircleCentre {
  readonly kind = 'centre';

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

  firstNear(segment: LineSegment, metres: number, start: number, end: number): number {
    return segment.firstWithin(
      metres,
      (lon, lat) => distanceMetres(this.lon, this.lat, lon, lat),
      start,
      end,
    );
  }
}

/** The positions between two meridians and two parallels. */
export class Rectangle {
  readonly kind = 'rectangle';

  constructor(readonly extent: Extent) {}

  isNear(lon: number, lat: number, metres: number): boolean {
    return distanceToExtent(lon, lat, this.extent) <= metres;
  }

  firstNear(segment: LineSegment, metres: number, start: number, end: number): number {
    const distance = (lon: number, lat: number): number =>
      distanceToExtent(wrapLongitude(lon), lat, this.extent);
    return segment.firstWithin(metres, distance, start, end);
  }
}

export type FigureKind = 'polygon' | 'line';

/** A shape made of edges. Filters that have the same one share it, so get it from `internFigure`. */
export abstract class Figure {
  abstract readonly kind: FigureKind;
  abstract readonly extent: Extent;
  /** The memory that it takes, at most. */
  abstract readonly bytes: number;
  /** The last position, and the distances that it is known to be within and beyond. */
  private lon = Number.NaN;
  private lat = Number.NaN;
  private within = Infinity;
  private beyond = -Infinity;

  /** For each ring or line, longitude and latitude in turn. Edges are straight between these. */
  constructor(readonly paths: readonly Float64Array[]) {}

  /** All filters are tried on one event before the next, so those that share a figure also share its test. */
  isNear(lon: number, lat: number, metres: number): boolean {
    if (lon !== this.lon || lat !== this.lat) {
      this.lon = lon;
      this.lat = lat;
      this.within = this.encloses(lon, lat) ? 0 : Infinity;
      this.beyond = -Infinity;
    }
    if (metres >= this.within) return true;
    if (metres <= this.beyond) return false;
    const near = this.passesNear(lon, lat, metres);
    if (near) this.within = metres;
    else this.beyond = metres;
    return near;
  }

  firstNear(segment: LineSegment, metres: number, start: number, end: number): number {
    if (this.isNear(segment.xAt(start), segment.yAt(start), metres)) return start;
    return this.firstNearEdge(segment, metres, start, end);
  }

  protected abstract firstNearEdge(segment: LineSegment, metres: number, start: number, end: number): number;
  protected abstract encloses(lon: number, lat: number): boolean;
  protected abstract passesNear(lon: number, lat: number, metres: number): boolean;
}

/** An outer ring and its holes. Edges belong to it. */
class Polygon extends Figure {
  readonly kind = 'polygon';
  readonly extent: Extent;
  readonly bytes: number;
  private readonly outer: Ring;
  /** From west to east, which is an order that a tree can use. */
  private readonly holes: Ring[];
  private readonly holeTree: ExtentTree | undefined;

  constructor(paths: readonly Float64Array[]) {
    super(paths);
    const [outer, ...holes] = paths.map((path) => new Ring(path));
    this.outer = outer;
    this.extent = outer.extent;
    this.holes = holes.sort((a, b) => a.extent[0] - b.extent[0]);
    if (holes.length > 0) {
      this.holeTree = new ExtentTree(holes.length, (hole) => {
        const [west, east, south, north] = holes[hole].extent;
        return [west, south, east, north];
      });
    }
    const own = SHAPE_BYTES + outer.bytes + (this.holeTree?.extents.byteLength ?? 0);
    this.bytes = holes.reduce((sum, hole) => sum + hole.bytes, own);
  }

  protected encloses(lon: number, lat: number): boolean {
    return (
      this.outer.sideOf(lon, lat) !== 'outside' &&
      !this.holeTree?.someNear(lon, lat, 0, (hole) => this.holes[hole].sideOf(lon, lat) === 'inside')
    );
  }

  protected passesNear(lon: number, lat: number, metres: number): boolean {
    if (metres === 0) return false;
    if (this.outer.path.passesNear(lon, lat, metres)) return true;
    const isNearHole = (hole: number): boolean => this.holes[hole].path.passesNear(lon, lat, metres);
    return this.holeTree?.someNear(lon, lat, metres, isNearHole) ?? false;
  }

  protected firstNearEdge(segment: LineSegment, metres: number, start: number, end: number): number {
    const outer = this.outer.path.firstNear(segment, metres, start, end);
    const inner = this.holeTree?.firstAlong(
      segment,
      metres,
      start,
      Math.min(end, outer),
      (hole, _, from, to) => this.holes[hole].path.firstNear(segment, metres, from, to),
    );
    return Math.min(outer, inner ?? NEVER);
  }
}

/** The middle of a corridor. */
class Line extends Figure {
  readonly kind = 'line';
  readonly extent: Extent;
  readonly bytes: number;
  private readonly path: Path;

  constructor(paths: readonly Float64Array[]) {
    super(paths);
    this.path = new Path(paths[0]);
    this.extent = this.path.extent;
    this.bytes = SHAPE_BYTES + this.path.bytes;
  }

  protected encloses(): boolean {
    return false;
  }

  protected passesNear(lon: number, lat: number, metres: number): boolean {
    return this.path.passesNear(lon, lat, metres);
  }

  protected firstNearEdge(segment: LineSegment, metres: number, start: number, end: number): number {
    return this.path.firstNear(segment, metres, start, end);
  }
}

const figures = new Interner<Figure>();

/** A polygon has a path for each ring, the outer one first. A line has one. */
export function internFigure(kind: FigureKind, paths: readonly Float64Array[]): Figure {
  return figures.intern(
    paths.reduce(hashPath, kind.length),
    (known) =>
      known.kind === kind &&
      known.paths.length === paths.length &&
      known.paths.every((path, i) => isSamePath(path, paths[i])),
    () => {
      // Copied, since a view would keep all of its buffer alive, such as a frame from another broker.
      const own = paths.map((path) => path.slice());
      return kind === 'polygon' ? new Polygon(own) : new Line(own);
    },
  );
}

function hashPath(seed: number, path: Float64Array): number {
  const words = new Int32Array(path.buffer, path.byteOffset, 2 * path.length);
  let hash = seed;
  for (let i = 0; i < words.length; i++) hash = mix(hash ^ words[i]) + 1;
  return hash | 0;
}

function isSamePath(a: Float64Array, b: Float64Array): boolean {
  if (a.length !== b.length) return false;
  for (let i = 0; i < a.length; i++) if (a[i] !== b[i]) return false;
  return true;
}
