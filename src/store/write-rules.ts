/** `order` and `merge`: what a write comes to, given the values that it meets. */

import { readAttribute } from '../filter/attribute.js';
import { parseInstant } from '../filter/time.js';
import { EventBlock } from '../match/event-block.js';
import { mergePatch } from '../match/merge-patch.js';
import { RangecastError } from '../protocol/errors.js';
import { parseJson, stringifyJson } from '../protocol/json.js';
import type { Store } from './store.js';
import type { Write } from './write.js';
import { classify } from './writers.js';

/** A write with its patches applied, and with a mark on each event that is older than its key's value. */
export interface ResolvedWrite extends Write {
  readonly late?: readonly boolean[];
}

/** The time in an event's attribute: a number, or an ISO 8601 time in milliseconds. NaN if it is neither. */
export function timeOf(text: string, attribute: string): number | undefined {
  const time = readAttribute(JSON.parse(text), attribute) ?? undefined;
  if (time === undefined || typeof time === 'number') return time;
  return typeof time === 'string' ? parseInstant(time) : Number.NaN;
}

/** That time as JSON, with every digit. */
export function timeTextOf(text: string, attribute: string): string | undefined {
  const time = readAttribute(parseJson(text), attribute) ?? undefined;
  return time === undefined ? undefined : stringifyJson(time);
}

/** Goes through the writes in order, and changes nothing. @throws RangecastError if a merged value is too large. */
export function resolveWrites(
  writes: readonly Write[],
  store: Store,
  maxBytes: number,
): readonly ResolvedWrite[] {
  if (writes.every(({ order, merge }) => order === undefined && !merge)) return writes;
  /** What the earlier of these writes have left of each key. They are all of one stream. */
  const left = new Map<string, string | undefined>();
  return writes.map((write) => {
    const { stream, keys, numbers, events, publisher, order, merge } = write;
    const items = store.tables.get(stream)?.items;
    const late = keys.map(() => false);
    const texts = keys.map((key, row) => {
      const item = items?.get(key);
      const current = left.has(key) ? left.get(key) : item?.text;
      const given = events?.text(row);
      const text = merge && given !== undefined ? mergePatch(current, given) : given;
      if (item !== undefined && classify(item, publisher, numbers[row]) !== 'new') return text;
      if (merge && Buffer.byteLength(text ?? '') > maxBytes) {
        const cause = `The value of key ${JSON.stringify(key)} would have more than ${maxBytes} bytes once merged (the limit eventBytes).`;
        throw new RangecastError('too_large', cause);
      }
      if (order !== undefined && given !== undefined && current !== undefined)
        late[row] = (timeOf(given, order) ?? Number.NaN) < (timeOf(current, order) ?? Number.NaN);
      if (!late[row]) left.set(key, text);
      return text;
    });
    return {
      ...write,
      events: merge && events ? EventBlock.fromTexts(texts as string[]) : events,
      late: late.includes(true) ? late : undefined,
    };
  });
}
