import { decode } from 'cbor-x';
import fc from 'fast-check';
import { expect, it } from 'vitest';
import { jsonToCbor } from '../../../src/broker/wire/json-to-cbor.js';
import { decodeCbor, decodeTrustedCbor } from '../../../src/protocol/cbor.js';
import { stringifyJson } from '../../../src/protocol/json.js';
import { eventValue } from '../../protocol/event-value.js';

const transcoded = (json: string) => jsonToCbor(Buffer.from(json));

it('writes any event so that cbor-x reads it back, and so does a broker', () => {
  const property = fc.property(eventValue, (value) => {
    const cbor = transcoded(stringifyJson(value));
    expect(decodeTrustedCbor(cbor)).toEqual(value);
    expect(decodeCbor(cbor)).toEqual(value);
  });
  fc.assert(property, { seed: 1, numRuns: 2000 });
});

it.each([23, 24, 255, 256, 65_535, 65_536])('writes text, arrays and maps of length %i', (length) => {
  const list = Array.from({ length }, () => 0.1);
  const value = ['x'.repeat(length), '\n'.repeat(length), list, { ...list }];
  expect(JSON.stringify(decode(transcoded(JSON.stringify(value))))).toBe(JSON.stringify(value));
});

it.each([
  [' { "a" : [ 1.0 , -1 , 1E2 , true , false , null ] }\n', 'a161618601201864f5f4f6'],
  ['"\\u00e9\\ud83d\\ude00\\ud83d"', '69c3a9f09f9880efbfbd'],
  ['-0', 'fb8000000000000000'],
  ['1e999', 'fb7ff0000000000000'],
  ['9'.repeat(1001), 'fb7ff0000000000000'],
])('reads other spellings of JSON: %#', (json, hex) => {
  expect(transcoded(json).toString('hex')).toBe(hex);
});
