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

/** The attribute is present, of the values' type, and different from each. They all have one type. */
export interface NoneOf {
  readonly kind: 'nin';
  readonly attribute: string;
  readonly values: readonly Scalar[];
}

/** The attribute is an array that holds the value. */
export interface HasElement {
  readonly kind: 'has';
  readonly attribute: string;
  readonly value: Scalar;
}

/** The attribute is text that starts with the value. */
export interface HasPrefix {
  readonly kind: 'prefix';
  readonly attribute: string;
  readonly value: string;
}

/** With `true`, the attribute is present and not `null`. With `false`, it is missing or `null`. */
export interface Exists {
  readonly kind: 'exists';
  readonly attribute: string;
  readonly value: boolean;
}

/** A position lies in a geofence. The box that holds this term also bounds both attributes. */
export interface Within {
  readonly kind: 'within';
  readonly lon: string;
  readonly lat: string;
  contains(lon: number, lat: number): boolean;
}

export type ListTerm = OneOf | NoneOf;
export type AttributeTerm = ListTerm | HasElement | HasPrefix | Exists;

/** A condition that is not a range. */
export type Term = AttributeTerm | Within;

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
  /**
   * For a box with geofences, the same conditions with the fences kept apart from the rest, so that a margin can
   * grow them. Matching does not read it.
   */
  readonly fenced?: { readonly fences: readonly Within[]; readonly rest: Box };
}

/** A union of boxes. One box with no conditions matches every event; no box matches none. */
export type Filter = readonly Box[];
