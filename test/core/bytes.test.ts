import fc from 'fast-check';
import { expect, it } from 'vitest';
import { asBuffer, ByteBuffer, grown } from '../../src/core/bytes.js';

it('keeps all that was appended while the buffer grows', () => {
  fc.assert(
    fc.property(fc.array(fc.uint8Array({ maxLength: 40 })), (parts) => {
      const buffer = new ByteBuffer(4);
      for (const part of parts) buffer.append(part);
      expect(buffer.bytes.subarray(0, buffer.length)).toEqual(Buffer.concat(parts));
    }),
    { seed: 1 },
  );
});

it('views part of an array as a Buffer without copying', () => {
  const bytes = Uint8Array.of(1, 2, 3, 4);
  asBuffer(bytes.subarray(1, 3)).fill(9);
  expect([...bytes]).toEqual([1, 9, 9, 4]);
});

it('grows an array into one of the same type', () => {
  expect(grown(Float64Array.of(0.5), 3)).toEqual(Float64Array.of(0.5, 0, 0));
});
