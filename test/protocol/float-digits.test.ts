import { expect, it } from 'vitest';
import { seededRandom } from '../../src/load/workload.js';
import { FLOAT_ROOM, writeFloat } from '../../src/protocol/float-digits.js';

const float = new DataView(new ArrayBuffer(8));
const out = Buffer.alloc(FLOAT_ROOM);
const view = new DataView(out.buffer, out.byteOffset, out.length);

function spell(value: number) {
  float.setFloat64(0, value);
  const end = writeFloat(float, 0, view, 0);
  return end < 0 ? undefined : out.toString('latin1', 0, end);
}

const misspelt = (values: number[]) => values.filter((value) => (spell(value) ?? `${value}`) !== `${value}`);

it('spells random floats of every size and length as String does, and leaves few to it', () => {
  const random = seededRandom(1);
  const values = Array.from({ length: 100_000 }, (_, i) => {
    const value = (i % 2 ? -1 : 1) * 10 ** (20 * random() - 5);
    return [value, Math.fround(value), Number(value.toPrecision(1 + (i % 16)))];
  }).flat();
  expect(misspelt(values)).toEqual([]);
  const degrees = Array.from({ length: 10_000 }, () => 360 * random() - 180);
  expect(degrees.filter((value) => spell(value) === undefined).length).toBeLessThan(10);
});

it('does so around each power of two and of ten', () => {
  const powers = Array.from({ length: 80 }, (_, i) => [2 ** (i - 22), Number(`1e${i - 22}`)]).flat();
  const around = powers.flatMap((power) =>
    [-3n, -2n, -1n, 0n, 1n, 2n, 3n].map((step) => {
      float.setFloat64(0, power);
      float.setBigUint64(0, float.getBigUint64(0) + step);
      return float.getFloat64(0);
    }),
  );
  expect(misspelt(around)).toEqual([]);
});
