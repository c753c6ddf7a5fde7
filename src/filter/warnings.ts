/** Finds what is legal in a filter but probably not meant, without looking at any event. */

import type { Warning } from '../protocol/messages.js';
import { isRecord } from '../protocol/values.js';
import type { Axis, Box, Filter } from './box.js';
import { LATITUDE, LONGITUDE } from './coordinate-names.js';
import { fencesOf, type GeofenceTerm } from './geofence.js';
import { show } from './refusal.js';

/** A margin in degrees from this size on is suspect, and from `SUSPECT_IF_WIDER` if it is wider than its range. */
const SUSPECT_DEGREES = 10;
const SUSPECT_IF_WIDER = 1;

/** The places of a box's longitudes and latitudes among its axes. */
interface CoordinateAxes {
  readonly lons: readonly number[];
  readonly lats: readonly number[];
}

/** Boxes share their lists of axes, so the names in each are examined once. */
const coordinateAxes = new WeakMap<readonly Axis[], CoordinateAxes>();

/**
 * At most one warning for each code. `filter` is what `parseFilter` made of `raw`, before any margin or token
 * applies. Remedies are spelled in the form that `raw` has.
 */
export function filterWarnings(raw: unknown, filter: Filter, margin?: unknown): Warning[] {
  const check = new WarningCheck(raw);
  // Beside a geofence, one number is metres.
  const degrees = typeof margin === 'number' && filter.some(({ fenced }) => fenced) ? undefined : margin;
  for (const box of filter) {
    for (const fence of fencesOf(box)) check.fence(fence);
    check.ranges(box.fenced?.rest ?? box, degrees);
  }
  return check.warnings;
}

class WarningCheck {
  readonly warnings: Warning[] = [];

  constructor(private readonly raw: unknown) {}

  fence({ lon, lat, mistakes }: GeofenceTerm): void {
    if (lon !== 'lon' && LATITUDE.test(lon) && LONGITUDE.test(lat)) {
      this.warn(
        'swapped_axes',
        `The geofence reads its longitude from ${show(lon)} and its latitude from ${show(lat)}. Exchange the two.`,
      );
    }
    if (mistakes?.swappedBbox) {
      this.warn(
        'swapped_axes',
        `The bbox [${mistakes.swappedBbox.join(', ')}] goes beyond a pole, so its axes look swapped. Put longitude first: west, south, east, north.`,
      );
    }
    if (mistakes?.longEdge) {
      const [from, to] = mistakes.longEdge;
      const [straight, short] = ['straight', 'short'].map((rule) =>
        this.spell(`"edges": "${rule}"`, `edges ${rule}`),
      );
      this.warn(
        'long_edge',
        `The edge from longitude ${from} to ${to} spans over 180°, so it takes the short way, round the other side of the world. Add ${straight} to read it as written, or ${short} if this is meant.`,
      );
    }
  }

  ranges(box: Box, margin: unknown): void {
    const { lons, lats } = coordinateAxesOf(box.axes);
    for (const lon of lons) {
      if (furthestEnd(box, lon) <= 180) continue;
      this.warn(
        'longitude_range',
        `The range of ${show(box.axes[lon].attribute)} goes beyond ±180, and a range does not wrap round the globe. For the bounds of a map, use ${this.bboxForm}.`,
      );
    }
    for (const lat of lats) {
      if (furthestEnd(box, lat) <= 90) continue;
      // A range that only overshoots both poles, or beside a longitude that could be no latitude, is just wide.
      const [south, north] = [box.bounds[2 * lat], box.bounds[2 * lat + 1]];
      const fitsSwapped = (south >= -90 || north <= 90) && lons.some((lon) => furthestEnd(box, lon) <= 90);
      if (south <= 90 && north >= -90 && !fitsSwapped) continue;
      this.warn(
        'swapped_axes',
        `The range of ${show(box.axes[lat].attribute)} goes beyond ±90, so longitude and latitude look swapped. Exchange their ranges.`,
      );
    }
    if (margin === undefined) return;
    for (const axis of lons) this.margin(box, axis, margin);
    for (const axis of lats) this.margin(box, axis, margin);
  }

  private margin({ axes, bounds }: Box, axis: number, margin: unknown): void {
    const { attribute } = axes[axis];
    const width = bounds[2 * axis + 1] - bounds[2 * axis];
    const degrees = isRecord(margin) ? margin[attribute] : width > 0 && margin;
    if (typeof degrees !== 'number') return;
    if (degrees < SUSPECT_DEGREES && (degrees < SUSPECT_IF_WIDER || degrees <= width)) return;
    this.warn(
      'margin_in_degrees',
      `The margin widens ${show(attribute)} by ${degrees} degrees, not metres. For a margin in metres, write the area as ${this.bboxForm}.`,
    );
  }

  private get bboxForm(): string {
    return this.spell(
      '{"$within": {"bbox": [west, south, east, north]}}',
      'within bbox(west, south, east, north)',
    );
  }

  private spell(asObject: string, asText: string): string {
    return typeof this.raw === 'string' && !/^\s*[[{]/.test(this.raw) ? asText : asObject;
  }

  private warn(code: string, message: string): void {
    if (this.warnings.every((warning) => warning.code !== code)) this.warnings.push({ code, message });
  }
}

function coordinateAxesOf(axes: readonly Axis[]): CoordinateAxes {
  let found = coordinateAxes.get(axes);
  if (found === undefined) {
    const named = (pattern: RegExp): number[] =>
      axes.flatMap(({ attribute, kind }, i) => (kind === 'number' && pattern.test(attribute) ? [i] : []));
    found = { lons: named(LONGITUDE), lats: named(LATITUDE) };
    coordinateAxes.set(axes, found);
  }
  return found;
}

/** How far from 0 a range has an end. An open one does not count. */
function furthestEnd({ bounds }: Box, axis: number): number {
  return Math.max(sizeOfEnd(bounds[2 * axis]), sizeOfEnd(bounds[2 * axis + 1]));
}

function sizeOfEnd(end: number): number {
  return Number.isFinite(end) ? Math.abs(end) : 0;
}
