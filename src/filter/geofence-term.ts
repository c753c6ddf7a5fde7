import type { Filter, Within } from './box.js';
import { makeBox, type Range } from './conjunction.js';
import type { Shape } from './shapes.js';
import { coverExtent, type Extent } from './sphere.js';

/** The key of a geofence in the object form, and of its distance in a margin. */
export const WITHIN = '$within';

/** The positions within `metres` of a shape. */
export class GeofenceTerm implements Within {
  constructor(
    readonly lon: string,
    readonly lat: string,
    readonly shape: Shape,
    readonly metres: number,
  ) {}

  get kind(): 'within' {
    return 'within';
  }

  contains(lon: number, lat: number): boolean {
    return Math.abs(lon) <= 180 && Math.abs(lat) <= 90 && this.shape.isNear(lon, lat, this.metres);
  }

  grownBy(metres: number): GeofenceTerm {
    return new GeofenceTerm(this.lon, this.lat, this.shape, this.metres + metres);
  }

  extents(): Extent[] {
    return coverExtent(this.shape.extent, this.metres);
  }

  /** Bounding boxes, each with this fence as its term. */
  toFilter(): Filter {
    return this.extents().flatMap(([west, east, south, north]) => {
      const ranges: Range[] = [
        { attribute: this.lon, kind: 'number', low: west, high: east },
        { attribute: this.lat, kind: 'number', low: south, high: north },
      ];
      return makeBox(ranges, [this]) ?? [];
    });
  }
}
