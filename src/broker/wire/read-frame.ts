import type { Axis } from '../../filter/box.js';
import { type ScannedMessage, scanFrame } from '../../match/frame-scan.js';
import { cborToJson } from '../../protocol/cbor-to-json.js';
import { RangecastError } from '../../protocol/errors.js';
import type { Limits } from '../../protocol/limits.js';
import type { Format } from '../../protocol/messages.js';
import { MAX_DEPTH } from '../../protocol/values.js';
import { FlawedMessages } from './flawed-messages.js';
import { replaceNonFinite } from './non-finite.js';

/** Reads a client's frame. Whatever its format, events come out as JSON bytes, which is how brokers hold them. */
export function readFrame(
  bytes: Buffer,
  binary: boolean,
  format: Format,
  limits: Limits,
  axesOf: (stream: string) => readonly Axis[],
): ScannedMessage[] {
  if (binary !== (format === 'cbor')) {
    const hint = binary
      ? 'A binary frame needs the subprotocol rangecast.cbor. Without it, send JSON text.'
      : 'With the subprotocol rangecast.cbor, frames are binary CBOR, not text.';
    throw new RangecastError('bad_frame', hint);
  }
  if (!binary) {
    try {
      return scanFrame(bytes, limits, axesOf);
    } catch (error) {
      if (!bytes.includes('NaN') && !bytes.includes('Infinity')) throw error;
    }
  }
  const flawed = new FlawedMessages(format);
  // Up to this depth it is the scan that refuses, which knows the message's id.
  const levels = Math.max(MAX_DEPTH, limits.nesting + 1);
  const json = binary
    ? Buffer.from(cborToJson(bytes, levels, flawed.substitute))
    : replaceNonFinite(bytes, flawed.substitute);
  return flawed.refuse(scanFrame(json, limits, axesOf));
}
