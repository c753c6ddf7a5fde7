import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { parseJson, stringifyJson } from '../../src/protocol/json.js';
import { eventValue } from './event-value.js';

const RUNS = { seed: 1, numRuns: 1000 };

describe('parseJson', () => {
  it.each([
    ['9007199254740991', 9007199254740991],
    ['9007199254740992', 9007199254740992n],
    [' [-9007199254740993 ]', [-9007199254740993n]],
    ['[0.12345678901234568,1e22,12345678901234567890.0]', [0.12345678901234568, 1e22, 12345678901234567000]],
    [
      '["\\"12345678901234567890\\\\",12345678901234567890]',
      ['"12345678901234567890\\', 12345678901234567890n],
    ],
    ['{"a":12345678901234567890,"a":1,"b":1e30}', { a: 1, b: 1e30 }],
  ])('reads %s', (text, value) => {
    expect(parseJson(text)).toEqual(value);
  });

  it('keeps __proto__ as data', () => {
    const value = parseJson('{"__proto__":12345678901234567890}');
    expect(Object.entries(value)).toEqual([['__proto__', 12345678901234567890n]]);
  });

  it('takes any depth, and refuses an endless integer', () => {
    let value = parseJson(`${'['.repeat(50_000)}12345678901234567890${']'.repeat(50_000)}`);
    while (Array.isArray(value)) [value] = value;
    expect(value).toBe(12345678901234567890n);
    expect(() => parseJson('9'.repeat(1001))).toThrow('more than 1000 digits');
  });

  it('agrees with JSON.parse on damaged text, but for rounding', () => {
    const rounded = (parse, text) => {
      try {
        return JSON.stringify(parse(text), (_, value) => (typeof value === 'bigint' ? Number(value) : value));
      } catch (error) {
        return error.name;
      }
    };
    const damage = fc.constantFrom('', '"', '\\', '-', '.', 'e', '12345678901234567890');
    fc.assert(
      fc.property(eventValue, fc.nat(), damage, (value, at, insert) => {
        const whole = stringifyJson(value);
        const text = whole.slice(0, at % whole.length) + insert + whole.slice((at % whole.length) + 1);
        expect(rounded(parseJson, text)).toBe(rounded(JSON.parse, text));
      }),
      RUNS,
    );
  });
});

describe('stringifyJson', () => {
  it('writes what parseJson reads back exactly', () => {
    fc.assert(
      fc.property(eventValue, (value) => void expect(parseJson(stringifyJson(value))).toEqual(value)),
      RUNS,
    );
  });

  it('writes dates, class instances and undefined properties as JSON.stringify does', () => {
    const point = new (class {
      x = 1;
    })();
    const value = { at: new Date(0), gone: undefined, point, constructor: 'c' };
    expect(stringifyJson(value)).toBe(JSON.stringify(value));
  });

  it.each([
    ['NaN', Number.NaN],
    ['-Infinity', -Infinity],
    ['a byte array', Buffer.from('x')],
    ['of type Float32Array', new Float32Array(1)],
    ['of type Map', new Map()],
    ['of type Set', new Set()],
    ['an invalid Date', new Date(Number.NaN)],
    ['a function', () => {}],
    ['undefined', undefined],
  ])('refuses what is %s, and names the attribute', (what, value) => {
    expect(() => stringifyJson({ a: { b: [0, value] } })).toThrow(
      expect.objectContaining({ code: 'bad_event', message: expect.stringContaining(`"a.b.1" is ${what}`) }),
    );
  });

  it('refuses cycles and nesting beyond the limit', () => {
    const loop = {};
    Object.assign(loop, { left: loop, right: loop });
    expect(() => stringifyJson(loop)).toThrow('"left" is circular');
    expect(stringifyJson([[1]], 2)).toBe('[[1]]');
    expect(() => stringifyJson([[[1]]], 2)).toThrow(expect.objectContaining({ code: 'too_deep' }));
  });
});
