import { readFileSync } from 'node:fs';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { parseJson } from '../../src/protocol/json.js';
import { eventsAfterEachChunk, read, readFile, readPipe } from './read.js';

const feature = (mag) => ({ type: 'Feature', properties: { mag }, geometry: { coordinates: [1, 2, 3] } });

describe('JSON forms', () => {
  test('every form gives the same events, however the bytes are cut', async () => {
    const text = fc.string({ unit: fc.constantFrom(...'{}[]",:\\\n aé😀') });
    const event = fc.dictionary(text, fc.oneof(text, fc.jsonValue({ maxDepth: 3 })), { maxKeys: 4 });
    const forms = [
      (events) => events.map((e) => JSON.stringify(e)).join('\n'),
      (events) => events.map((e) => `${JSON.stringify(e)},\r\n`).join(''),
      (events) => events.map((e) => JSON.stringify(e)).join(''),
      (events) => events.map((e) => `\x1e${JSON.stringify(e)}\n`).join(''),
      (events) => events.map((e) => JSON.stringify(e, null, 2)).join('\n'),
      (events) => events.map((e) => JSON.stringify([e])).join('\n'),
      (events) => JSON.stringify(events),
      (events) => JSON.stringify(events, null, '\t').replaceAll('\n', '\r'),
    ];
    await fc.assert(
      fc.asyncProperty(
        fc.array(event, { maxLength: 5 }),
        fc.constantFrom(...forms),
        fc.integer({ min: 1, max: 99 }),
        async (events, form, size) => {
          const result = await readPipe(form(events), size);
          expect(result).toMatchObject({ bad: [], fatal: undefined });
          expect(result.events).toEqual(parseJson(JSON.stringify(events)));
        },
      ),
      { seed: 1, numRuns: 300 },
    );
  });

  test('damaged input ends in events or messages that do not depend on how it is cut', async () => {
    const piece = fc.constantFrom(
      ...'{}[]",:\\\n 1',
      '{"a":1}',
      '{"a":',
      '\n{',
      '"features":[',
      '{"type":"Feature"}',
    );
    await fc.assert(
      fc.asyncProperty(fc.array(piece, { maxLength: 20 }), async (pieces) => {
        const [whole, cut] = await Promise.all(
          [999, 1].map((size) => readPipe(pieces.join(''), size, { format: 'json' })),
        );
        expect([cut.events, cut.lines, cut.bad.length, !cut.fatal]).toEqual([
          whole.events,
          whole.lines,
          whole.bad.length,
          !whole.fatal,
        ]);
      }),
      { seed: 2, numRuns: 600 },
    );
  });

  test('the USGS feed gives its features as they stand', async () => {
    const path = 'node_modules/vega-datasets/data/earthquakes.json';
    const { events, lines } = await readFile(path);
    expect(events).toEqual(JSON.parse(readFileSync(path, 'utf8')).features);
    expect(lines.at(-1)).toBe(1707);
  });

  test.each([1, 4096])('GeoJSON may name its type last, or be empty (chunks of %i)', async (size) => {
    const features = [feature(1), feature(2)];
    const sorted = JSON.stringify({ crs: { a: [{}] }, features, type: 'FeatureCollection' }, null, 1);
    const empty = '{"type":"FeatureCollection","features":[]}';
    expect((await readPipe(`${sorted}\n${empty}\n${sorted}`, size)).events).toEqual([
      ...features,
      ...features,
    ]);
  });

  test('an event with an attribute named features stays whole', async () => {
    const events = [{ features: [{ weight: 1 }] }, { type: 'car', features: [feature(1)] }, feature(3)];
    expect((await readPipe(events.map((e) => JSON.stringify(e, null, 1)).join(''), 7)).events).toEqual(
      events,
    );
  });

  test('a wrapped array is one event with a note, or its elements with --each', async () => {
    const text = '{"page":1,"data":[{"a":1},{"a":2}],"more":false}';
    expect((await read(text)).notes).toEqual([expect.stringContaining('--each "data"')]);
    expect((await read(text, { each: 'data' })).events).toEqual([{ a: 1 }, { a: 2 }]);
    expect((await read(text, { each: 'rows' })).bad).toEqual([expect.stringContaining('array named "rows"')]);
  });

  test('a number in quotes stays text, with a note', async () => {
    expect(await read('{"id":"7","mag":"2.5"}')).toMatchObject({
      events: [{ id: '7', mag: '2.5' }],
      notes: [expect.stringMatching(/^line 1: "2.5" in attribute "mag" stays text/)],
    });
  });

  test.each([1, 4096])("Python's NaN and Infinity are null, with one note (chunks of %i)", async (size) => {
    const text = '{"a": 1}\n{"a": NaN, "b": "NaN \\" NaN"}\n{"NaN": [Infinity, -Infinity]}\n';
    expect(await readPipe(text, size)).toMatchObject({
      events: [{ a: 1 }, { a: null, b: 'NaN " NaN' }, { NaN: [null, null] }],
      bad: [],
      notes: [expect.stringMatching(/^line 2: NaN .*read as null/)],
    });
    const collection = JSON.stringify({ type: 'FeatureCollection', features: [feature(0), feature(2)] });
    expect((await readPipe(collection.replace('0', 'NaN'), size)).events).toEqual([
      feature(null),
      feature(2),
    ]);
  });

  test('a key in quotes stays as written, and a number that is spelt another way gets a note', async () => {
    const { events, notes } = await read('{"id":"1E10"}\n{"id":1.5,"v":1.0}\n{"id":10E9}\n', { key: 'id' });
    expect(events.map(({ id }) => id)).toEqual(['1E10', 1.5, 1e10]);
    expect(notes).toEqual([expect.stringMatching(/^line 3: the key 10E9 is the number 10000000000/)]);
  });

  test('large integers keep every digit', async () => {
    expect((await read('[{"id":9007199254740993}]')).events).toEqual([{ id: 9007199254740993n }]);
  });

  test('an event comes out as soon as its last byte is in', async () => {
    expect(await eventsAfterEachChunk(['{}', '\n{"a":1}\n', '[{"a":2}', ',{"a":3}]'])).toEqual([1, 2, 3, 4]);
    const first = `{"type":"FeatureCollection","features":[${JSON.stringify(feature(1))}`;
    expect(await eventsAfterEachChunk([first, `,${JSON.stringify(feature(2))}`, ']}'])).toEqual([1, 2, 2]);
  });
});

describe('bad JSON', () => {
  test.each(['{"a":1', '{"a":"x', '{"a":', '{"a":1,', '{a:1}', '{"a":nan}', '42', 'oops'])(
    'the line %s is named, and the lines around it are read',
    async (line) => {
      const result = await read(`{"n":1}\n\n${line}\n{"n":2}\n{"n":3}\n`);
      expect(result.events).toEqual([{ n: 1 }, { n: 2 }, { n: 3 }]);
      expect(result.lines).toEqual([1, 4, 5]);
      expect(result.bad).toEqual([expect.stringMatching(/^line 3: /)]);
    },
  );

  test('a fault in a pretty-printed object is named by its own line', async () => {
    const { bad } = await read('[\n {\n  "a": 1\n  "b": 2\n }\n]');
    expect(bad).toEqual([expect.stringMatching(/^line 4: not valid JSON/)]);
  });

  test.each(['None', '-inf', 'True', 'nan'])('the bare word %s is named, with its own line', async (word) => {
    const { bad } = await read(`[\n {\n  "a \\" b": [1e5, null],\n  "c": ${word}\n }\n]`);
    expect(bad).toEqual([expect.stringContaining(`line 4: not valid JSON: "${word}" is not a value`)]);
  });

  test('an element that is not an object is a bad row', async () => {
    const { events, bad } = await read('[{"a":1},\n7,\n[1],\n"x]",{"a":2}]');
    expect(events).toEqual([{ a: 1 }, { a: 2 }]);
    expect(bad).toEqual(
      [2, 3, 4].map((line) => expect.stringContaining(`line ${line}: an event is an object`)),
    );
  });

  test.each(['[{"a":1},\n{"a":2}', `{"features":[${JSON.stringify(feature(1))}\n]`])(
    'a file cut short is refused',
    async (text) => {
      expect((await read(text)).fatal).toMatch(/^line 2: the input ends/);
    },
  );

  test('a value that never ends is refused at the limit', async () => {
    expect((await read(`{"a":"${'x'.repeat(17 << 20)}`, {}, 4 << 20)).fatal).toMatch(
      /over 16777216 characters/,
    );
  });
});
