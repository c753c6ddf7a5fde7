/** Sends one delivery to one client, so that many clients who wait for the same events do not each hold a copy. */

import { type DeliveryBatch, keepDelivery, MESSAGE_BYTES } from '../../consume/delivery.js';
import type { MemoryBudget, SharedMemory } from '../../core/memory-budget.js';
import { extentOf } from '../../log/block-bytes.js';
import type { RecordBatch } from '../../log/record-batch.js';
import type { EventsMessage, Format } from '../../protocol/messages.js';
import { writeCborDelivery } from './cbor-delivery.js';
import type { QueuedOutput } from './frame-queue.js';
import { FrameWriter } from './frame-writer.js';
import { writeJsonDelivery } from './json-delivery.js';
import { writeRowsDelivery } from './rows-delivery.js';
import { LARGE_MESSAGE_BYTES, type SendBuffer } from './send-buffer.js';

/** What a delivery that waits unencoded holds of its own, and more for each hit. */
const KEPT_BYTES = 512;
const HIT_BYTES = 20;
/** What a batch holds beside its bytes, for each event. */
const ROW_BYTES = 48;

/** An `events` message before it is encoded. With a `source` in its head, its events are numbered. */
interface DeliveryMessage {
  readonly format: Format;
  readonly compact: boolean;
  readonly head: Partial<EventsMessage>;
  readonly batch: RecordBatch;
  readonly hits: DeliveryBatch;
  /** Its bytes, once a second client has wanted the very same. */
  encoded?: QueuedOutput;
}

/** For each batch and first row, the last message that had to wait. */
const lastWaiting = new WeakMap<RecordBatch, Map<number, DeliveryMessage>>();
const bufferSizes = new WeakMap<object, SharedMemory>();

export function sendDelivery(
  output: SendBuffer,
  memory: MemoryBudget,
  head: Partial<EventsMessage>,
  batch: RecordBatch,
  hits: DeliveryBatch,
): void {
  const message = { format: output.format, compact: output.compact, head, batch, hits };
  const { crowded } = output;
  if (!crowded && (hits.bytes < LARGE_MESSAGE_BYTES || !output.busy)) {
    output.compose((frame) => write(frame, message));
    return;
  }
  const byRow = lastWaiting.get(batch) ?? new Map<number, DeliveryMessage>();
  const last = byRow.get(hits.rows[hits.from]);
  if (last !== undefined && isSameMessage(last, message)) {
    last.encoded ??= encodeForMany(last);
    output.sendLater(last.encoded);
    return;
  }
  const kept = { ...message, hits: keepDelivery(hits) };
  const content = (frame: FrameWriter): void => write(frame, kept);
  lastWaiting.set(batch, byRow.set(hits.rows[hits.from], kept));
  // A slow client that wants a small part of a batch should not keep the whole alive.
  if (!crowded && hits.bytes < extentOf(batch.events) / 8 && !memory.tight) output.compose(content);
  else
    output.sendLater({
      size: hits.bytes,
      bytes: KEPT_BYTES + HIT_BYTES * kept.hits.to,
      shared: memoryOf(batch),
      content,
    });
}

function write(frame: FrameWriter, { format, compact, head, batch, hits }: DeliveryMessage): void {
  const numbered = head.source !== undefined;
  const json = JSON.stringify(head);
  if (format === 'cbor') writeCborDelivery(frame, json, batch, hits, numbered);
  else if (!(compact && writeRowsDelivery(frame, json, batch, hits)))
    writeJsonDelivery(frame, json, batch, hits, numbered);
}

/** The rest of a head follows from the batch and the rows. */
function isSameMessage(kept: DeliveryMessage, { format, head, hits }: DeliveryMessage): boolean {
  const { rows, ids, to } = kept.hits;
  if (format !== kept.format || head.source !== kept.head.source || head.group !== kept.head.group)
    return false;
  if (hits.to - hits.from !== to) return false;
  for (let hit = 0; hit < to; hit++)
    if (rows[hit] !== hits.rows[hits.from + hit] || ids[hit] !== hits.ids[hits.from + hit]) return false;
  return true;
}

function encodeForMany(message: DeliveryMessage): QueuedOutput {
  const writer = new FrameWriter(message.format);
  write(writer, { ...message, compact: false });
  const bytes = writer.takeTrimmed();
  // One that fills a frame goes to every socket as it is.
  const content = bytes.length >= MESSAGE_BYTES ? bytes : (frame: FrameWriter): void => frame.add(bytes);
  return { size: bytes.length, bytes: 0, shared: { bytes: bytes.buffer.byteLength }, content };
}

/** The buffer that the batch's events lie in. Keys, versions and old values come to a few times as much. */
function memoryOf({ events, keyed }: RecordBatch): SharedMemory {
  const { buffer } = events.bytes;
  const size = bufferSizes.get(buffer) ?? {
    bytes: (keyed ? 3 : 1) * (buffer.byteLength + ROW_BYTES * events.count),
  };
  bufferSizes.set(buffer, size);
  return size;
}
