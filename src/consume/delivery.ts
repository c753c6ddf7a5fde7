import type { Id } from '../protocol/messages.js';

/** An escape is the most that one character of an id can take in JSON. */
const BYTES_PER_CHARACTER = 6;
const NUMBER_BYTES = 26;

/**
 * One message's share of a run: the hits from `from` to `to`. Hit `h` says that the event in `rows[h]` matched
 * the subscription `ids[h]`. Rows ascend, and repeat where an event matched several.
 */
export interface DeliveryBatch {
  readonly rows: Uint32Array;
  readonly ids: readonly Id[];
  readonly from: number;
  readonly to: number;
  /** How many events it has. */
  readonly count: number;
  /** Their size, and the most that the ids can take. */
  readonly bytes: number;
}

/** The longest parcel from `from` on that is about `maxBytes` or less, and ends with an event's last hit. */
export function cutDelivery(
  { rows, ids }: Pick<DeliveryBatch, 'rows' | 'ids'>,
  from: number,
  end: number,
  spans: Uint32Array,
  maxBytes: number,
): DeliveryBatch {
  let to = from;
  let count = 0;
  let bytes = 0;
  for (let last = -1; to < end; to++) {
    if (rows[to] !== last) {
      if (bytes > maxBytes) break;
      last = rows[to];
      count++;
      bytes += spans[2 * last + 1] - spans[2 * last];
    }
    const id = ids[to];
    bytes += typeof id === 'string' ? id.length * BYTES_PER_CHARACTER + 3 : NUMBER_BYTES;
  }
  return { rows, ids, from, to, count, bytes };
}

/** Each event's row, once. */
export function rowsOf({ rows, from, to }: DeliveryBatch): number[] {
  const distinct: number[] = [];
  for (let hit = from; hit < to; hit++)
    if (hit === from || rows[hit] !== rows[hit - 1]) distinct.push(rows[hit]);
  return distinct;
}
