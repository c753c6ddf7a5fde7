import type { JournalEntry } from './journal.js';

const FIRST_CHUNK_BYTES = 4096;
const CHUNK_BYTES = 1024 * 1024;

/** Entries side by side in one buffer, so that a long log is a few objects to the collector. */
interface Chunk {
  readonly buffer: Buffer;
  /** The sequence number before the first entry. */
  readonly from: number;
  /** For each entry: where its bytes end, its last sequence number, and its time of day. */
  readonly ends: number[];
  readonly tos: number[];
  readonly times: number[];
  /** The elapsed time at which the last entry was added. */
  filledAt: number;
}

/** The last full-sized buffer that any log dropped. Fresh pages cost more than all else that a log does. */
let spare: Buffer | undefined;

function newBuffer(size: number, entryBytes: number): Buffer {
  if (size < CHUNK_BYTES || entryBytes > CHUNK_BYTES / 8)
    return Buffer.allocUnsafeSlow(Math.max(1, Math.floor(size / entryBytes)) * entryBytes);
  const buffer = spare ?? Buffer.allocUnsafeSlow(CHUNK_BYTES);
  spare = undefined;
  return buffer;
}

/** One source's recent record batches, encoded and with no hole. It drops whole chunks, oldest first, and says so. */
export class ReplayLog {
  /** Memory held. */
  bytes = 0;
  /** Everything up to this sequence number is gone, and the newest of it was accepted at this time. */
  dropped = { to: 0, time: Number.NEGATIVE_INFINITY };
  private readonly chunks: Chunk[] = [];

  /** `maxChunk` keeps what one drop discards small beside the broker's budget. */
  constructor(private readonly maxChunk = CHUNK_BYTES) {}

  append({ from, to, time, bytes }: JournalEntry, now: number): void {
    let chunk = this.chunks.at(-1);
    let start = chunk?.ends.at(-1) ?? 0;
    if (chunk === undefined || start + bytes.length > chunk.buffer.length) {
      // Chunks grow with the log, so a quiet stream holds little.
      const size = Math.min(Math.max(FIRST_CHUNK_BYTES, this.bytes >> 1), this.maxChunk, CHUNK_BYTES);
      const buffer = newBuffer(size, bytes.length);
      chunk = { buffer, from, ends: [], tos: [], times: [], filledAt: now };
      this.chunks.push(chunk);
      this.bytes += buffer.length;
      start = 0;
    }
    chunk.buffer.set(bytes, start);
    chunk.ends.push(start + bytes.length);
    chunk.tos.push(to);
    chunk.times.push(time);
    chunk.filledAt = now;
  }

  /** The elapsed time of the newest entry that `dropOldest` would discard. */
  get oldestTime(): number {
    return this.chunks[0]?.filledAt ?? Number.POSITIVE_INFINITY;
  }

  dropOldest(): void {
    const chunk = this.chunks.shift();
    if (chunk === undefined) return;
    this.bytes -= chunk.buffer.length;
    if (chunk.buffer.length === CHUNK_BYTES) spare = chunk.buffer;
    const last = chunk.tos.length - 1;
    this.dropped = { to: chunk.tos[last], time: chunk.times[last] };
  }

  /** The entries that end after `seq` and were accepted at `since` or later, in order. They are copies. */
  *entries(seq: number, since: number): Generator<JournalEntry> {
    for (const { buffer, from, ends, tos, times } of this.chunks) {
      const last = tos.length - 1;
      if (tos[last] <= seq || times[last] < since) continue;
      for (let i = 0; i <= last; i++) {
        if (tos[i] <= seq || times[i] < since) continue;
        const bytes = Buffer.from(buffer.subarray(i === 0 ? 0 : ends[i - 1], ends[i]));
        yield { from: i === 0 ? from : tos[i - 1], to: tos[i], time: times[i], bytes };
      }
    }
  }
}
