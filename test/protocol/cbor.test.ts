import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { decodeCbor, encodeCbor } from '../../src/protocol/cbor.js';
import { RangecastError } from '../../src/protocol/errors.js';
import { eventValue } from './event-value.js';

const bytes = (hex) => Uint8Array.from(Buffer.from(hex, 'hex'));
const hex = (value) => Buffer.from(encodeCbor(value)).toString('hex');

// The encodings are examples from RFC 8949, appendix A.
describe('standard CBOR', () => {
  it.each([
    [1000000, '1a000f4240'],
    [1000000000000, '1b000000e8d4a51000'],
    [18446744073709551615n, '1bffffffffffffffff'],
    [18446744073709551616n, 'c249010000000000000000'],
    [-18446744073709551617n, 'c349010000000000000000'],
    [1.1, 'fb3ff199999999999a'],
    ['水', '63e6b0b4'],
    [Uint8Array.of(1, 2, 3, 4), '4401020304'],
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
        expect(value).toEqual(copy);
      }),
      { seed: 1, numRuns: 1000 },
    );
  });

  it('keeps __proto__ as data', () => {
    const value = decodeCbor(encodeCbor(JSON.parse('{"__proto__":{"t":1700000000000}}')));
    expect(Object.entries(value)).toEqual([['__proto__', { t: 1700000000000 }]]);
  });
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
    ['shared values', '82d81c80d81d00', 'bad_frame'],
    ['a record', 'd9dfff8319e00081616101', 'bad_frame'],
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
