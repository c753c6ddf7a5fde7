import type { Axis } from '../../filter/box.js';
import { EventBlock } from '../../match/event-block.js';
import { type ScannedMessage, scanFrame } from '../../match/frame-scan.js';
import { decodeCbor } from '../../protocol/cbor.js';
import { RangecastError } from '../../protocol/errors.js';
import { stringifyJson } from '../../protocol/json.js';
import type { Limits } from '../../protocol/limits.js';
import type { Format } from '../../protocol/messages.js';
import { isRecord } from '../../protocol/values.js';

/** Reads a client's frame. Whatever its format, events come out as JSON bytes, which is how brokers hold them. */
export function readFrame(
  bytes: Buffer,
  binary: boolean,
  format: Format,
  limits: Limits,
  wanted: (stream: string) => readonly Axis[],
): ScannedMessage[] {
  if (binary !== (format === 'cbor')) {
    const hint = binary
      ? 'A binary frame needs the subprotocol rangecast.cbor. Without it, send JSON text.'
      : 'With the subprotocol rangecast.cbor, frames are binary CBOR, not text.';
    throw new RangecastError('bad_frame', hint);
  }
  if (!binary) return scanFrame(bytes, limits, wanted);
  // One level more for the array that may hold the messages.
  const value = decodeCbor(bytes, limits.nesting + 1);
  return (Array.isArray(value) ? value : [value]).map((message) => fromCbor(message, limits));
}

function fromCbor(fields: unknown, limits: Limits): ScannedMessage {
  if (!isRecord(fields))
    return { fields: {}, error: new RangecastError('bad_message', 'A message must be a map.') };
  const { events } = fields;
  if (!Array.isArray(events)) return { fields };
  try {
    const block = EventBlock.fromTexts(events.map((event, i) => textOf(event, i, limits)));
    for (let i = 0; i < block.count; i++) {
      const size = block.spans[i * 2 + 1] - block.spans[i * 2];
      if (size <= limits.eventBytes) continue;
      throw new RangecastError(
        'too_large',
        `Event ${i} is ${size} bytes as JSON. The limit is ${limits.eventBytes}.`,
      );
    }
    return { fields, events: block };
  } catch (error) {
    if (!(error instanceof RangecastError)) throw error;
    return { fields, error };
  }
}

function textOf(event: unknown, index: number, limits: Limits): string {
  if (!isRecord(event)) throw new RangecastError('bad_event', `Event ${index} is not a map.`);
  // The message and its list of events take two levels.
  return stringifyJson(event, limits.nesting - 2);
}
