/** Which two attributes of a filter say where an event is. */

import type { Box, Filter } from './box.js';
import { LATITUDE, LONGITUDE } from './coordinate-names.js';
import { fencesOf } from './geofence.js';

export interface PositionAttributes {
  readonly x: string;
  readonly y: string;
  /** They are longitude and latitude, so `x` goes round. */
  readonly isGeographic: boolean;
}

/**
 * The attributes of a filter's first geofence, or else its longitude and latitude by their usual names, or else
 * its ranges of numbers if there are just two. An equality is not a range.
 */
export function positionOf(filter: Filter): PositionAttributes | undefined {
  const geographic = geographicPositionOf(filter);
  if (geographic !== undefined) return geographic;
  const ranged = numberAttributes(filter, ({ bounds }, axis) => bounds[2 * axis] < bounds[2 * axis + 1]);
  return ranged.length === 2 ? { x: ranged[0], y: ranged[1], isGeographic: false } : undefined;
}

/** As `positionOf`, but only a longitude and a latitude count. */
export function geographicPositionOf(filter: Filter): PositionAttributes | undefined {
  const [fence] = filter.flatMap(fencesOf);
  if (fence !== undefined) return { x: fence.lon, y: fence.lat, isGeographic: true };
  const names = numberAttributes(filter, () => true);
  const lats = names.filter((name) => LATITUDE.test(name));
  const pairs = names
    .filter((name) => LONGITUDE.test(name))
    .flatMap((x) => lats.map((y) => ({ x, y, isGeographic: true })));
  // Among several, `pickup.lon` goes with `pickup.lat`.
  return pairs.find(({ x, y }) => x.replace(LONGITUDE, '') === y.replace(LATITUDE, '')) ?? pairs[0];
}

/** Each once, in order of name. */
function numberAttributes(filter: Filter, counts: (box: Box, axis: number) => boolean): string[] {
  const names = new Set<string>();
  for (const box of filter) {
    for (const [axis, { attribute, kind }] of box.axes.entries())
      if (kind === 'number' && counts(box, axis)) names.add(attribute);
  }
  return [...names].sort();
}
