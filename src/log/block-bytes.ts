/** Packing, cutting and copying blocks of events, without parsing any event. */

import { asBuffer, viewOf } from '../core/bytes.js';
import { EventBlock } from '../match/event-block.js';

/** An event block as two byte strings: the events, and a little-endian start and end for each. */
export type PackedBlock = [bytes: Uint8Array, spans: Uint8Array];

/** Copies, since a byte string in a frame need not be aligned. */
export function uint32sOf(bytes: Uint8Array): Uint32Array {
  if (!(bytes instanceof Uint8Array) || bytes.length % 4 !== 0) throw new Error('malformed list of offsets');
  const numbers = new Uint32Array(bytes.length / 4);
  new Uint8Array(numbers.buffer).set(bytes);
  return numbers;
}

/** The block's spans must ascend, as they do in a frame. What lies between them is kept. */
export function packBlock({ bytes, spans, count }: EventBlock): PackedBlock {
  const start = count === 0 ? 0 : spans[0];
  const shifted = Buffer.allocUnsafe(count * 8);
  const view = viewOf(shifted);
  for (let i = 0; i < count * 2; i++) view.setUint32(i * 4, spans[i] - start, true);
  return [bytes.subarray(start, count === 0 ? 0 : spans[count * 2 - 1]), shifted];
}

export function unpackBlock([bytes, packedSpans]: PackedBlock): EventBlock {
  const spans = uint32sOf(packedSpans);
  let previous = 0;
  for (let i = 0; i < spans.length; i++) {
    if (spans[i] < previous) throw new Error('event spans out of order');
    previous = spans[i];
  }
  if (spans.length % 2 !== 0 || !(previous <= bytes.length)) throw new Error('event spans out of range');
  return new EventBlock(asBuffer(bytes), spans);
}

/** A block of its own with just these rows, which must ascend. */
export function pickRows({ bytes, spans }: EventBlock, rows: readonly number[]): EventBlock {
  let size = 0;
  for (const row of rows) size += spans[row * 2 + 1] - spans[row * 2];
  const picked = Buffer.allocUnsafe(size);
  const pickedSpans = new Uint32Array(rows.length * 2);
  const from = viewOf(bytes);
  const to = viewOf(picked);
  let at = 0;
  for (let i = 0; i < rows.length; i++) {
    pickedSpans[i * 2] = at;
    at = copyBytes(from, spans[rows[i] * 2], spans[rows[i] * 2 + 1], to, at);
    pickedSpans[i * 2 + 1] = at;
  }
  return new EventBlock(picked, pickedSpans);
}

/**
 * Copies one event and returns the position after it. For a hundred bytes, word moves that the compiler
 * inlines take a fraction of the time of a call to `Buffer.copy`. Eight bytes of UTF-8 are never a NaN,
 * which would need 0xFF, or 0x7F after the first byte of a long character, so a float keeps every bit.
 */
export function copyBytes(from: DataView, start: number, end: number, to: DataView, at: number): number {
  const shift = at - start;
  if (end - start < 16) {
    for (let i = start; i < end; i++) to.setUint8(i + shift, from.getUint8(i));
    return end + shift;
  }
  // The last step overlaps the one before, so that no odd bytes are left.
  for (let i = start, last = end - 16; ; i += 16) {
    if (i > last) i = last;
    to.setFloat64(i + shift, from.getFloat64(i, true), true);
    to.setFloat64(i + shift + 8, from.getFloat64(i + 8, true), true);
    if (i === last) return end + shift;
  }
}

/** The bytes from the start of the block's first event to the end of its last. */
export function extentOf({ spans, count }: EventBlock): number {
  return count === 0 ? 0 : spans[count * 2 - 1] - spans[0];
}

/** Cuts a block into blocks of about `maxBytes` that share its memory. */
export function splitBlock(block: EventBlock, maxBytes: number): EventBlock[] {
  if (extentOf(block) <= maxBytes) return [block];
  const { bytes, spans, count } = block;
  const parts: EventBlock[] = [];
  for (let first = 0, row = 1; row <= count; row++) {
    if (row < count && spans[row * 2 + 1] - spans[first * 2] <= maxBytes) continue;
    parts.push(new EventBlock(bytes, spans.subarray(first * 2, row * 2)));
    first = row;
  }
  return parts;
}
