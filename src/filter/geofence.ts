/** Geofences: the term that tests a position, and the boxes that bound it. */

import type { Box, Filter, Within } from './box.js';
import { EVERYTHING, makeBox, type Range } from './conjunction.js';
import type { EdgeEnds } from './geojson.js';
import { type LineSegment, NEVER } from './line-segment.js';
import { type FenceShape, Rectangle } from './shapes.js';
import { coverExtent, splitExtent } from './sphere.js';

/** The key of a geofence in the object form, and of its distance in a margin. */
export const WITHIN = '$within';

const NO_FENCES: readonly Within[] = [];

/** What a geofence was written with, if it was probably not meant. It changes no match. */
export interface LikelyMistakes {
  /** An edge of over 180°, which took the short way round although `edges` was not given. */
  readonly longEdge?: EdgeEnds;
  /** A `bbox` whose latitudes go beyond ±90 while its longitudes do not. */
  readonly swappedBbox?: readonly number[];
}

/** The positions within `metres` of a shape. */
export class GeofenceTerm implements Within {
  constructor(
    readonly lon: string,
    readonly lat: string,
    readonly shape: FenceShape,
    readonly metres: number,
    readonly mistakes?: LikelyMistakes,
  ) {}

  get kind(): 'within' {
    return 'within';
  }

  contains(lon: number, lat: number): boolean {
    return Math.abs(lon) <= 180 && Math.abs(lat) <= 90 && this.shape.isNear(lon, lat, this.metres);
  }

  grownBy(metres: number): GeofenceTerm {
    return metres === 0 ? this : new GeofenceTerm(this.lon, this.lat, this.shape, this.metres + metres);
  }

  /** Bounding boxes, each with this fence as its term. A rectangle is its own boxes, and needs no term. */
  toFilter(): Filter {
    const { shape, metres } = this;
    const isExact = shape instanceof Rectangle && metres === 0;
    const fenced = { fences: [this], rest: EVERYTHING };
    return (isExact ? splitExtent(shape.extent) : coverExtent(shape.extent, metres)).map(
      ([west, east, south, north]): Box => {
        const ranges: Range[] = [
          { attribute: this.lon, kind: 'number', low: west, high: east },
          { attribute: this.lat, kind: 'number', low: south, high: north },
        ];
        const { axes, bounds, terms } = makeBox(ranges, []) as Box;
        return { axes, bounds, terms: isExact ? terms : fenced.fences, fenced };
      },
    );
  }
}

/** The first fraction of a segment, from `start` to `end`, that is in all of these geofences, or `NEVER`. */
export function firstInAll(
  fences: readonly GeofenceTerm[],
  segment: LineSegment,
  start: number,
  end: number,
): number {
  let fraction = start;
  // Each in turn moves on to where the segment next enters it, until none has to.
  for (let i = 0, agreed = 0; agreed < fences.length && fraction !== NEVER; i = (i + 1) % fences.length) {
    const next = fences[i].shape.firstNear(segment, fences[i].metres, fraction, end);
    agreed = next === fraction ? agreed + 1 : 1;
    fraction = next;
  }
  return fraction;
}

/** The geofences that a box was compiled from, including rectangles, which leave no term. */
export function fencesOf(box: Box): readonly GeofenceTerm[] {
  return (box.fenced?.fences ?? NO_FENCES) as readonly GeofenceTerm[];
}
