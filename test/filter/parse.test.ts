import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { matches } from '../../src/filter/evaluate.js';
import { FILTER_LIMITS } from '../../src/filter/limits.js';
import { parseFilter } from '../../src/filter/parse.js';
import { parseInstant } from '../../src/filter/time.js';
import { RangecastError } from '../../src/protocol/errors.js';
import { documentedRefusals } from '../support/docs.js';
import { anyEvent, anyFilter, oracle } from './oracle.js';

const test = (filter, event) => matches(parseFilter(filter), event);
const refusal = (code, text) => expect.objectContaining({ code, message: expect.stringContaining(text) });
const times = (count, make) => Array.from({ length: count }, (_, i) => make(i));

function toText(filter) {
  if (Array.isArray(filter)) return filter.map((each) => `(${toText(each)})`).join(' OR ');
  const value = (v) => (typeof v === 'string' ? `'${v.replaceAll("'", "''")}'` : String(v));
  const symbols = { gt: '>', gte: '>=', lt: '<', lte: '<=', eq: '=', ne: '!=' };
  const comparisons = Object.entries(filter).flatMap(([name, condition]) => {
    let operators = typeof condition === 'object' ? condition : { eq: condition };
    if (Array.isArray(condition)) {
      if (!condition.includes(null)) return `\`${name}\` between ${condition.map(value).join(' and ')}`;
      operators = condition[0] === null ? { lte: condition[1] } : { gte: condition[0] };
    }
    return Object.entries(operators).map(([operator, operand]) => {
      if (operator === 'in') return `${name} in (${operand.map(value)})`;
      if (operator === 'nin')
        return `${name} ${operand.length % 2 ? 'not in' : 'nin'} (${operand.map(value)})`;
      if (operator === 'has' || operator === 'prefix') return `${name} ${operator} ${value(operand)}`;
      if (operator === 'exists') return `${name} ${operand ? '' : 'not '}exists`;
      if (operator === 'wrap') return `${name} wrap ${operand.join(' and ')}`;
      return `${name}${symbols[operator]}${value(operand)}`;
    });
  });
  return comparisons.join(' and ');
}

describe('meaning', () => {
  it('is the same as the oracle gives, in the object, JSON and text forms', () => {
    const property = fc.property(anyFilter, fc.array(anyEvent, { minLength: 10 }), (filter, events) => {
      const expected = events.map((event) => oracle(filter, event));
      const hasText = [filter].flat().every((each) => Object.keys(each).length > 0);
      for (const form of [filter, JSON.stringify(filter), hasText ? toText(filter) : filter]) {
        const parsed = parseFilter(form);
        expect(events.map((event) => matches(parsed, event))).toEqual(expected);
      }
    });
    fc.assert(property, { seed: 1, numRuns: 600 });
  });

  it.each([[undefined], [null], [{}], [''], [' '], ['{}'], [{ a: undefined }]])(
    'of %j is every event',
    (filter) => {
      expect(parseFilter(filter)).toEqual([{ axes: [], bounds: [], terms: [] }]);
    },
  );

  it('keeps both halves of a view across the 180th meridian', () => {
    const inside = [169.9, 170, 180, -180, -170, -169.9, 0].map((lon) =>
      test({ lon: { wrap: [170, -170] } }, { lon }),
    );
    expect(inside).toEqual([false, true, true, true, true, false, false]);
  });

  it('tells adjacent floats apart at a boundary', () => {
    expect(test({ x: { gt: 0.3 } }, { x: 0.1 + 0.2 })).toBe(true);
    expect(test({ x: { lte: 0.3 } }, { x: 0.1 + 0.2 })).toBe(false);
    expect(test({ x: { lt: 0 } }, { x: -0 })).toBe(false);
  });

  it('compares big integers as float64', () => {
    expect(test({ id: [2n ** 60n, null] }, { id: 2n ** 60n - 1n })).toBe(true);
    expect(test({ id: { in: [1, 2n ** 60n] } }, { id: 2n ** 60n })).toBe(true);
    expect(test({ ids: { has: 2n ** 60n } }, { ids: [2n ** 60n] })).toBe(true);
  });

  it('reads own properties only, and any name', () => {
    expect(test({ 'constructor.name': 'Object' }, {})).toBe(false);
    expect(test({ 's.0': 'a' }, { s: 'abc' })).toBe(false);
    expect(test('{"__proto__": 1}', JSON.parse('{"__proto__": 1}'))).toBe(true);
    expect(test('{"__proto__": 1}', {})).toBe(false);
  });

  it('binds and tighter than or, and lets keywords be names', () => {
    expect(test('a = 1 or b = 1 and c = 1', { a: 1 })).toBe(true);
    expect(test('(a = 1 or b = 1) and c = 1', { a: 1 })).toBe(false);
    expect(
      test('within > 1 and in in (2) and "a b" = "x" and größe<>1', {
        within: 2,
        in: 2,
        'a b': 'x',
        größe: 2,
      }),
    ).toBe(true);
  });

  it('takes bare times and dates as instants', () => {
    expect(test('at = 2018-02-01', { at: '2018-02-01T01:00+01:00' })).toBe(true);
    expect(test('at > 2018-02-01T00:00:00Z', { at: '2018-02-01T00:00:00.0005Z' })).toBe(true);
    expect(test({ at: [new Date(0), null] }, { at: '1970-01-01' })).toBe(true);
  });

  it('shares axes and empty terms between filters', () => {
    const [[a], [b]] = [parseFilter({ x: [1, 2], y: 3 }), parseFilter('y > 0 and x < 9')];
    expect(a.axes).toBe(b.axes);
    expect(a.terms).toBe(b.terms);
  });
});

describe('parseInstant', () => {
  it('agrees with Date over all four-digit years', () => {
    const date = fc.date({ min: new Date('0000-01-01'), max: new Date('9999-12-31'), noInvalidDate: true });
    fc.assert(
      fc.property(date, (at) => parseInstant(at.toISOString()) === at.getTime()),
      { seed: 2, numRuns: 1000 },
    );
  });

  it.each([
    '2020-02-29T12:00',
    '2020-02-29 12:00:00',
    '2020-02-29T17:30:00+0530',
    '2020-02-29T04:00-08',
    '2020-02-29 13:00:00 +0100',
    '2020-02-29 13:00:00.000 +01:00',
    '2020-02-29 12:00:00 UTC',
    '2020-02-29 12:00:00 Z',
    '2020-02-29 13:00 GMT+0100',
    '2020-02-29 13:00:00 +0100 CET m=+0.000012',
    '2020-02-29 15:00:00 +0300 +03',
    '2020-02-29T13:00+01:00[Europe/Paris]',
    '20200229T120000Z',
    '20200229T1200',
    '20200229T063000.000-0530',
    '2020-02-29T120000Z',
  ])('reads %s', (text) => {
    expect(parseInstant(text)).toBe(Date.UTC(2020, 1, 29, 12));
  });

  it.each([
    '1900-02-29',
    '2018-04-31',
    '2018-13-01',
    '2018-01-00',
    '2018-01-01T24:01',
    '2018-01-01T00:60',
    '2018',
    'May 1',
    '20180101',
    '20180101 1200',
    '20180230T120000Z',
    '2018-01-01 12:00:00 CET',
    '2018-01-01 12:00:00 UTC+1',
    '2018-01-01T12:00[Europe/Paris]',
  ])('refuses %s', (text) => expect(parseInstant(text)).toBeNaN());
});

describe('refusals', () => {
  it.each([
    [[6, 4]],
    [[1]],
    [[1, 2, 3]],
    [['a', 'b']],
    [[1, '2018-01-01']],
    [[Number.NaN, 1]],
    [Number.NaN],
    [null],
    [{}],
    [{ gt: 4, lt: 4 }],
    [{ gt: Infinity }],
    [{ above: 1 }],
    [{ in: [] }],
    [{ in: 'x' }],
    [{ in: [null] }],
    [{ ne: [] }],
    [{ nin: [] }],
    [{ nin: [1, '1'] }],
    [{ has: ['a'] }],
    [{ prefix: 1 }],
    [{ exists: 'false' }],
    [{ exists: false, gt: 1 }],
    [{ exists: false, has: 1 }],
    [{ wrap: [1, null] }],
    [{ gte: '2018-02-30' }],
    [{ gte: true }],
    [{ eq: 1, gt: 2 }],
    [{ eq: 'a', in: ['b'] }],
  ])('name the attribute for %j', (mag) => {
    expect(() => parseFilter({ lat: [0, 1], mag })).toThrow(refusal('bad_filter', '"mag"'));
  });

  it.each([[5], [true], [[]], [[null]], [new Map()], ['{"a":']])('include %j as a whole filter', (filter) => {
    expect(() => parseFilter(filter)).toThrow(refusal('bad_filter', 'filter'));
  });

  it.each([
    ['mag >', 6],
    ['mag ~ 4', 5],
    ['net = ci', 7],
    ["net = 'ci", 7],
    ['(a = 1', 7],
    ['a = 1 b = 2', 7],
    ['a = 1 and', 10],
    ['a = 1 and b between 6 and 4', 11],
    ['a = 1 or b > 2 and b < 1', 10],
    ['a = 1x', 5],
    ['within circle(1, 2)', 14],
    ['a not 1', 7],
    ['a = 1 and within bbox(1, 2, 3)', 11],
    ['within polygon((0 0, 1 1, 1 0)) edges long', 39],
  ])('name the column in %s', (text, column) => {
    expect(() => parseFilter(text)).toThrow(refusal('bad_filter', `column ${column}:`));
  });

  it('are the only errors that arbitrary input causes', () => {
    const word = fc.constantFrom(
      ...`a b and or in between wrap within circle polygon bbox linestring metres edges not has prefix exists ( ) (( , = != < >= 1 -2.5 1e999 'x' " true 2018-02-01`.split(
        ' ',
      ),
    );
    const key = fc.constantFrom(
      'a',
      '$within',
      'in',
      'wrap',
      'gt',
      'circle',
      'metres',
      'polygon',
      'bbox',
      'line',
      'nin',
      'has',
      'type',
      'coordinates',
    );
    const damaged = fc
      .tuple(anyFilter.map(toText), fc.nat(60), fc.nat(3), word)
      .map(([text, at, cut, put]) => text.slice(0, at) + put + text.slice(at + cut));
    const input = fc.oneof(
      damaged,
      fc.array(word).map((words) => words.join(' ')),
      fc.string({ unit: 'binary' }),
      fc.anything({ key, withBigInt: true, withSparseArray: true }),
    );
    const property = fc.property(input, (filter) => {
      try {
        return parseFilter(filter).length > 0;
      } catch (error) {
        return error instanceof RangecastError && error.code === 'bad_filter';
      }
    });
    fc.assert(property, { seed: 3, numRuns: 3000 });
  });
});

describe('limits', () => {
  const cases = {
    textLength: ['too_large', (n) => 'a = 1'.padEnd(n)],
    nesting: ['too_deep', (n) => `${'('.repeat(n)}a = 1${')'.repeat(n)}`],
    boxes: ['too_large', (n) => times(n, (a) => ({ a }))],
    attributes: ['too_large', (n) => times(n, (i) => `a${i} = 1`).join(' or ')],
    nameLength: ['too_large', (n) => ({ ['a'.repeat(n)]: 1 })],
    values: ['too_large', (n) => ({ a: { in: times(n, (i) => i) } })],
    vertices: [
      'too_large',
      (n) => ({ $within: { polygon: { type: 'Polygon', coordinates: [times(n, (i) => [i / n, i % 2])] } } }),
    ],
  };

  it.each(Object.keys(cases))('%s can be reached but not passed', (name) => {
    const [code, make] = cases[name];
    expect(documentedRefusals(`filter.${name}`)).toEqual([code]);
    expect(parseFilter(make(FILTER_LIMITS[name])).length).toBeGreaterThan(0);
    expect(() => parseFilter(make(FILTER_LIMITS[name] + 1))).toThrow(
      refusal(code, String(FILTER_LIMITS[name])),
    );
  });

  it('refuses deep arrays without overflowing the stack', () => {
    expect(() => parseFilter(`${'['.repeat(1e5)}{}${']'.repeat(1e5)}`)).toThrow(
      refusal('too_deep', 'arrays'),
    );
  });

  it('refuses a short text that multiplies out', () => {
    const text = times(40, (i) => `(a${i} = 1 or a${i} = 2)`).join(' and ');
    expect(() => parseFilter(text)).toThrow(refusal('too_large', 'multiplied out'));
  });

  it('bounds the work even when the result would be small', () => {
    const list = `(${times(2000, (i) => `a = ${i}`).join(' or ')})`;
    expect(() => parseFilter(`${list} and ${list}`)).toThrow(refusal('too_large', 'conditions'));
  });
});
