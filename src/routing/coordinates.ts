/** The numbers that a parent has read from events to prune them go along, so that the child need not parse them again. */

import { asBuffer } from '../core/bytes.js';
import type { Axis } from '../filter/box.js';
import type { EventBlock } from '../match/event-block.js';
import { newFloats } from '../match/slab.js';

/** With fewer events or more axes, the bytes cost more than the parsing. */
const MIN_ROWS = 8;
const MAX_AXES = 4;

/** The axes, and a column of little-endian float64 for each. */
export type PackedCoordinates = [axes: readonly Axis[], columns: Uint8Array];

/** Of these rows, or of all. */
export function packCoordinates(block: EventBlock, rows?: readonly number[]): PackedCoordinates | undefined {
  const axes = block.knownAxes;
  const count = rows?.length ?? block.count;
  if (count < MIN_ROWS || axes.length === 0 || axes.length > MAX_AXES) return undefined;
  const values = newFloats(axes.length * count);
  let at = 0;
  for (const column of block.numbers(axes))
    for (let i = 0; i < count; i++) values[at++] = column[rows === undefined ? i : rows[i]];
  return [axes.map(({ attribute, kind }) => ({ attribute, kind })), asBuffer(values)];
}

export function adoptCoordinates(block: EventBlock, [axes, bytes]: PackedCoordinates): void {
  const { count } = block;
  const valid =
    axes.length <= MAX_AXES &&
    axes.every(
      ({ attribute, kind }) => typeof attribute === 'string' && (kind === 'number' || kind === 'time'),
    ) &&
    bytes instanceof Uint8Array &&
    bytes.length === 8 * axes.length * count;
  if (!valid) throw new Error('malformed coordinates');
  // A byte string in a frame need not be aligned.
  const values = newFloats(axes.length * count);
  asBuffer(values).set(bytes);
  block.adopt(
    axes,
    axes.map((_, i) => values.subarray(i * count, (i + 1) * count)),
  );
}
