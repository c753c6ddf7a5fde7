/** What a raw filter object means, written from the manual with no use of the product's code. */

import fc from 'fast-check';

function lookUp(holder, path) {
  if (typeof holder !== 'object' || holder === null) return undefined;
  const own = new Map(Object.entries(holder));
  if (own.has(path)) return own.get(path);
  const [head, ...rest] = path.split('.');
  return rest.length === 0 ? undefined : lookUp(own.get(head), rest.join('.'));
}

const ISO = /^\d{4}-\d\d-\d\d(T\d\d:\d\d:\d\d(\.\d+)?(Z|[+-]\d\d:\d\d))?$/;

/** The value and the bound as two comparable numbers, with NaN for a value of another type. */
function pair(value, bound) {
  if (typeof bound !== 'string') return [typeof value === 'number' ? value : Number.NaN, bound];
  return [typeof value === 'string' && ISO.test(value) ? Date.parse(value) : Number.NaN, Date.parse(bound)];
}

const ordered = (test) => (value, bound) => test(...pair(value, bound));
const OPERATORS = {
  gt: ordered((a, b) => a > b),
  gte: ordered((a, b) => a >= b),
  lt: ordered((a, b) => a < b),
  lte: ordered((a, b) => a <= b),
  eq: (value, other) => value === other,
  ne: (value, other) => typeof value === typeof other && value !== other,
  in: (value, list) => list.some((other) => other === value),
  nin: (value, list) => list.every((other) => OPERATORS.ne(value, other)),
  has: (value, element) => Array.isArray(value) && value.some((other) => other === element),
  prefix: (value, start) => typeof value === 'string' && value.indexOf(start) === 0,
  exists: (value, wanted) => (value === undefined || value === null) !== wanted,
  wrap: (value, [from, to]) =>
    typeof value === 'number' && (from <= to ? value >= from && value <= to : value >= from || value <= to),
};

function holds(value, condition) {
  if (Array.isArray(condition)) {
    const [low, high] = condition;
    if (low === null && high === null) return typeof value === 'number';
    return (low === null || OPERATORS.gte(value, low)) && (high === null || OPERATORS.lte(value, high));
  }
  if (typeof condition !== 'object') return value === condition;
  return Object.entries(condition).every(([name, operand]) => OPERATORS[name](value, operand));
}

export function oracle(filter, event) {
  if (Array.isArray(filter)) return filter.some((each) => oracle(each, event));
  return Object.entries(filter).every(([path, condition]) => holds(lookUp(event, path), condition));
}

// Few values, some of them adjacent in float64, so that events often fall on a boundary.
const number = fc.constantFrom(
  -1e308,
  -170,
  -1,
  -5e-324,
  -0,
  0,
  5e-324,
  0.3,
  0.1 + 0.2,
  1,
  1 + 2 ** -52,
  4,
  170,
  2 ** 53,
  1e308,
);
const TIMES = [
  '2018-01-31T23:59:59.999Z',
  '2018-02-01',
  '2018-02-01T01:00:00+01:00',
  '2018-02-01T00:00:00.001Z',
];
const word = fc.constantFrom('ci', 'nc', '', '1', "it's", 'é');
const scalar = fc.oneof(number, fc.oneof({ arbitrary: word, weight: 3 }, fc.boolean()));
const ends = (end) => fc.tuple(end, end).map((two) => two.sort((a, b) => a - b));
const time = fc.constantFrom(...TIMES);

const condition = fc.oneof(
  scalar,
  ends(number),
  fc.tuple(fc.oneof(number, time), fc.constant(null)),
  fc.tuple(fc.constant(null), fc.oneof(number, time)),
  ends(fc.nat(TIMES.length - 1)).map((two) => two.map((i) => TIMES[i])),
  fc
    .tuple(fc.constantFrom('gt', 'gte', 'lt', 'lte'), fc.oneof(number, time))
    .map(([name, end]) => ({ [name]: end })),
  ends(number).map(([gte, lte]) => ({ gte, lte })),
  fc.record({ gt: fc.constantFrom(-1, 0, 0.3), lt: fc.constantFrom(1, 4), ne: number }),
  fc.record({ in: fc.array(scalar, { minLength: 1, maxLength: 12 }) }),
  fc.record({ ne: scalar }),
  fc.record({ eq: scalar }),
  fc.record({
    nin: fc.oneof(...[number, word].map((one) => fc.array(one, { minLength: 1, maxLength: 14 }))),
  }),
  fc.record({ has: scalar }),
  fc.record({ prefix: fc.constantFrom('', 'c', 'ci', 'cix', '2018-02', 'é') }),
  fc.record({ exists: fc.boolean() }),
  fc.record({ wrap: fc.tuple(number, number) }),
);

const path = fc.constantFrom('a', 'b', 'c', 'p.q', 'p.0', 'p.length');
export const anyConjunction = fc.dictionary(path, condition, { maxKeys: 3 });
export const anyFilter = fc.oneof(anyConjunction, fc.array(anyConjunction, { minLength: 1, maxLength: 3 }));

const list = fc.array(fc.oneof({ arbitrary: scalar, weight: 6 }, fc.constantFrom(null, ['ci'], {})));
const value = fc.oneof({ arbitrary: number, weight: 3 }, scalar, time, list, fc.constant(null));
export const anyEvent = fc.record(
  {
    a: value,
    b: value,
    c: value,
    p: fc.oneof(fc.record({ q: value }), fc.tuple(value), value),
    'p.q': value,
  },
  { requiredKeys: ['a', 'b'] },
);
