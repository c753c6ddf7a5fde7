import { readAttribute } from './attribute.js';
import type { AttributeTerm, Axis, Box, Filter, Term } from './box.js';
import { parseInstant } from './time.js';
import { listHas } from './value-list.js';

/** The plain, exact test. Every faster path must agree with it. */
export function matches(filter: Filter, event: object): boolean {
  return filter.some((box) => boxHolds(box, event));
}

/** The same for an event's JSON. */
export function isInside(filter: Filter, text: string): boolean {
  return matches(filter, JSON.parse(text));
}

/** Whether an attribute's value satisfies a term. */
export function accepts(term: AttributeTerm, value: unknown): boolean {
  switch (term.kind) {
    case 'in':
      return listHas(term.values, value);
    case 'nin':
      return typeof value === typeof term.values[0] && !listHas(term.values, value);
    case 'has':
      return Array.isArray(value) && value.some((element) => comparable(element) === term.value);
    case 'prefix':
      return typeof value === 'string' && value.startsWith(term.value);
    case 'exists':
      return (value !== undefined && value !== null) === term.value;
  }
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
  return accepts(term, comparable(readAttribute(event, term.attribute)));
}

function comparable(value: unknown): unknown {
  return typeof value === 'bigint' ? Number(value) : value;
}
