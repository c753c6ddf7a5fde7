/**
 * Small typed arrays cut from shared buffers. Allocating a buffer for each would cost more than
 * reading a small block of events. As with Node's `Buffer` pool, a live array keeps its whole slab.
 */

const SLAB_BYTES = 16 * 1024;
/** V8 keeps arrays up to this size on its own heap, which is quicker still. */
const ON_HEAP_BYTES = 64;
let slab = new ArrayBuffer(SLAB_BYTES);
let used = 0;

export function newFloats(length: number): Float64Array {
  const offset = reserve(8 * length);
  return offset < 0 ? new Float64Array(length) : new Float64Array(slab, offset, length);
}

export function newSpans(rows: number): Uint32Array {
  const offset = reserve(8 * rows);
  return offset < 0 ? new Uint32Array(2 * rows) : new Uint32Array(slab, offset, 2 * rows);
}

/** An offset into the slab, or -1 if this size is better allocated alone. */
function reserve(bytes: number): number {
  if (bytes <= ON_HEAP_BYTES || bytes > SLAB_BYTES / 4) return -1;
  if (used + bytes > SLAB_BYTES) {
    slab = new ArrayBuffer(SLAB_BYTES);
    used = 0;
  }
  used += bytes;
  return used - bytes;
}
