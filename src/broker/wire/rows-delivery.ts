/** Writes an `events` message in the compact form of `protocol/rows.ts`. */

import type { DeliveryBatch } from '../../consume/delivery.js';
import { viewOf } from '../../core/bytes.js';
import { offsetOf, type RecordBatch } from '../../log/record-batch.js';
import { skipValue } from '../../match/json-syntax.js';
import { ROWS_START } from '../../protocol/rows.js';
import { EventRows } from './event-rows.js';
import type { FrameWriter } from './frame-writer.js';

const COMMA = 0x2c;
const CLOSE_BRACKET = 0x5d;
const CLOSE_BRACE = 0x7d;
/** With fewer events, the layout costs more than the rows save. */
const MIN_EVENTS = 8;
const FRAMING_BYTES = 32;

/** `head` is a JSON object. Returns false, having written nothing, if the events or the ids do not suit rows. */
export function writeRowsDelivery(
  frame: FrameWriter,
  head: string,
  batch: RecordBatch,
  delivery: DeliveryBatch,
): boolean {
  const { rows, ids, from, to, count } = delivery;
  if (count < MIN_EVENTS) return false;
  const table = EventRows.of(batch.events, rows[from]);
  for (let hit = from; hit < to; hit++)
    if ((ids[hit] as number) >>> 0 !== ids[hit] || !table.read(rows[hit])) return false;
  const { isNumber, numberCount, values } = table;
  const width = isNumber.length;
  const text = `${head.slice(0, -1)},"rows":${table.layout}`;
  const rowBytes = 8 * count * (1 + numberCount) + 4 * (to - from);
  let at = frame.begin(
    3 * text.length + (numberCount < width ? delivery.bytes : 0) + rowBytes + FRAMING_BYTES,
  );
  const out = frame.bytes;
  const view = viewOf(out);
  at += out.write(text, at);
  if (numberCount < width) at = writeCells(out, at, batch.events.bytes, table, delivery);
  out[at++] = CLOSE_BRACKET;
  out[at++] = CLOSE_BRACE;
  out[at++] = CLOSE_BRACE;
  out[at++] = ROWS_START;
  view.setUint32(at, rowBytes, true);
  at += 4;
  for (let hit = from; hit < to; ) {
    const row = rows[hit];
    const start = at;
    view.setUint32(at, offsetOf(batch, row), true);
    for (at += 8; hit < to && rows[hit] === row; at += 4) view.setUint32(at, ids[hit++] as number, true);
    view.setUint32(start + 4, (at - start - 8) >> 2, true);
    for (let i = 0; i < width; i++) {
      if (!isNumber[i]) continue;
      view.setFloat64(at, values[row * width + i], true);
      at += 8;
    }
  }
  frame.length = at;
  frame.hasRows = true;
  return true;
}

/** The values that are not numbers, as they were published, with commas between them. */
function writeCells(
  out: Buffer,
  start: number,
  bytes: Buffer,
  { isNumber, values }: EventRows,
  { rows, from, to }: DeliveryBatch,
): number {
  let at = start;
  for (let hit = from; hit < to; hit++) {
    if (hit > from && rows[hit] === rows[hit - 1]) continue;
    for (let i = 0; i < isNumber.length; i++) {
      if (isNumber[i]) continue;
      const first = values[rows[hit] * isNumber.length + i] | 0;
      for (let byte = first, end = skipValue(bytes, first); byte < end; byte++) out[at++] = bytes[byte];
      out[at++] = COMMA;
    }
  }
  return at - 1;
}
