import { viewOf } from '../../log/block-bytes.js';
import type { Format } from '../../protocol/messages.js';

/** Room for what opens an array: `[`, or CBOR's header with a 32-bit length. */
const START = 5;
const CBOR_ARRAY_32 = 0x9a;
const COMMA = 0x2c;
const OPEN = 0x5b;
const CLOSE = 0x5d;
const NO_BYTES = Buffer.alloc(0);
const NO_VIEW = viewOf(NO_BYTES);

/** A frame in the making. Messages are written straight into the buffer that goes to the socket. */
export class FrameWriter {
  bytes = NO_BYTES;
  view = NO_VIEW;
  private end = START;
  private messages = 0;
  /** The last frame's size, which is the best guess at this one's. */
  private expected = 0;

  constructor(private readonly format: Format) {}

  get size(): number {
    return this.end - START;
  }

  /** Makes room for a message of at most this size, and returns where it starts. `commit` must follow. */
  begin(room: number): number {
    const needed = this.end + room + 2;
    if (needed > this.bytes.length) {
      const larger = Buffer.allocUnsafe(Math.max(needed, this.messages === 0 ? this.expected : 2 * this.end));
      if (this.messages > 0) this.bytes.copy(larger, 0, 0, this.end);
      this.bytes = larger;
      this.view = viewOf(larger);
    }
    if (this.messages++ > 0 && this.format === 'json') this.bytes[this.end++] = COMMA;
    return this.end;
  }

  commit(end: number): void {
    this.end = end;
  }

  append(message: Uint8Array): void {
    const start = this.begin(message.length);
    this.bytes.set(message, start);
    this.commit(start + message.length);
  }

  /** The one message, or the array of them. The writer lets go of its buffer. */
  take(): Buffer {
    const { bytes, end, messages } = this;
    this.expected = end + (end >> 2);
    this.bytes = NO_BYTES;
    this.view = NO_VIEW;
    this.end = START;
    this.messages = 0;
    if (messages === 1) return bytes.subarray(START, end);
    if (this.format === 'cbor') {
      bytes[0] = CBOR_ARRAY_32;
      bytes.writeUInt32BE(messages, 1);
      return bytes.subarray(0, end);
    }
    bytes[START - 1] = OPEN;
    bytes[end] = CLOSE;
    return bytes.subarray(START - 1, end + 1);
  }
}
