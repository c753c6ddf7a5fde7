import { ByteBuffer } from '../../core/bytes.js';
import type { Format } from '../../protocol/messages.js';
import { ROWS_FRAME } from '../../protocol/rows.js';

/** Room for what opens an array: `[`, or CBOR's header with a 32-bit length. */
const START = 5;
const CBOR_ARRAY_32 = 0x9a;
const COMMA = 0x2c;
const OPEN = 0x5b;
const CLOSE = 0x5d;
/** A rare large frame says nothing of the next. */
const MAX_EXPECTED = 128 * 1024;
const NO_BYTES = Buffer.alloc(0);

/** The next frame for a client. Messages are written straight into the buffer that goes to the socket. */
export class FrameWriter extends ByteBuffer {
  /** Some message in it is in the compact form. */
  hasRows = false;
  private messages = 0;

  /** @param expected A guess at the first frame's size. For each later one, the best guess is the last one's. */
  constructor(
    private readonly format: Format,
    private expected = 0,
  ) {
    super(0);
  }

  /** Makes room for a message of at most this size, and returns where it starts. The caller then sets `length`. */
  begin(room: number): number {
    if (this.messages++ === 0) {
      this.reserve(START + room + 1, this.expected);
      return START;
    }
    this.reserve(room + 2);
    if (this.format === 'json') this.bytes[this.length++] = COMMA;
    return this.length;
  }

  add(message: Uint8Array): void {
    this.length = this.begin(message.length);
    this.append(message);
  }

  /** As `take`, for a frame that has to wait, and so should hold no more memory than it needs. */
  takeTrimmed(): Buffer {
    const frame = this.take();
    if (frame.buffer.byteLength < 1.5 * frame.length) return frame;
    const copy = Buffer.allocUnsafeSlow(frame.length);
    frame.copy(copy);
    return copy;
  }

  /** The one message, or the array of them. The writer lets go of its buffer. */
  take(): Buffer {
    const { bytes, length, messages, hasRows } = this;
    this.expected = Math.min(length + (length >> 2), MAX_EXPECTED);
    this.bytes = NO_BYTES;
    this.length = 0;
    this.messages = 0;
    this.hasRows = false;
    if (messages > 1 && this.format === 'cbor') {
      bytes[0] = CBOR_ARRAY_32;
      bytes.writeUInt32BE(messages, 1);
      return bytes.subarray(0, length);
    }
    let start = START;
    if (messages > 1) {
      bytes[--start] = OPEN;
      bytes[length] = CLOSE;
    }
    if (hasRows) bytes[--start] = ROWS_FRAME;
    return bytes.subarray(start, messages > 1 ? length + 1 : length);
  }
}
