import { CLIENT_LIMITS } from '../limits.js';

/** Space before a batch's events, for the start of its message. */
const HEAD_ROOM = 256;
const BUFFER_BYTES = HEAD_ROOM + CLIENT_LIMITS.batchBytes;
/** Enough for a full window and the queue behind it. */
const MAX_FREE = (2 * CLIENT_LIMITS.windowBytes) / CLIENT_LIMITS.batchBytes;
/** `]}`, which closes the message. */
const END = [0x5d, 0x7d];

const utf8 = new TextEncoder();

/** A batch's JSON events, followed by the end of its message. */
export class PooledBuffer {
  /** How many sockets have been given the buffer. */
  sends = 0;

  constructor(
    readonly buffer: Uint8Array,
    private readonly end: number,
  ) {}

  /** The whole message, as UTF-8. A socket that was given up may still read the buffer, so a second one gets a copy. */
  frame(start: string): Uint8Array {
    const head = utf8.encode(start);
    if (this.sends++ === 0 && head.length <= HEAD_ROOM) {
      this.buffer.set(head, HEAD_ROOM - head.length);
      return this.buffer.subarray(HEAD_ROOM - head.length, this.end);
    }
    const copy = new Uint8Array(head.length + this.end - HEAD_ROOM);
    copy.set(head);
    copy.set(this.buffer.subarray(HEAD_ROOM, this.end), head.length);
    return copy;
  }
}

/**
 * Keeps large JSON batches in buffers that are used again and again. As strings or as fresh buffers they
 * outlive minor collections while they wait for their `ok`, which costs a busy publisher a third of its time.
 */
export class BufferPool {
  private free: Uint8Array[] = [];

  /** Undefined if the text would leave most of a buffer empty or does not fit one. */
  put(text: string): PooledBuffer | undefined {
    if (2 * text.length < BUFFER_BYTES || text.length > BUFFER_BYTES) return undefined;
    const buffer = this.free.pop() ?? new Uint8Array(BUFFER_BYTES);
    const { read, written } = utf8.encodeInto(text, buffer.subarray(HEAD_ROOM, -END.length));
    if (read < text.length) {
      this.free.push(buffer);
      return undefined;
    }
    buffer.set(END, HEAD_ROOM + written);
    return new PooledBuffer(buffer, HEAD_ROOM + written + END.length);
  }

  /** For a batch that the broker has acknowledged, and so has read. */
  recycle({ buffer, sends }: PooledBuffer): void {
    if (sends === 1 && this.free.length < MAX_FREE) this.free.push(buffer);
  }

  clear(): void {
    this.free = [];
  }
}
