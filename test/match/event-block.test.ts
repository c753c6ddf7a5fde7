import fc from 'fast-check';
import { expect, it } from 'vitest';
import { readAttribute } from '../../src/filter/attribute.js';
import { coordinate } from '../../src/filter/evaluate.js';
import { seededRandom } from '../../src/load/workload.js';
import { EventBlock } from '../../src/match/event-block.js';
import { scanFrame } from '../../src/match/frame-scan.js';
import { DEFAULT_LIMITS } from '../../src/protocol/limits.js';
import { objectText, PATHS } from './json-text.js';

const X = [{ attribute: 'x', kind: 'number' }];

it('reads what JSON.parse reads, whatever was asked for before', () => {
  const axes = fc.array(
    fc.record({ attribute: fc.constantFrom(...PATHS), kind: fc.constantFrom('number', 'number', 'time') }),
  );
  const property = fc.property(
    fc.array(objectText),
    fc.array(axes, { minLength: 1, maxLength: 3 }),
    (texts, requests) => {
      const block = EventBlock.fromTexts(texts);
      const values = (path) => texts.map((text) => readAttribute(JSON.parse(text), path));
      expect(texts.map((_, row) => block.text(row))).toEqual(texts);
      for (const request of requests) {
        const expected = request.map(({ attribute, kind }) =>
          values(attribute).map((value) => coordinate(value, kind)),
        );
        expect(block.numbers(request).map((column) => [...column])).toEqual(expected);
      }
      expect(PATHS.map((path) => block.scalars(path))).toEqual(
        PATHS.map((path) => values(path).map((value) => (typeof value === 'object' ? undefined : value))),
      );
    },
  );
  fc.assert(property, { seed: 1, numRuns: 300 });
});

it('rounds long decimals as JSON.parse does, ties and near ties included', () => {
  const random = seededRandom(1);
  const digits = (count) => Array.from({ length: count }, () => Math.floor(10 * random())).join('');
  const numbers = [];
  for (let i = 0; i < 20_000; i++) {
    numbers.push(String((random() - 0.5) * 10 ** Math.floor(24 * random() - 7)));
    numbers.push(`${BigInt(digits(1 + (i % 17)))}.${digits(1 + Math.floor(22 * random()))}`);
    // Exactly half way between two floats, then cut short or nudged.
    const places = 1 + (i % 50);
    const tie = String((2n * BigInt(Math.floor(2 ** 52 * (1 + random()))) + 1n) * 5n ** BigInt(places));
    const text = `${tie.slice(0, -places)}.${tie.slice(-places)}`;
    numbers.push(text.slice(0, 20), `${text.slice(0, 19)}${i % 10}`);
  }
  const [column] = EventBlock.fromTexts(numbers.map((text) => `{"x":${text}}`)).numbers(X);
  expect(numbers.filter((text, row) => !Object.is(column[row], JSON.parse(text)))).toEqual([]);
});

it('gives keys as canonical text, and big integers digit for digit', () => {
  const values = [
    '"v\\u0031"',
    '7',
    '7.0',
    '7e0',
    '-0',
    '1.5',
    '9007199254740993',
    '-123456789012345678901234',
    'true',
    'null',
    '[1]',
  ];
  const block = EventBlock.fromTexts(values.map((value) => `{"k":{"id":${value}}}`));
  const keys = ['v1', '7', '7', '7', '0', '1.5', values[6], values[7], undefined, undefined, undefined];
  expect(block.keys('k.id')).toEqual(keys);
  // A frame's scan notes where they are, if it has met the key's name by then.
  const events = `"events":[${keys.map((_, row) => block.text(row))}]`;
  for (const fields of [
    `"key":"k.id",${events}`,
    `${events},"key":"k.id"`,
    `"key":"k",${events},"key":"k.id"`,
  ])
    expect(scanFrame(Buffer.from(`{${fields}}`), DEFAULT_LIMITS)[0].events.keys('k.id')).toEqual(keys);
});

it('takes spans in any order, with gaps', () => {
  const block = new EventBlock(Buffer.from('??{"x":1}???{"x":2}?'), Uint32Array.of(12, 19, 2, 9));
  expect([...block.numbers(X)[0]]).toEqual([2, 1]);
});

it('refuses an event that is cut short at any byte', () => {
  const text = '{"a":"b\\n","c":[1.5e3,{"d":null}],"x":12.5}';
  for (let length = 0; length < text.length; length++) {
    expect(() => EventBlock.fromTexts([text.slice(0, length)]).numbers(X)).toThrow('not valid JSON');
  }
});
