/** Encodes the items of one call into chunks that fit a batch. It throws before anything is queued. */

import { RangecastError } from '../../protocol/errors.js';
import { stringifyJson } from '../../protocol/json.js';
import { type EncodedItems, exceeds } from '../connection/codec.js';
import type { FrameSender } from '../connection/frame-sender.js';

/** Encoding many events in one call is cheaper than one by one. */
const CHUNK_ITEMS = 128;
/** The most bytes of JSON for one character of JSON or one byte of CBOR: `\u0000`. */
const EXPANSION = 6;

export interface CountedChunk {
  chunk: EncodedItems;
  count: number;
}

export interface ItemEncoder<T> {
  many(sender: FrameSender, items: readonly T[]): EncodedItems;
  one(sender: FrameSender, item: T): EncodedItems;
  json(item: T): string;
}

export const VALUES: ItemEncoder<unknown> = {
  many: (sender, items) => sender.codec.items(items),
  one: (sender, item) => sender.codec.item(item),
  json: (item) => stringifyJson(item),
};

export const JSON_TEXTS: ItemEncoder<string> = {
  many: (sender, texts) => sender.codec.jsonItems(texts),
  one: (sender, text) => sender.codec.jsonItems([text]),
  json: (text) => text,
};

export function encodeOne<T>(sender: FrameSender, encoder: ItemEncoder<T>, item: T): EncodedItems {
  const chunk = encoder.one(sender, item);
  const { eventBytes } = sender.limits;
  if (chunk.length * EXPANSION > eventBytes && exceeds(encoder.json(item), eventBytes)) {
    throw new RangecastError('too_large', `An event is beyond the limit of ${eventBytes} bytes.`);
  }
  return chunk;
}

export function encodeChunks<T>(
  sender: FrameSender,
  encoder: ItemEncoder<T>,
  items: readonly T[],
): CountedChunk[] {
  // No event in a chunk of this size can be too large.
  const safeSize = Math.min(sender.batchSize, sender.limits.eventBytes / EXPANSION);
  const chunks: CountedChunk[] = [];
  let step = CHUNK_ITEMS;
  for (let at = 0; at < items.length; ) {
    const slice = items.slice(at, at + step);
    const chunk = slice.length === 1 ? encodeOne(sender, encoder, slice[0]) : tryMany(sender, encoder, slice);
    if (chunk !== undefined && (slice.length === 1 || chunk.length <= safeSize)) {
      chunks.push({ chunk, count: slice.length });
      at += slice.length;
    } else step = Math.ceil(slice.length / 4);
  }
  return chunks;
}

/** Undefined on failure. Shorter chunks then find the event at fault, so that the error is about it alone. */
function tryMany<T>(
  sender: FrameSender,
  encoder: ItemEncoder<T>,
  items: readonly T[],
): EncodedItems | undefined {
  try {
    return encoder.many(sender, items);
  } catch {
    return undefined;
  }
}
