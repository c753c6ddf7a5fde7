/**
 * What the journal's messages hold. Each starts with a byte of format version. Numbers are big-endian.
 *
 *   entries   version, then pieces: from f64, to f64, time f64, total u32, offset u32, length u32, bytes
 *   value     as commit 06d38f0 stored each key: version, label length u32, label, bytes
 *   label     JSON: [stream, key], or [stream, key, digest, number of parts] for a value whose bytes are in parts
 *   part      version, bytes: of a file, or of a value
 *   marker    a value with the label MARKER_LABEL, whose bytes are JSON about the journal itself
 */

import { asBuffer } from '../../core/bytes.js';
import type { JournalEntry } from '../../log/journal.js';

const VERSION = 1;
const PIECE_HEAD = 36;
const VALUE_HEAD = 5;
/** Says that values are kept in files, by being a record of a version that earlier brokers refuse. */
export const FORMAT_MARKER = Uint8Array.of(2);

/** Some or all of an entry's bytes. An entry that does not fit in one record goes on in the next. */
export interface Piece extends JournalEntry {
  /** The length of the whole entry, and where in it `bytes` belong. */
  readonly total: number;
  readonly offset: number;
}

export interface PackedRecord {
  readonly data: Uint8Array;
  /** How many entries end in this record, and how much of the next one has then been written. */
  readonly finished: number;
  readonly offset: number;
}

/** Fills one record of at most `room` bytes, starting `offset` bytes into the first entry. */
export function packEntries(entries: readonly JournalEntry[], offset: number, room: number): PackedRecord {
  const pieces: Piece[] = [];
  let size = 1;
  let finished = 0;
  let done = offset;
  while (finished < entries.length && size + PIECE_HEAD < room) {
    const { from, to, time, bytes: whole } = entries[finished];
    const bytes = whole.subarray(done, done + room - size - PIECE_HEAD);
    pieces.push({ from, to, time, bytes, total: whole.length, offset: done });
    size += PIECE_HEAD + bytes.length;
    done += bytes.length;
    if (done < whole.length) break;
    finished++;
    done = 0;
  }
  const data = Buffer.allocUnsafe(size);
  let at = data.writeUInt8(VERSION);
  for (const piece of pieces) {
    for (const number of [piece.from, piece.to, piece.time]) at = data.writeDoubleBE(number, at);
    for (const number of [piece.total, piece.offset, piece.bytes.length]) at = data.writeUInt32BE(number, at);
    data.set(piece.bytes, at);
    at += piece.bytes.length;
  }
  return { data, finished, offset: done };
}

/** At least one piece. */
export function unpackPieces(record: Uint8Array): Piece[] {
  const data = checked(record);
  const pieces: Piece[] = [];
  let at = 1;
  do {
    if (at + PIECE_HEAD > data.length) throw damaged();
    const end = at + PIECE_HEAD + data.readUInt32BE(at + 32);
    if (end > data.length) throw damaged();
    pieces.push({
      from: data.readDoubleBE(at),
      to: data.readDoubleBE(at + 8),
      time: data.readDoubleBE(at + 16),
      total: data.readUInt32BE(at + 24),
      offset: data.readUInt32BE(at + 28),
      bytes: view(data, at + PIECE_HEAD, end),
    });
    at = end;
  } while (at < data.length);
  return pieces;
}

export type ValueLabel = [stream: string, key: string, digest?: string, parts?: number];

function packValue(label: ValueLabel, bytes: Uint8Array): Uint8Array {
  const text = JSON.stringify(label);
  const length = Buffer.byteLength(text);
  const data = Buffer.allocUnsafe(VALUE_HEAD + length + bytes.length);
  data.writeUInt32BE(length, data.writeUInt8(VERSION));
  data.write(text, VALUE_HEAD);
  data.set(bytes, VALUE_HEAD + length);
  return data;
}

export function unpackValue(record: Uint8Array): { label: ValueLabel; bytes: Uint8Array } {
  const data = checked(record);
  try {
    const end = VALUE_HEAD + data.readUInt32BE(1);
    return { label: JSON.parse(data.toString('utf8', VALUE_HEAD, end)), bytes: view(data, end, data.length) };
  } catch {
    throw damaged();
  }
}

/** It names a part that does not exist, so a broker that knows no markers passes over it as a replaced value. */
const MARKER_LABEL: ValueLabel = ['', '', 'marker', 1];

export function packMarker(content: unknown): Uint8Array {
  return packValue(MARKER_LABEL, Buffer.from(JSON.stringify(content)));
}

export function unpackMarker(record: Uint8Array): unknown {
  const { bytes } = unpackValue(record);
  try {
    return JSON.parse(asBuffer(bytes).toString());
  } catch {
    throw damaged();
  }
}

/** Cuts bytes evenly into records of at most `room` bytes, so their number alone says where the cuts fall. */
export function packParts(bytes: Uint8Array, room: number): Uint8Array[] {
  const count = Math.max(1, Math.ceil(bytes.length / (room - 1)));
  const step = Math.ceil(bytes.length / count);
  return Array.from({ length: count }, (_, i) =>
    Buffer.concat([Uint8Array.of(VERSION), bytes.subarray(i * step, (i + 1) * step)]),
  );
}

export function joinParts(records: readonly Uint8Array[]): Uint8Array {
  const whole = Buffer.concat(records.map((record) => checked(record).subarray(1)));
  return view(whole, 0, whole.length);
}

function checked(record: Uint8Array): Buffer {
  if (record.length === 0) throw damaged();
  if (record[0] !== VERSION) {
    throw new Error(
      `the journal holds a record of format version ${record[0]}, and this rangecast reads only version ${VERSION}`,
    );
  }
  return asBuffer(record);
}

function view(data: Buffer, start: number, end: number): Uint8Array {
  return new Uint8Array(data.buffer, data.byteOffset + start, end - start);
}

function damaged(): Error {
  return new Error('the journal holds a damaged record');
}
