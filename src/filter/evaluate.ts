import { readAttribute } from './attribute.js';
import type { Axis, Box, Filter, NotEqual, OneOf, Scalar, Term } from './box.js';
import { parseInstant } from './time.js';

/** Longer lists of values are searched through a set. */
const SHORT_LIST = 8;
const valueSets = new WeakMap<OneOf, Set<unknown>>();

/** The plain, exact test. Every faster path must agree with it. */
export function matches(filter: Filter, event: object): boolean {
  return filter.some((box) => boxHolds(box, event));
}

/** Whether an attribute's value satisfies a term. */
export function accepts(term: OneOf | NotEqual, value: unknown): boolean {
  if (term.kind === 'ne') return typeof value === typeof term.value && value !== term.value;
  if (term.values.length <= SHORT_LIST) return term.values.includes(value as Scalar);
  let set = valueSets.get(term);
  if (set === undefined) {
    set = new Set(term.values);
    valueSets.set(term, set);
  }
  return set.has(value);
}

/** Where a value lies on an axis of this kind, or NaN if it is of another type. */
export function coordinate(value: unknown, kind: Axis['kind']): number {
  if (kind === 'time') return typeof value === 'string' ? parseInstant(value) : Number.NaN;
  return typeof value === 'number' || typeof value === 'bigint' ? Number(value) : Number.NaN;
}

function boxHolds({ axes, bounds, terms }: Box, event: object): boolean {
  for (let i = 0; i < axes.length; i++) {
    const at = coordinate(readAttribute(event, axes[i].attribute), axes[i].kind);
    if (!(at >= bounds[2 * i] && at <= bounds[2 * i + 1])) return false;
  }
  return terms.every((term) => termHolds(term, event));
}

function termHolds(term: Term, event: object): boolean {
  if (term.kind === 'within') {
    return term.contains(Number(readAttribute(event, term.lon)), Number(readAttribute(event, term.lat)));
  }
  const value = readAttribute(event, term.attribute);
  return accepts(term, typeof value === 'bigint' ? Number(value) : value);
}
