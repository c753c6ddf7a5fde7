/** Builds boxes. A million of them stay in memory, so they share what they can and have no spare capacity. */

import { type Axis, type Box, compareAxes, type Exists, type Filter, type OneOf, type Term } from './box.js';
import { FILTER_LIMITS } from './limits.js';
import { tooLarge } from './refusal.js';
import { internList, listHas } from './value-list.js';

/** A closed range on an axis. */
export interface Range extends Axis {
  low: number;
  high: number;
}

const NO_TERMS: readonly Term[] = [];

/** The box with no conditions. */
export const EVERYTHING: Box = { axes: [], bounds: [], terms: NO_TERMS };

/** The values that two lists for one attribute have in common. */
type ListMeet = (a: OneOf, b: OneOf) => OneOf;

/** The box of all these conditions, or undefined if they exclude each other. Uses up `ranges`. */
export function makeBox(
  ranges: Range[],
  terms: readonly Term[],
  meet: ListMeet = meetLists,
): Box | undefined {
  if (!ranges.every((range, i) => i === 0 || compareAxes(ranges[i - 1], range) <= 0))
    ranges.sort(compareAxes);
  let count = 0;
  for (const range of ranges) {
    if (count === 0 || compareAxes(ranges[count - 1], range) !== 0) ranges[count++] = range;
    const kept = ranges[count - 1];
    kept.low = Math.max(kept.low, range.low);
    kept.high = Math.min(kept.high, range.high);
    if (kept.low > kept.high) return undefined;
  }
  if (terms.length > 0 && testsMissing(ranges, terms)) return undefined;
  const merged = terms.length === 0 ? NO_TERMS : mergeTerms(terms, meet);
  if (merged === undefined) return undefined;
  const bounds = new Array<number>(2 * count);
  for (let i = 0; i < count; i++) {
    bounds[2 * i] = ranges[i].low;
    bounds[2 * i + 1] = ranges[i].high;
  }
  return { axes: internAxes(ranges, count), bounds, terms: merged };
}

export function rangesOf({ axes, bounds }: Box): Range[] {
  return axes.map(({ attribute, kind }, i) => ({
    attribute,
    kind,
    low: bounds[2 * i],
    high: bounds[2 * i + 1],
  }));
}

/** Multiplies out the `and` and `or` of one filter, and refuses it once that is too much work. */
export class Expansion {
  private conditions = 0;
  /** Many boxes may have the same two lists. What those have in common is worked out once, and shared. */
  private met: Map<OneOf, Map<OneOf, OneOf>> | undefined;

  /** The events in all of the filters. */
  all(filters: readonly Filter[]): Filter {
    if (filters.length === 1) return filters[0];
    const common = this.conjoin(filters.filter((filter) => filter.length === 1).map(([box]) => box));
    let product = common === undefined ? [] : [common];
    for (const filter of filters) {
      if (filter.length === 1) continue;
      const next: Box[] = [];
      for (const left of product) {
        for (const right of filter) {
          const box = this.conjoin([left, right]);
          if (box !== undefined) checkBoxes(next.push(box));
        }
      }
      product = next;
    }
    return product.slice();
  }

  /** Adds a filter's boxes to a union. */
  addTo(union: Box[], filter: Filter): void {
    checkBoxes(union.length + filter.length);
    for (const box of filter) union.push(box);
  }

  private conjoin(boxes: readonly Box[]): Box | undefined {
    this.spend(boxes.reduce((sum, box) => sum + conditionsIn(box), 1));
    const box = this.merge(boxes);
    if (box === undefined || boxes.every(({ fenced }) => fenced === undefined)) return box;
    const fences = boxes.flatMap(({ fenced }) => fenced?.fences ?? []).slice();
    // These are some of the conditions that have just been merged, so they cannot exclude each other.
    const rest = this.merge(boxes.map((each) => each.fenced?.rest ?? each)) as Box;
    return { axes: box.axes, bounds: box.bounds, terms: box.terms, fenced: { fences, rest } };
  }

  private merge(boxes: readonly Box[]): Box | undefined {
    const parts = boxes.filter(({ axes, terms }) => axes.length + terms.length > 0);
    if (parts.length <= 1) return parts[0] ?? EVERYTHING;
    const ranges: Range[] = [];
    const terms: Term[] = [];
    for (const box of parts) {
      for (const range of rangesOf(box)) ranges.push(range);
      for (const term of box.terms) terms.push(term);
    }
    return makeBox(ranges, terms, (a, b) => this.meet(a, b));
  }

  private meet(a: OneOf, b: OneOf): OneOf {
    this.met ??= new Map();
    const known = this.met.get(a) ?? new Map<OneOf, OneOf>();
    let common = known.get(b);
    if (common === undefined) {
      this.spend(Math.min(a.values.length, b.values.length));
      common = meetLists(a, b);
      this.met.set(a, known.set(b, common));
    }
    return common;
  }

  private spend(conditions: number): void {
    this.conditions += conditions;
    if (this.conditions > FILTER_LIMITS.conditions) {
      throw tooLarge('conditions once its alternatives are multiplied out', FILTER_LIMITS.conditions);
    }
  }
}

/** A rectangle is a geofence that has no term. */
function conditionsIn({ axes, terms, fenced }: Box): number {
  return axes.length + Math.max(terms.length, fenced?.fences.length ?? 0);
}

function checkBoxes(count: number): void {
  if (count > FILTER_LIMITS.boxes) {
    throw tooLarge('boxes once its alternatives are multiplied out', FILTER_LIMITS.boxes);
  }
}

/** Leaves at most one `in` for each attribute. */
function mergeTerms(terms: readonly Term[], meet: ListMeet): readonly Term[] | undefined {
  if (terms.length === 1) return [terms[0]];
  const lists = new Map<string, OneOf>();
  const others: Term[] = [];
  for (const term of terms) {
    if (term.kind !== 'in') {
      others.push(term);
      continue;
    }
    const earlier = lists.get(term.attribute);
    const list = earlier === undefined ? term : meet(earlier, term);
    if (list.values.length === 0) return undefined;
    lists.set(term.attribute, list);
  }
  return ([...lists.values()] as Term[]).concat(others);
}

function meetLists(a: OneOf, b: OneOf): OneOf {
  const [shorter, longer] = a.values.length <= b.values.length ? [a, b] : [b, a];
  const values = shorter.values.filter((value) => listHas(longer.values, value));
  return values.length === shorter.values.length
    ? shorter
    : { ...shorter, values: internList(values.slice()) };
}

/** Whether an attribute must be missing and also meet some other condition. */
function testsMissing(ranges: readonly Range[], terms: readonly Term[]): boolean {
  const isMissing = (term: Term): term is Exists => term.kind === 'exists' && !term.value;
  if (!terms.some(isMissing)) return false;
  const missing = new Set(terms.filter(isMissing).map(({ attribute }) => attribute));
  return (
    ranges.some(({ attribute }) => missing.has(attribute)) ||
    terms.some((term) => term.kind !== 'within' && missing.has(term.attribute) && !isMissing(term))
  );
}

/** A trie of the lists of axes seen so far. Looking one up builds no key. */
interface AxesNode {
  axes?: readonly Axis[];
  number?: Map<string, AxesNode>;
  time?: Map<string, AxesNode>;
}

/** At this many nodes the trie starts afresh. That costs some sharing and nothing else. */
const MAX_AXES_NODES = 10_000;
let axesRoot: AxesNode = {};
let axesNodes = 0;

function internAxes(ranges: readonly Range[], count: number): readonly Axis[] {
  if (axesNodes > MAX_AXES_NODES) [axesRoot, axesNodes] = [{}, 0];
  let node = axesRoot;
  for (let i = 0; i < count; i++) {
    const { attribute, kind } = ranges[i];
    node[kind] ??= new Map();
    let child = node[kind].get(attribute);
    if (child === undefined) {
      child = {};
      node[kind].set(attribute, child);
      axesNodes++;
    }
    node = child;
  }
  if (node.axes === undefined) {
    node.axes = ranges.slice(0, count).map(({ attribute, kind }) => ({ attribute, kind }));
    axesNodes += count;
  }
  return node.axes;
}
