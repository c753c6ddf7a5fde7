/** Finds the fences that a key passes through between two reports. */

import RBush, { type BBox } from 'rbush';
import type { Axis, Box, Filter, Term } from '../filter/box.js';
import { EVERYTHING, makeBox, rangesOf } from '../filter/conjunction.js';
import { matches } from '../filter/evaluate.js';
import { firstInAll, GeofenceTerm } from '../filter/geofence.js';
import { LineSegment, NEVER } from '../filter/line-segment.js';
import { geographicPositionOf, type PositionAttributes, positionOf } from '../filter/position.js';
import { badFilter } from '../filter/refusal.js';
import { AxisReader } from '../match/attribute-scanner.js';
import { skipSpace } from '../match/json-syntax.js';

/** Open ends are cut off here, since the R-tree cannot compare infinite areas. No position lies beyond. */
const FAR = 1e100;
const NONE: readonly never[] = [];

/** One alternative of a filter: its ranges on the position, and what else it asks. */
interface IndexedArea<T> extends BBox {
  readonly item: T;
  /** Rises with each item added. It orders those that are met at the same place. */
  readonly rank: number;
  readonly plane: Plane<T>;
  /** The geofences on the position. A plain `bbox` is all in the ranges. */
  readonly shapes: readonly GeofenceTerm[];
  /** It has a geofence, if only a `bbox`, so it knows no position beyond ±180 and ±90. */
  readonly isGeofence: boolean;
  /** The conditions on other attributes. */
  readonly rest: Box;
}

/** The regions whose position is one pair of attributes. */
interface Plane<T> {
  readonly key: string;
  readonly isGeographic: boolean;
  readonly reader: AxisReader;
  readonly tree: RBush<IndexedArea<T>>;
  regions: number;
}

interface Meeting<T> {
  readonly region: IndexedArea<T>;
  /** How far along the line it first is in the region. This is 0 only if it starts there. */
  readonly fraction: number;
}

/** @throws RangecastError `bad_filter`, naming the remedy, if the filter has no position that a line could cross. */
export function checkCrossable(filter: Filter): void {
  if (positionOf(filter) !== undefined) return;
  throw badFilter(
    'To detect "cross", a filter needs a position that a line could cross. Give it a $within, ranges on both ' +
      'lon and lat, or ranges on exactly two attributes such as x and y. Or leave "cross" out of detect.',
  );
}

/** Items with filters, which are found by the line between the positions of two events. */
export class CrossingIndex<T> {
  private readonly regions = new Map<T, IndexedArea<T>[]>();
  private readonly planes = new Map<string, Plane<T>>();
  /** The position of the earlier event, then that of the later. */
  private readonly ends = new Float64Array(4);
  private added = 0;

  get size(): number {
    return this.regions.size;
  }

  /** Replaces the item's filter, if it has one. Alternatives that do not test the position are never crossed. */
  add(item: T, filter: Filter): void {
    this.remove(item);
    const common = positionOf(filter);
    const rank = this.added++;
    const regions: IndexedArea<T>[] = [];
    for (const box of filter) {
      const position = (filter.length > 1 ? geographicPositionOf([box]) : undefined) ?? common;
      if (position === undefined || !box.axes.some((axis) => isAxisOf(position, axis))) continue;
      const plane = this.planeFor(position);
      const region = regionOf(item, rank, plane, box, position);
      plane.tree.insert(region);
      plane.regions++;
      regions.push(region);
    }
    this.regions.set(item, regions.slice());
  }

  remove(item: T): void {
    for (const region of this.regions.get(item) ?? NONE) {
      const { plane } = region;
      plane.tree.remove(region);
      if (--plane.regions === 0) this.planes.delete(plane.key);
    }
    this.regions.delete(item);
  }

  /**
   * The items whose filter the line between two events (JSON texts) passes through, in the order in which it
   * meets them. Conditions on other attributes than the position are judged on `to`. An item in which the line
   * starts is left out, and one in which it ends is not.
   */
  crossed(from: string, to: string): readonly T[] {
    const meetings: Meeting<T>[] = [];
    for (const plane of this.planes.values()) {
      readPosition(plane.reader, from, this.ends, 0);
      readPosition(plane.reader, to, this.ends, 2);
      searchPlane(plane, this.ends, meetings);
    }
    // Most steps enter nothing, and are done without parsing an event.
    if (meetings.every(({ fraction }) => fraction === 0)) return NONE;
    meetings.sort((a, b) => a.fraction - b.fraction || a.region.rank - b.region.rank);
    const met = new Set<T>();
    const items: T[] = [];
    let event: object | undefined;
    for (const { region, fraction } of meetings) {
      if (met.has(region.item)) continue;
      if (region.rest !== EVERYTHING) {
        event ??= JSON.parse(to) as object;
        if (!matches([region.rest], event)) continue;
      }
      met.add(region.item);
      if (fraction > 0) items.push(region.item);
    }
    return items;
  }

  private planeFor({ x, y, isGeographic }: PositionAttributes): Plane<T> {
    const key = JSON.stringify([x, y, isGeographic]);
    let plane = this.planes.get(key);
    if (plane === undefined) {
      const reader = AxisReader.of([x, y].map((attribute): Axis => ({ attribute, kind: 'number' })));
      plane = { key, isGeographic, reader, tree: new RBush(), regions: 0 };
      this.planes.set(key, plane);
    }
    return plane;
  }
}

function isAxisOf({ x, y }: PositionAttributes, { attribute, kind }: Axis): boolean {
  return kind === 'number' && (attribute === x || attribute === y);
}

function regionOf<T>(
  item: T,
  rank: number,
  plane: Plane<T>,
  box: Box,
  position: PositionAttributes,
): IndexedArea<T> {
  const ranges = rangesOf(box);
  const endsOf = (name: string): number[] => {
    const range = ranges.find(({ attribute, kind }) => attribute === name && kind === 'number');
    return [range?.low ?? -FAR, range?.high ?? FAR].map((end) => Math.max(-FAR, Math.min(FAR, end)));
  };
  const [[minX, maxX], [minY, maxY]] = [endsOf(position.x), endsOf(position.y)];
  const isShape = (term: Term): term is GeofenceTerm =>
    term instanceof GeofenceTerm && term.lon === position.x && term.lat === position.y;
  const shapes = box.terms.some(isShape) ? box.terms.filter(isShape).slice() : NONE;
  const otherRanges = ranges.filter((range) => !isAxisOf(position, range));
  const otherTerms = box.terms.filter((term) => !isShape(term));
  // These are some of one box's conditions, so they cannot exclude each other.
  const rest =
    otherRanges.length + otherTerms.length === 0 ? EVERYTHING : (makeBox(otherRanges, otherTerms) as Box);
  return { minX, minY, maxX, maxY, item, rank, plane, shapes, isGeofence: box.fenced !== undefined, rest };
}

/** Room for the bytes of most events. A longer one gets its own. */
const scratch = Buffer.allocUnsafeSlow(16_384);

function readPosition(reader: AxisReader, event: string, out: Float64Array, index: number): void {
  const fits = 3 * event.length <= scratch.length;
  const bytes = fits ? scratch : Buffer.from(event);
  if (fits) scratch.write(event);
  reader.read(bytes, skipSpace(bytes, 0), out, index);
}

function searchPlane<T>(plane: Plane<T>, ends: Float64Array, meetings: Meeting<T>[]): void {
  const x1 = ends[0];
  const y1 = ends[1];
  const x2 = ends[2];
  const y2 = ends[3];
  const furthestX = Math.max(Math.abs(x1), Math.abs(x2));
  const furthestY = Math.max(Math.abs(y1), Math.abs(y2));
  // A missing coordinate is NaN, which fails this too.
  if (!(furthestX < FAR && furthestY < FAR) || (x1 === x2 && y1 === y2)) return;
  const isOnGlobe = furthestX <= 180 && furthestY <= 90;
  if (!plane.isGeographic || Math.abs(x2 - x1) <= 180) {
    searchSegment(plane, new LineSegment(x1, y1, x2, y2), -FAR, FAR, isOnGlobe, meetings);
    return;
  }
  // The line leaves the map at one side and comes back at the other. Plain ranges may count from 0 to 360.
  const west = Math.max(x1, x2) > 180 ? 0 : -180;
  const turn = x2 < x1 ? 360 : -360;
  searchSegment(plane, new LineSegment(x1, y1, x2 + turn, y2), west, west + 360, isOnGlobe, meetings);
  searchSegment(plane, new LineSegment(x1 - turn, y1, x2, y2), west, west + 360, isOnGlobe, meetings);
}

/** Adds the regions that the part of a segment from `minX` to `maxX` meets. */
function searchSegment<T>(
  { tree }: Plane<T>,
  segment: LineSegment,
  minX: number,
  maxX: number,
  isOnGlobe: boolean,
  meetings: Meeting<T>[],
): void {
  const { x1, y1, x2, y2 } = segment;
  const bounds: BBox = {
    minX: Math.max(minX, Math.min(x1, x2)),
    minY: Math.min(y1, y2),
    maxX: Math.min(maxX, Math.max(x1, x2)),
    maxY: Math.max(y1, y2),
  };
  if (bounds.minX > bounds.maxX) return;
  for (const region of tree.search(bounds)) {
    if (region.isGeofence && !isOnGlobe) continue;
    const fraction = firstInRegion(region, segment, bounds);
    if (fraction !== NEVER) meetings.push({ region, fraction });
  }
}

function firstInRegion<T>(region: IndexedArea<T>, segment: LineSegment, bounds: BBox): number {
  const west = Math.max(region.minX, bounds.minX);
  const east = Math.min(region.maxX, bounds.maxX);
  const south = Math.max(region.minY, bounds.minY);
  const north = Math.min(region.maxY, bounds.maxY);
  const { x1, y1 } = segment;
  const startsInside = x1 >= west && x1 <= east && y1 >= south && y1 <= north;
  if (!startsInside && !segment.touches(west, east, south, north)) return NEVER;
  // Rounding must neither turn a near start into 0, nor put the exit of a touch before its entry.
  const start = startsInside ? 0 : Math.max(Number.MIN_VALUE, segment.entryTo(west, east, south, north));
  if (region.shapes.length === 0) return start;
  const end = Math.max(start, Math.min(1, segment.exitFrom(west, east, south, north)));
  return firstInAll(region.shapes, segment, start, end);
}
