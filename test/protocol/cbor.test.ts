import { Encoder, encode } from 'cbor-x';
import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { decodeCbor, decodeTrustedCbor, encodeCbor } from '../../src/protocol/cbor.js';
import { RangecastError } from '../../src/protocol/errors.js';
import { eventValue } from './event-value.js';

const bytes = (hex) => Uint8Array.from(Buffer.from(hex, 'hex'));
const hex = (value) => Buffer.from(encodeCbor(value)).toString('hex');

const doubling = Array.from({ length: 23 }, (_, i) => `d81c82${`d81d${hex(i)}`.repeat(2)}`).join('');

// The encodings are examples from RFC 8949, mostly from appendix A.
describe('standard CBOR', () => {
  it.each([
    [1000000, '1a000f4240'],
    [1000000000000, '1b000000e8d4a51000'],
    [18446744073709551615n, '1bffffffffffffffff'],
    [18446744073709551616n, 'c249010000000000000000'],
    [-18446744073709551617n, 'c349010000000000000000'],
    [1.1, 'fb3ff199999999999a'],
    ['水', '63e6b0b4'],
    [[1, [2, 3], [4, 5]], '8301820203820405'],
  ])('is written and read for %s', (value, encoding) => {
    expect(hex(value)).toBe(encoding);
    expect(decodeCbor(bytes(encoding))).toEqual(value);
  });

  it.each([
    ['f98000', -0],
    ['fa47c35000', 100000],
    ['3bffffffffffffffff', -18446744073709551616n],
    ['bf61610161629f0203ffff', { a: 1, b: [2, 3] }],
    ['d9d9f7a0', {}],
    ['f90001', 2 ** -24],
    ['f97bff', 65504],
    ['f9c400', -4],
    ['7f657374726561646d696e67ff', 'streaming'],
    ['a201020304', { 1: 2, 3: 4 }],
    ['c074323031332d30332d32315432303a30343a30305a', '2013-03-21T20:04:00Z'],
    ['c11a514b67b0', '2013-03-21T20:04:00.000Z'],
    ['c1fb41d452d9ec200000', '2013-03-21T20:04:00.500Z'],
    ['c48221196ab3', 273.15],
    ['d82076687474703a2f2f7777772e6578616d706c652e636f6d', 'http://www.example.com'],
  ])('is read from %s', (encoding, value) => {
    expect(decodeCbor(bytes(encoding))).toEqual(value);
  });

  it('has no records, tagged dates, undefined or broken UTF-8', () => {
    expect(hex([{ a: 1 }, { a: 2, b: undefined }])).toBe('82b90001616101b90001616102');
    expect(hex(new Date(0))).toBe(hex('1970-01-01T00:00:00.000Z'));
    expect(hex({ '\ud83d': '\ud83d' })).toBe('b9000163efbfbd63efbfbd');
    expect(() => encodeCbor({ a: new Set() })).toThrow('"a" is of type Set');
  });

  it('gives back any event exactly, and leaves it unchanged', () => {
    fc.assert(
      fc.property(eventValue, (value) => {
        const copy = structuredClone(value);
        expect(decodeCbor(encodeCbor(value))).toEqual(copy);
        expect(decodeTrustedCbor(encodeCbor(value))).toEqual(copy);
        expect(value).toEqual(copy);
      }),
      { seed: 1, numRuns: 1000 },
    );
  });

  it('keeps __proto__ as data', () => {
    const encoded = encodeCbor(JSON.parse('{"__proto__":{"t":1700000000000}}'));
    for (const decode of [decodeCbor, decodeTrustedCbor])
      expect(Object.entries(decode(encoded))).toEqual([['__proto__', { t: 1700000000000 }]]);
  });
});

describe('CBOR as cbor-x writes it', () => {
  const leaf = fc.oneof(
    fc.double({ noNaN: true, noDefaultInfinity: true }).map((number) => number + 0),
    fc.maxSafeInteger(),
    fc.string({ unit: 'binary', maxLength: 40 }),
    fc.date({ min: new Date('1700-01-01'), max: new Date('9999-01-01'), noInvalidDate: true }),
    fc.constantFrom(null, true, false),
  );
  const { value: data } = fc.letrec((tie) => ({
    value: fc.oneof(
      { maxDepth: 4 },
      leaf,
      fc.array(tie('value'), { maxLength: 5 }),
      fc.dictionary(
        fc.constantFrom('a', 'b', 'lon', 'größe', '"'),
        fc.option(tie('value'), { nil: undefined }),
        {
          noNullPrototype: true,
        },
      ),
    ),
  }));

  it.each([
    {},
    { useRecords: false },
    { useRecords: false, variableMapSize: true, useSelfDescribedHeader: true },
  ])('is read as its JSON would be, with %j', (options) => {
    const encoder = new Encoder(options);
    const property = fc.property(fc.array(data), (value) => {
      expect(decodeCbor(encoder.encode(value))).toEqual(JSON.parse(JSON.stringify(value)));
    });
    fc.assert(property, { seed: 3, numRuns: 500 });
  });

  it('has sets as arrays, and maps as objects', () => {
    expect(decodeCbor(encode([new Set([1]), new Map([[1, 2]])]))).toEqual([[1], { 1: 2 }]);
  });
});

it('takes text exactly if a strict decoder does', () => {
  const strict = new TextDecoder('utf-8', { fatal: true, ignoreBOM: true });
  const edges = [
    0, 0x22, 0x5c, 0x7f, 0x80, 0x8f, 0x90, 0x9f, 0xa0, 0xbf, 0xc1, 0xc2, 0xe0, 0xed, 0xef, 0xf0, 0xf4, 0xf5,
  ];
  const outcome = (read) => {
    try {
      return read();
    } catch (error) {
      return /not UTF-8|not valid for encoding/.test(error.message) ? undefined : error;
    }
  };
  const property = fc.property(fc.array(fc.constantFrom(...edges), { maxLength: 4 }), (text) => {
    const read = outcome(() => decodeCbor(Uint8Array.of(0x60 + text.length, ...text)));
    return read === outcome(() => strict.decode(Uint8Array.from(text)));
  });
  fc.assert(property, { seed: 4, numRuns: 10_000 });
});

it('reads text that outgrows the shared buffer as it is escaped', () => {
  const value = ['\0é"'.repeat(100_000), 'x'.repeat(300_000)];
  expect(decodeCbor(encodeCbor(value))).toEqual(value);
});

describe('bad CBOR', () => {
  it.each([
    ['nothing', '', 'bad_frame'],
    ['trailing bytes', '0000', 'bad_frame'],
    ['an impossible array', '9affffffff00', 'bad_frame'],
    ['an impossible string', '7b7fffffffffffffff', 'bad_frame'],
    ['a stray break', '81ff', 'bad_frame'],
    ['a key without a value', 'bf6161ff', 'bad_frame'],
    ['an array as a key', 'a18000', 'bad_frame'],
    ['a value that holds itself', 'd81c81d81d00', 'bad_event'],
    ['a reference to no string', 'd9010081d81900', 'bad_frame'],
    ['a record that lacks a value', 'd9dfff8219e000816161', 'bad_frame'],
    ['bytes in chunked text', '7f4161ff', 'bad_frame'],
    ['a byte string', '4401020304', 'bad_event'],
    ['an unknown tag', 'd8ff00', 'bad_event'],
    ['a time that is no number', 'c16161', 'bad_event'],
    ['a time beyond the calendar', 'c11b7fffffffffffffff', 'bad_event'],
    ['references that double and double', `9fd81c80${doubling}ff`, 'too_large'],
    ['a packed reference', 'e0', 'bad_frame'],
    ['a chain of tags', `${'c2'.repeat(100_000)}40`, 'bad_frame'],
    ['a huge bignum', `c2591000${'ff'.repeat(4096)}`, 'too_large'],
    ['deep arrays', `${'81'.repeat(65)}00`, 'too_deep'],
    ['deep open arrays', '9f'.repeat(100_000), 'too_deep'],
  ])('is refused: %s', (_, encoding, code) => {
    expect(() => decodeCbor(bytes(encoding))).toThrow(expect.objectContaining({ code }));
  });

  it('may nest up to the limit', () => {
    expect(decodeCbor(bytes('818100'), 2)).toEqual([[0]]);
  });

  it('only ever gives a coded error, and does not disturb the next frame', () => {
    const edits = fc.array(fc.tuple(fc.nat(), fc.nat(255)), { minLength: 1, maxLength: 4 });
    fc.assert(
      fc.property(eventValue, edits, (value, changes) => {
        const whole = encodeCbor(value);
        const damaged = Uint8Array.from(whole);
        for (const [at, byte] of changes) damaged[at % damaged.length] = byte;
        try {
          decodeCbor(damaged);
        } catch (error) {
          expect(error).toBeInstanceOf(RangecastError);
        }
        expect(decodeCbor(whole)).toEqual(value);
      }),
      { seed: 2, numRuns: 3000 },
    );
  });
});
