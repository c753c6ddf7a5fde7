/** Encodes the items of one call into runs that fit a batch. It throws before anything is queued. */

import { RangecastError } from '../../protocol/errors.js';
import { stringifyJson } from '../../protocol/json.js';
import { type EncodedItems, exceeds } from '../connection/codec.js';
import type { FrameSender } from '../connection/frame-sender.js';

/** Encoding many events in one call is cheaper than one by one. */
const RUN_ITEMS = 128;
/** The most bytes of JSON for one character of JSON or one byte of CBOR: `\u0000`. */
const EXPANSION = 6;

export interface CountedRun {
  run: EncodedItems;
  count: number;
}

export interface ItemEncoder<T> {
  many(link: FrameSender, items: readonly T[]): EncodedItems;
  one(link: FrameSender, item: T): EncodedItems;
  json(item: T): string;
}

export const VALUES: ItemEncoder<unknown> = {
  many: (link, items) => link.codec.items(items),
  one: (link, item) => link.codec.item(item),
  json: (item) => stringifyJson(item),
};

export const JSON_TEXTS: ItemEncoder<string> = {
  many: (link, texts) => link.codec.jsonItems(texts),
  one: (link, text) => link.codec.jsonItems([text]),
  json: (text) => text,
};

export function encodeOne<T>(link: FrameSender, encoder: ItemEncoder<T>, item: T): EncodedItems {
  const run = encoder.one(link, item);
  const { eventBytes } = link.limits;
  if (run.length * EXPANSION > eventBytes && exceeds(encoder.json(item), eventBytes)) {
    throw new RangecastError('too_large', `An event is beyond the limit of ${eventBytes} bytes.`);
  }
  return run;
}

export function encodeRuns<T>(link: FrameSender, encoder: ItemEncoder<T>, items: readonly T[]): CountedRun[] {
  // No event in a run of this size can be too large.
  const safeSize = Math.min(link.batchSize, link.limits.eventBytes / EXPANSION);
  const runs: CountedRun[] = [];
  let step = RUN_ITEMS;
  for (let at = 0; at < items.length; ) {
    const slice = items.slice(at, at + step);
    const run = slice.length === 1 ? encodeOne(link, encoder, slice[0]) : tryMany(link, encoder, slice);
    if (run !== undefined && (slice.length === 1 || run.length <= safeSize)) {
      runs.push({ run, count: slice.length });
      at += slice.length;
    } else step = Math.ceil(slice.length / 4);
  }
  return runs;
}

/** Shorter runs then find the event at fault, and its error names the attribute without an index. */
function tryMany<T>(
  link: FrameSender,
  encoder: ItemEncoder<T>,
  items: readonly T[],
): EncodedItems | undefined {
  try {
    return encoder.many(link, items);
  } catch {
    return undefined;
  }
}
