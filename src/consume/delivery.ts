/** The seam between reading a stream and writing to a client. Nothing in this folder knows a connection. */

import { makeBatch, offsetOf, type RecordBatch } from '../log/record-batch.js';
import { EventBlock } from '../match/event-block.js';
import type { Projection } from '../match/projection.js';
import type { GapReason, Id } from '../protocol/messages.js';

/**
 * Messages and frames are cut at about this size. A client then reads while the broker goes on, and a frame's
 * text stays under 128 KiB, past which V8 and malloc fetch fresh pages for each one.
 */
export const MESSAGE_BYTES = 48 * 1024;

/** An escape is the most that one character of an id can take in JSON. */
const BYTES_PER_CHARACTER = 6;
const NUMBER_BYTES = 26;

/**
 * One message's part of a record batch: the hits from `from` to `to`. Hit `h` says that the event in `rows[h]` matched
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

/** Where the events of some subscriptions go. Its methods do not throw. */
export interface DeliveryTarget {
  /** Scratch space of the index that is sorting a batch's hits: a count, then a place among them. */
  hits: number;
  /** Its client gets event ids, and so can tell by itself when one publisher's events are out of order. */
  readonly numbered: boolean;
  deliver(source: string, batch: RecordBatch, delivery: DeliveryBatch): void;
  gap(ids: readonly Id[], reason: GapReason): void;
}

/** How much waits for one client, for work that must go at the client's pace. */
export interface Backlog {
  readonly pending: number;
  /** Memory that such work holds until the client has read on. */
  reserved: number;
  /** Runs a task once, when `pending` may have fallen. */
  whenDrained(task: () => void): void;
}

/** The longest delivery from `from` on that is about `MESSAGE_BYTES` or less, and ends with an event's last hit. */
export function cutDelivery(
  { rows, ids }: Pick<DeliveryBatch, 'rows' | 'ids'>,
  from: number,
  end: number,
  spans: Uint32Array,
): DeliveryBatch {
  let to = from;
  let count = 0;
  let bytes = 0;
  for (let last = -1; to < end; to++) {
    if (rows[to] !== last) {
      if (bytes > MESSAGE_BYTES) break;
      last = rows[to];
      count++;
      bytes += spans[2 * last + 1] - spans[2 * last];
    }
    const id = ids[to];
    bytes += typeof id === 'string' ? id.length * BYTES_PER_CHARACTER + 3 : NUMBER_BYTES;
  }
  return { rows, ids, from, to, count, bytes };
}

/** A copy that stays valid after the next delivery. */
export function keepDelivery({ rows, ids, from, to, count, bytes }: DeliveryBatch): DeliveryBatch {
  return { rows: rows.slice(from, to), ids: ids.slice(from, to), from: 0, to: to - from, count, bytes };
}

/** The same hits in a batch of their own, whose events are cut down to some attributes. */
export function projectDelivery(
  projection: Projection,
  batch: RecordBatch,
  delivery: DeliveryBatch,
): [RecordBatch, DeliveryBatch] {
  const picked = rowsOf(delivery);
  const events = EventBlock.fromTexts(picked.map((row) => projection.row(batch.events, row)));
  const at = Uint32Array.from(picked, (row) => offsetOf(batch, row));
  const hits = keepDelivery(delivery);
  for (let hit = 0, row = 0; hit < hits.to; hit++) {
    if (hits.rows[hit] !== picked[row]) row++;
    hits.rows[hit] = row;
  }
  const saved =
    picked.reduce((sum, row) => sum + batch.events.spans[2 * row + 1] - batch.events.spans[2 * row], 0) -
    events.bytes.length;
  return [
    makeBatch({ ...batch, events, keyed: undefined }, batch.time, batch.base, at),
    { ...hits, bytes: hits.bytes - saved },
  ];
}

/** Each event's row, once. */
export function rowsOf({ rows, from, to }: DeliveryBatch): number[] {
  const distinct: number[] = [];
  for (let hit = from; hit < to; hit++)
    if (hit === from || rows[hit] !== rows[hit - 1]) distinct.push(rows[hit]);
  return distinct;
}
