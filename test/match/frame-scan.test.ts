import fc from 'fast-check';
import { expect, it } from 'vitest';
import { readAttribute } from '../../src/filter/attribute.js';
import { coordinate } from '../../src/filter/evaluate.js';
import { scanFrame } from '../../src/match/frame-scan.js';
import { objectText, valueText } from './json-text.js';

const LIMITS = { nesting: 64, eventBytes: 10_000 };
const AXES = ['a', 'b', 'a.b'].map((attribute) => ({ attribute, kind: 'number' }));
const scan = (text, limits = LIMITS) => scanFrame(Buffer.from(text), limits, () => AXES);
const isObject = (value) => typeof value === 'object' && value !== null && !Array.isArray(value);

const field = fc.oneof(
  fc.constantFrom('"stream":"s"', '"stream" : "s"', '"events":7'),
  fc.tuple(fc.constantFrom('"id"', '"__proto__"'), valueText).map((pair) => pair.join(':')),
  fc
    .tuple(fc.constantFrom('"events"', '"\\u0065vents"'), fc.array(objectText, { maxLength: 3 }))
    .map(([key, events]) => `${key}: [${events}]`),
);
const message = fc.array(field, { maxLength: 4 }).map((fields) => `{${fields}}`);
const frame = fc.oneof(
  message,
  fc.array(fc.oneof(message, valueText), { maxLength: 3 }).map((all) => ` [${all}]\n`),
);

function expectSameAsJsonParse(text) {
  let parsed: unknown;
  try {
    parsed = JSON.parse(Buffer.from(text).toString());
  } catch {
    expect(() => scan(text)).toThrow(expect.objectContaining({ code: 'bad_frame' }));
    return;
  }
  const expected = Array.isArray(parsed) ? parsed : [parsed];
  const scanned = scan(text);
  expect(scanned).toHaveLength(expected.length);
  for (const [i, { fields, events, error }] of scanned.entries()) {
    if (!isObject(expected[i])) {
      expect(error.code).toBe('bad_message');
      continue;
    }
    const list = Array.isArray(expected[i].events) ? expected[i].events : undefined;
    const others = Object.entries(expected[i]).filter(([name]) => name !== 'events' || list === undefined);
    expect(new Map(Object.entries(fields))).toEqual(new Map(others));
    if (list !== undefined && !list.every(isObject)) {
      expect(error.code).toBe('bad_event');
      continue;
    }
    expect(error).toBeUndefined();
    expect(events && Array.from({ length: events.count }, (_, row) => JSON.parse(events.text(row)))).toEqual(
      list,
    );
    expect(events?.numbers(AXES).map((column) => [...column])).toEqual(
      list &&
        AXES.map(({ attribute }) =>
          list.map((event) => coordinate(readAttribute(event, attribute), 'number')),
        ),
    );
  }
}

it('reads a frame as JSON.parse does', () => {
  fc.assert(fc.property(frame, expectSameAsJsonParse), { seed: 1, numRuns: 600 });
});

it('accepts a damaged frame exactly when JSON.parse does', () => {
  const edit = fc.tuple(fc.nat(), fc.nat(2), fc.constantFrom('', ...'{}[]",:\\ -+.01eEu/t\n\0é'));
  const property = fc.property(frame, fc.array(edit, { minLength: 20, maxLength: 20 }), (text, edits) => {
    for (const [seed, cut, put] of edits) {
      const at = seed % text.length;
      expectSameAsJsonParse(text.slice(0, at) + put + text.slice(at + cut));
    }
  });
  fc.assert(property, { seed: 2, numRuns: 300 });
});

it.each([
  '01',
  '-',
  '1.',
  '.5',
  '1e',
  '1e+',
  '+1',
  '-01.5',
  '1.e2',
  '0x1',
  'NaN',
  'tru',
  '"\\x"',
  '"\\u12g4"',
  '[1,]',
  '[1}',
  '{"a"}',
])('refuses the value %s, whether it is wanted or not', (value) => {
  for (const key of ['a', 'z'])
    expect(() => scan(`{"stream":"s","events":[{"${key}":${value}}]}`)).toThrow('not valid JSON');
});

it('names the offset of bad syntax', () => {
  expect(() => scan('{"op":?}')).toThrow("'?' at offset 6");
  expect(() => scan('')).toThrow('ends too soon at offset 0');
});

it('refuses one message, keeps its id, and leaves the others alone', () => {
  const deep = `${'['.repeat(200_000)}${']'.repeat(200_000)}`;
  const bodies = [
    '"events":[{},3]',
    `"events":[{"a":"${'x'.repeat(5e5)}"}]`,
    `"events":[{"a":${deep}}]`,
    `"filter":${deep}`,
    '"events":[{}]',
  ];
  const scanned = scan(`[${bodies.map((body, id) => `{"stream":"s",${body},"id":${id}}`)}]`, {
    nesting: 64,
    eventBytes: 5e5,
  });
  expect(scanned.map(({ fields, error, events }) => [fields.id, error?.code, events?.count])).toEqual([
    [0, 'bad_event', undefined],
    [1, 'too_large', undefined],
    [2, 'too_deep', undefined],
    [3, 'too_deep', undefined],
    [4, undefined, 1],
  ]);
  expect(scanned[0].error.message).toContain('index 1');
});

it('allows an event that is exactly at the limits', () => {
  const code = (nesting, eventBytes) => scan('{"events":[{"a":[]}]}', { nesting, eventBytes })[0].error?.code;
  expect([code(4, 8), code(3, 8), code(4, 7)]).toEqual([undefined, 'too_deep', 'too_large']);
});

it('keeps each message its own columns, however many events it has', () => {
  const lists = [30_000, 1, 100].map((count) => Array.from({ length: count }, (_, i) => count + i));
  const scanned = scan(
    JSON.stringify(lists.map((list) => ({ stream: 's', events: list.map((b) => ({ b })) }))),
  );
  expect(scanned.map(({ events }) => [...events.numbers(AXES)[1]])).toEqual(lists);
});
