/** What one attribute's condition means. The object form and the text form both end here. */

import type { RangecastError } from '../protocol/errors.js';
import { isRecord } from '../protocol/values.js';
import type { Axis, Filter, Scalar, Term } from './box.js';
import { type Expansion, makeBox, type Range } from './conjunction.js';
import { FILTER_LIMITS } from './limits.js';
import { badFilter, show, tooLarge } from './refusal.js';
import { parseInstant } from './time.js';
import { internList } from './value-list.js';

const OPERATORS = 'gt, gte, lt, lte, eq, ne, in, nin, has, prefix, exists and wrap';

/** Collects conditions that must all hold. */
export class Conditions {
  private readonly ranges: Range[] = [];
  private readonly terms: Term[] = [];
  /** Conditions that are unions of boxes. */
  private readonly unions: Filter[] = [];

  add(attribute: string, condition: unknown): void {
    checkName(attribute);
    if (Array.isArray(condition)) {
      const range = readPair(attribute, condition);
      if (range.low > range.high) throw insideOut(attribute, condition[0], condition[1]);
      this.ranges.push(range);
    } else if (isRecord(condition)) {
      this.addOperators(attribute, condition);
    } else {
      this.addOneOf(attribute, [condition]);
    }
  }

  addFilter(filter: Filter): void {
    this.unions.push(filter);
  }

  /** Empty if the conditions exclude each other. */
  toFilter(expansion: Expansion): Filter {
    if (this.unions.length === 1 && this.ranges.length + this.terms.length === 0) return this.unions[0];
    const box = makeBox(this.ranges, this.terms);
    if (box === undefined) return [];
    return this.unions.length === 0 ? [box] : expansion.all([[box], ...this.unions]);
  }

  private addOperators(attribute: string, operators: Record<string, unknown>): void {
    let range: Range | undefined;
    let given = 0;
    let open = false;
    for (const operator of Object.keys(operators)) {
      const operand = operators[operator];
      if (operand === undefined) continue;
      given++;
      if (operator === 'gt' || operator === 'gte' || operator === 'lt' || operator === 'lte') {
        if (operand === null) open = true;
        else range = narrow(range, attribute, operator, operand);
      } else if (operator === 'eq') this.addOneOf(attribute, [operand]);
      else if (operator === 'in') this.addOneOf(attribute, operand);
      else if (operator === 'wrap') this.addWrap(attribute, operand);
      else this.terms.push(readTerm(attribute, operator, operand));
    }
    if (given === 0) throw refuse(attribute, `the condition is empty. Give any of ${OPERATORS}`);
    if (range !== undefined && range.low > range.high) {
      throw insideOut(attribute, operators.gt ?? operators.gte, operators.lt ?? operators.lte);
    }
    if (range !== undefined || open) this.ranges.push(range ?? readPair(attribute, [null, null]));
  }

  private addOneOf(attribute: string, list: unknown): void {
    const values = readList(attribute, 'in', list);
    if (values.length === 1 && typeof values[0] === 'number') {
      this.ranges.push({ attribute, kind: 'number', low: values[0], high: values[0] });
    } else {
      this.terms.push({ kind: 'in', attribute, values });
    }
  }

  private addWrap(attribute: string, ends: unknown): void {
    if (!Array.isArray(ends) || ends.some((end) => end === null)) {
      throw refuse(attribute, 'wrap takes two ends, as in [170, -170]');
    }
    const range = readPair(attribute, ends);
    if (range.low <= range.high) {
      this.ranges.push(range);
      return;
    }
    const halves = [
      { ...range, high: Infinity },
      { ...range, low: -Infinity },
    ];
    this.unions.push(halves.flatMap((half) => makeBox([half], []) ?? []));
  }
}

export function checkName(attribute: string): void {
  if (attribute.length > FILTER_LIMITS.nameLength) {
    throw tooLarge(`characters in the name ${show(attribute)}`, FILTER_LIMITS.nameLength);
  }
}

function refuse(attribute: string, reason: string): RangecastError {
  return badFilter(`Attribute ${show(attribute)}: ${reason}.`);
}

function insideOut(attribute: string, low: unknown, high: unknown): RangecastError {
  return refuse(
    attribute,
    `the range from ${show(low)} to ${show(high)} is inside out or empty. Put the low end first, or use wrap to cross the 180th meridian`,
  );
}

function readTerm(attribute: string, operator: string, operand: unknown): Term {
  switch (operator) {
    case 'ne':
      return { kind: 'nin', attribute, values: [readScalar(attribute, operand)] };
    case 'nin': {
      const values = readList(attribute, operator, operand);
      const other = values.find((value) => typeof value !== typeof values[0]);
      if (other === undefined) return { kind: 'nin', attribute, values };
      throw refuse(
        attribute,
        `nin matches other values of the same type, and none has the type of both ${show(values[0])} and ${show(other)}`,
      );
    }
    case 'has':
      return { kind: 'has', attribute, value: readScalar(attribute, operand) };
    case 'prefix':
      if (typeof operand === 'string') return { kind: 'prefix', attribute, value: operand };
      throw refuse(attribute, `prefix takes text, not ${show(operand)}`);
    case 'exists':
      if (typeof operand === 'boolean') return { kind: 'exists', attribute, value: operand };
      throw refuse(attribute, `exists takes true or false, not ${show(operand)}`);
    default:
      throw refuse(
        attribute,
        `${show(operator)} is not one of ${OPERATORS}. A nested attribute takes a dotted path`,
      );
  }
}

/** Each value once. */
function readList(attribute: string, operator: string, list: unknown): readonly Scalar[] {
  if (!Array.isArray(list) || list.length === 0) {
    throw refuse(attribute, `${operator} takes an array of one or more values, not ${show(list)}`);
  }
  if (list.length > FILTER_LIMITS.values)
    throw tooLarge(`values for ${show(attribute)}`, FILTER_LIMITS.values);
  if (list.length === 1) return [readScalar(attribute, list[0])];
  return internList([...new Set(Array.from(list, (value) => readScalar(attribute, value)))]);
}

function readScalar(attribute: string, value: unknown): Scalar {
  if (typeof value === 'string' || typeof value === 'boolean') return value;
  const number = typeof value === 'bigint' ? Number(value) : value;
  if (typeof number === 'number' && !Number.isNaN(number)) return number;
  throw refuse(attribute, `expected a string, a number or a boolean, not ${show(value)}`);
}

function readPair(attribute: string, ends: readonly unknown[]): Range {
  if (ends.length !== 2) {
    throw refuse(attribute, `a range is [low, high], not ${show(ends)}. For a list of values, use in`);
  }
  const [low, high] = ends;
  const range: Range = {
    attribute,
    kind: kindOf(low ?? high),
    low: low === null ? -Infinity : readBound(attribute, low),
    high: high === null ? Infinity : readBound(attribute, high),
  };
  if (high !== null) checkKind(range, high);
  return range;
}

function narrow(range: Range | undefined, attribute: string, operator: string, operand: unknown): Range {
  const bound = readBound(attribute, operand);
  const result = range ?? { attribute, kind: kindOf(operand), low: -Infinity, high: Infinity };
  checkKind(result, operand);
  if ((operator === 'gt' && bound === Infinity) || (operator === 'lt' && bound === -Infinity)) {
    throw refuse(attribute, `nothing lies beyond ${bound}`);
  }
  if (operator === 'gte') result.low = Math.max(result.low, bound);
  else if (operator === 'lte') result.high = Math.min(result.high, bound);
  else if (operator === 'gt') result.low = Math.max(result.low, nextUp(bound));
  else result.high = Math.min(result.high, -nextUp(-bound));
  return result;
}

function kindOf(bound: unknown): Axis['kind'] {
  return typeof bound === 'string' || bound instanceof Date ? 'time' : 'number';
}

function checkKind(range: Range, bound: unknown): void {
  if (kindOf(bound) !== range.kind) throw refuse(range.attribute, 'one end is a number and the other a time');
}

function readBound(attribute: string, value: unknown): number {
  let bound = Number.NaN;
  if (typeof value === 'number' || typeof value === 'bigint' || value instanceof Date) bound = Number(value);
  else if (typeof value === 'string') bound = parseInstant(value);
  if (!Number.isNaN(bound)) return bound;
  throw refuse(attribute, `the end of a range is a number or an ISO 8601 time, not ${show(value)}`);
}

const float = new Float64Array(1);
const floatBits = new BigInt64Array(float.buffer);

/** The least float64 above a value, which turns a strict bound into a closed one exactly. */
function nextUp(value: number): number {
  if (value === 0) return Number.MIN_VALUE;
  float[0] = value;
  floatBits[0] += value > 0 ? 1n : -1n;
  return float[0];
}
