/** As `json-delivery.ts`, in CBOR. */

import type { DeliveryBatch } from '../../consume/delivery.js';
import { viewOf } from '../../core/bytes.js';
import { offsetOf, type RecordBatch } from '../../log/record-batch.js';
import type { EventBlock } from '../../match/event-block.js';
import type { FrameWriter } from './frame-writer.js';
import { CborWriter, HEAD_ROOM, jsonToCbor, writeHead } from './json-to-cbor.js';

const UNSIGNED = 0x00;
const TEXT = 0x60;
const ARRAY = 0x80;
const NAMES_ROOM = 64;
const KEPT_BYTES = 1024 * 1024;

/** The CBOR of the rows that have been asked for, of the latest block. A block goes to all its clients in a row. */
class TranscodedRows {
  writer = new CborWriter(0);
  /** Each row's start and end in the writer. An end of 0 means not yet. */
  spans = new Uint32Array(0);
  private block: EventBlock | undefined;

  select(block: EventBlock): void {
    if (block === this.block) return;
    this.block = block;
    if (this.writer.bytes.length > KEPT_BYTES) this.writer = new CborWriter(0);
    this.writer.length = 0;
    if (this.spans.length < 2 * block.count) this.spans = new Uint32Array(2 * block.count);
    else this.spans.fill(0, 0, 2 * block.count);
  }

  /** Transcodes a row of the selected block, unless that has been done, and returns its size. */
  add({ bytes, spans: source }: EventBlock, row: number): number {
    const { spans, writer } = this;
    if (spans[2 * row + 1] === 0) {
      spans[2 * row] = writer.length;
      writer.json(bytes, source[2 * row], source[2 * row + 1]);
      spans[2 * row + 1] = writer.length;
    }
    return spans[2 * row + 1] - spans[2 * row];
  }
}

const transcoded = new TranscodedRows();
const heads = new CborWriter(0);

/** `head` is a JSON object of at most 20 members. The message has `events`, `subs` and, if `numbered`, `at` added. */
export function writeCborDelivery(
  frame: FrameWriter,
  head: string,
  batch: RecordBatch,
  { rows, ids, from, to }: DeliveryBatch,
  numbered: boolean,
): void {
  heads.length = 0;
  heads.json(Buffer.from(head));
  transcoded.select(batch.events);
  let room = heads.length + NAMES_ROOM;
  let count = 0;
  for (let hit = from, last = -1; hit < to; hit++) {
    const id = ids[hit];
    room += HEAD_ROOM + (typeof id === 'string' ? 3 * id.length : 0);
    if (rows[hit] === last) continue;
    last = rows[hit];
    room += transcoded.add(batch.events, last) + 2 * HEAD_ROOM;
    count++;
  }

  const start = frame.begin(room);
  const out = frame.bytes;
  const view = viewOf(out);
  const { spans } = transcoded;
  const source = transcoded.writer.view;
  let o = copyWords(heads.view, 0, heads.length, view, start);
  out[start] += numbered ? 3 : 2;
  o = writeHead(view, writeText(out, view, o, 'events'), ARRAY, count);
  for (let hit = from, last = -1; hit < to; hit++) {
    if (rows[hit] === last) continue;
    last = rows[hit];
    o = copyWords(source, spans[2 * last], spans[2 * last + 1], view, o);
  }
  o = writeHead(view, writeText(out, view, o, 'subs'), ARRAY, count);
  for (let hit = from; hit < to; ) {
    let end = hit + 1;
    while (end < to && rows[end] === rows[hit]) end++;
    for (o = writeHead(view, o, ARRAY, end - hit); hit < end; hit++) {
      const id = ids[hit];
      if (typeof id === 'string') o = writeText(out, view, o, id);
      else if (Number.isInteger(id) && id >= 0) o = writeHead(view, o, UNSIGNED, id);
      else o += jsonToCbor(Buffer.from(String(id))).copy(out, o);
    }
  }
  if (numbered) {
    o = writeHead(view, writeText(out, view, o, 'at'), ARRAY, count);
    for (let hit = from, last = -1; hit < to; hit++) {
      if (rows[hit] === last) continue;
      last = rows[hit];
      o = writeHead(view, o, UNSIGNED, offsetOf(batch, last));
    }
  }
  frame.length = o;
}

/** Not by floats as in `copyBytes`, since eight bytes of CBOR can be a NaN, whose bits need not survive. */
function copyWords(from: DataView, start: number, end: number, to: DataView, at: number): number {
  const shift = at - start;
  let i = start;
  for (; i + 4 <= end; i += 4) to.setInt32(i + shift, from.getInt32(i, true), true);
  for (; i < end; i++) to.setUint8(i + shift, from.getUint8(i));
  return end + shift;
}

/** ASCII directly, anything else through Node. */
function writeText(out: Buffer, view: DataView, at: number, text: string): number {
  let start = writeHead(view, at, TEXT, text.length);
  let i = 0;
  for (; i < text.length && text.charCodeAt(i) < 0x80; i++) out[start + i] = text.charCodeAt(i);
  if (i === text.length) return start + i;
  start = writeHead(view, at, TEXT, Buffer.byteLength(text));
  return start + out.write(text, start);
}
