/** The compiled form of a filter, a union of boxes, which every matcher and summary works on. */

/** A value that a filter can test for equality. */
export type Scalar = string | number | boolean;

/** An ordered attribute: a number, or an ISO 8601 string read as milliseconds since 1970. */
export interface Axis {
  readonly attribute: string;
  readonly kind: 'number' | 'time';
}

/** By attribute, then kind: the order of a box's axes. */
export function compareAxes(a: Axis, b: Axis): number {
  if (a.attribute !== b.attribute) return a.attribute < b.attribute ? -1 : 1;
  return a.kind === b.kind ? 0 : a.kind < b.kind ? -1 : 1;
}

/** The attribute equals one of the values. */
export interface OneOf {
  readonly kind: 'in';
  readonly attribute: string;
  readonly values: readonly Scalar[];
}

/** The attribute is present, of the value's type, and different from it. */
export interface NotEqual {
  readonly kind: 'ne';
  readonly attribute: string;
  readonly value: Scalar;
}

/** A position lies in a geofence. The box that holds this term also bounds both attributes. */
export interface Within {
  readonly kind: 'within';
  readonly lon: string;
  readonly lat: string;
  contains(lon: number, lat: number): boolean;
}

/** A condition that is not a range. */
export type Term = OneOf | NotEqual | Within;

/** A conjunction of ranges and terms. Boxes are immutable. */
export interface Box {
  /** Sorted by attribute, then kind. Boxes over the same axes usually share this array. */
  readonly axes: readonly Axis[];
  /**
   * Closed ends, low then high, for each axis. An open end is infinite, and a strict bound is the
   * adjacent float64. Equality with one number is a range of one point.
   */
  readonly bounds: readonly number[];
  readonly terms: readonly Term[];
}

/** A union of boxes. One box with no conditions matches every event; no box matches none. */
export type Filter = readonly Box[];
