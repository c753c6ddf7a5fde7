/** How far a filter has moved, and the region around it that later pans are likely to stay in. */

import { type Box, compareAxes, type Filter, type Term } from '../filter/box.js';
import { accepts } from '../filter/evaluate.js';
import { listHas } from '../filter/value-list.js';

/**
 * The furthest that an end of a bounded range has moved, as a share of the range's width. It is 0 if none has, and
 * if the filters differ in their boxes or axes.
 */
export function panLength(from: Filter, to: Filter): number {
  if (from.length !== to.length) return 0;
  let length = 0;
  for (const [i, box] of to.entries()) {
    const { axes, bounds } = from[i];
    if (axes.length !== box.axes.length) return 0;
    for (let axis = 0; axis < axes.length; axis++) {
      if (compareAxes(axes[axis], box.axes[axis]) !== 0) return 0;
      const width = widthOf(box, axis);
      if (width === 0) continue;
      for (const end of [2 * axis, 2 * axis + 1])
        length = Math.max(length, Math.abs(box.bounds[end] - bounds[end]) / width);
    }
  }
  return length;
}

/** The most bounded ranges that one of its boxes has. */
export function boundedRanges(filter: Filter): number {
  return Math.max(0, ...filter.map((box) => box.axes.filter((_, axis) => widthOf(box, axis) > 0).length));
}

/** Each bounded range grows at both ends by `padding` times its width. A geofence leaves only its bounding box. */
export function regionAround(filter: Filter, padding: number): Filter {
  return filter.map((box) => ({
    axes: box.axes,
    bounds: box.bounds.map((end, i) => end + (i % 2 === 0 ? -padding : padding) * widthOf(box, i >> 1)),
    terms: box.terms.filter(({ kind }) => kind !== 'within'),
  }));
}

/** True only if every event in `filter` is in `region`. Each of its boxes must lie in a single box of the region. */
export function covers(region: Filter, filter: Filter): boolean {
  return filter.every((inner) => region.some((outer) => coversBox(outer, inner)));
}

function coversBox(outer: Box, inner: Box): boolean {
  for (let axis = 0; axis < outer.axes.length; axis++) {
    const at =
      outer.axes === inner.axes
        ? axis
        : inner.axes.findIndex((each) => compareAxes(each, outer.axes[axis]) === 0);
    if (at < 0 || inner.bounds[2 * at] < outer.bounds[2 * axis]) return false;
    if (inner.bounds[2 * at + 1] > outer.bounds[2 * axis + 1]) return false;
  }
  return outer.terms.every((term) => inner.terms.some((other) => implies(other, term)));
}

function implies(a: Term, b: Term): boolean {
  if (a.kind === 'within' || b.kind === 'within' || a.attribute !== b.attribute) return false;
  if (a.kind === 'in') return a.values.every((value) => accepts(b, value));
  if (b.kind === 'exists') return b.value === (a.kind !== 'exists' || a.value);
  if (a.kind === 'nin') return b.kind === 'nin' && b.values.every((value) => listHas(a.values, value));
  if (a.kind === 'prefix') return b.kind === 'prefix' && a.value.startsWith(b.value);
  return a.kind === 'has' && b.kind === 'has' && a.value === b.value;
}

/** 0 for an equality, and for a range with an open end. */
function widthOf({ bounds }: Box, axis: number): number {
  const width = bounds[2 * axis + 1] - bounds[2 * axis];
  return Number.isFinite(width) ? width : 0;
}
