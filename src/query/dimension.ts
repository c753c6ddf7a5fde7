/** Dimensions turn both attributes and the conditions on them into numbers, for an index to order. */

import { hashText } from '../core/hash.js';
import type { Axis, Box, Filter, Scalar } from '../filter/box.js';
import type { EventBlock } from '../match/event-block.js';

/** An ordered attribute, or the hash of one that is tested for equality. */
export type IndexDimension = Axis | { readonly attribute: string; readonly kind: 'hash' };

export type Interval = readonly [low: number, high: number];

export function sameDimension(a: IndexDimension, b: IndexDimension): boolean {
  return a.attribute === b.attribute && a.kind === b.kind;
}

export function numberAxes(attributes: readonly string[]): Axis[] {
  return attributes.map((attribute) => ({ attribute, kind: 'number' }));
}

/** One column for each dimension, with NaN where an event lacks it. */
export function readColumns(block: EventBlock, dimensions: readonly IndexDimension[]): Float64Array[] {
  const axes = dimensions.filter((dimension) => dimension.kind !== 'hash');
  const numbers = block.numbers(axes);
  return dimensions.map((dimension) =>
    dimension.kind === 'hash'
      ? new Float64Array(
          block.scalars(dimension.attribute).map((value) => (value == null ? NaN : hash(value))),
        )
      : numbers[axes.indexOf(dimension)],
  );
}

/** Where a box confines a dimension, or undefined if it does not. */
export function intervalsOf(box: Box, { attribute, kind }: IndexDimension): Interval[] | undefined {
  if (kind !== 'hash') {
    const at = box.axes.findIndex((axis) => axis.attribute === attribute && axis.kind === kind);
    return at < 0 ? undefined : [[box.bounds[2 * at], box.bounds[2 * at + 1]]];
  }
  const term = box.terms.find((each) => each.kind === 'in' && each.attribute === attribute);
  return term?.kind === 'in' ? pointsOf(term.values) : undefined;
}

/** Thousands of boxes may share one long list, so it is hashed once. */
const pointsByList = new WeakMap<readonly Scalar[], Interval[]>();

function pointsOf(values: readonly Scalar[]): Interval[] {
  let points = pointsByList.get(values);
  if (points === undefined) {
    points = values.map(hash).map((code): Interval => [code, code]);
    pointsByList.set(values, points);
  }
  return points;
}

/** Up to `most` dimensions that every box confines, so that every match has a value in them. */
export function confinedDimensions(filter: Filter, most: number): IndexDimension[] {
  if (filter.length === 0) return [];
  const [{ axes, terms }] = filter;
  const hashes = terms.flatMap((term): IndexDimension[] =>
    term.kind === 'in' ? [{ attribute: term.attribute, kind: 'hash' }] : [],
  );
  return [...axes, ...hashes]
    .slice(0, most)
    .filter((dimension, at, all) => all.findIndex((other) => sameDimension(other, dimension)) === at)
    .filter((dimension) => filter.every((box) => intervalsOf(box, dimension)));
}

/** A collision only adds a candidate, which the filter then refuses. */
function hash(value: Scalar): number {
  return hashText(String(value));
}
