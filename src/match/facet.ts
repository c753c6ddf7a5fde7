/**
 * A facet is something about an attribute that a term compares for equality: its value, its first few characters,
 * whether it exists, or its elements. Indexes and summaries know facets by name, and treat them all alike.
 */

import type { Scalar, Term } from '../filter/box.js';

/** A longer prefix is found by this many characters, and then tested. */
const MAX_PREFIX = 64;
/** Starts a name that is not just an attribute's. Then come a letter or a length, a colon, and the attribute. */
const MARK = '\0';
const LETTERS = { value: 'v', exists: 'x', elements: 'e' };

export type Facet = { readonly attribute: string } & (
  | { readonly kind: keyof typeof LETTERS }
  | { readonly kind: 'prefix'; readonly length: number }
);

/** A facet of one event. Only the elements of an array are several values. */
export type FacetValue = Scalar | readonly Scalar[] | undefined;

/** A term holds only for events whose facet has one of the values. */
export interface FacetTest {
  readonly facet: string;
  readonly values: readonly Scalar[];
  /** The term holds for all such events, too. */
  readonly exact: boolean;
}

export function facetName(kind: keyof typeof LETTERS, attribute: string): string {
  return kind === 'value' && attribute[0] !== MARK ? attribute : `${MARK}${LETTERS[kind]}:${attribute}`;
}

export function parseFacet(name: string): Facet {
  if (name[0] !== MARK) return { kind: 'value', attribute: name };
  const colon = name.indexOf(':');
  const [tag, attribute] = [name.slice(1, colon), name.slice(colon + 1)];
  if (tag === LETTERS.value) return { kind: 'value', attribute };
  if (tag === LETTERS.exists) return { kind: 'exists', attribute };
  if (tag === LETTERS.elements) return { kind: 'elements', attribute };
  return { kind: 'prefix', attribute, length: Number(tag) };
}

export function isFacetOf(kind: 'exists' | 'elements', name: string): boolean {
  return name[0] === MARK && name[1] === LETTERS[kind];
}

/** Undefined for a term that no list of values can stand for. */
export function facetTestOf(term: Term): FacetTest | undefined {
  switch (term.kind) {
    case 'in':
      return { facet: facetName('value', term.attribute), values: term.values, exact: true };
    case 'has':
      return { facet: facetName('elements', term.attribute), values: [term.value], exact: true };
    case 'exists':
      return { facet: facetName('exists', term.attribute), values: [term.value], exact: true };
    case 'prefix': {
      const start = term.value.slice(0, MAX_PREFIX);
      return {
        facet: `${MARK}${start.length}:${term.attribute}`,
        values: [start],
        exact: start === term.value,
      };
    }
    default:
      return undefined;
  }
}
