import { MESSAGE_BYTES } from '../../consume/delivery.js';
import type { SharedMemory } from '../../core/memory-budget.js';
import type { BrokerContext } from '../../protocol/context.js';
import type { Format } from '../../protocol/messages.js';
import { FrameWriter } from './frame-writer.js';
import type { ClientSocket } from './socket.js';

/** A socket that holds this much is given no more until it has drained. What it holds cannot be taken back. */
const SOCKET_BYTES = 64 * 1024;
/** What a frame costs in the queue beside its content. */
const FRAME_OVERHEAD = 64;
const FRAME_SLACK = 2048;

/** Output that has not been given to the socket: a whole frame, or a message that is yet to be encoded. */
export interface QueuedOutput {
  /** About its length. */
  readonly size: number;
  /** The memory that it alone holds, and what it holds with others. */
  readonly bytes: number;
  readonly shared?: SharedMemory;
  readonly content: Buffer | ((frame: FrameWriter) => void);
}

/** The frames that wait for one client's socket, and the count of all that waits for that client. */
export class FrameQueue {
  /** The sum of the frames' sizes. */
  size = 0;
  /** The sum of the sizes of those that have left. */
  passed = 0;
  private frames: (QueuedOutput | undefined)[] = [];
  private first = 0;
  /** What has been counted for the socket and for the frame that is being written. */
  private counted = 0;

  constructor(
    private readonly context: BrokerContext,
    private readonly socket: ClientSocket,
    private readonly format: Format,
  ) {}

  get empty(): boolean {
    return this.first === this.frames.length;
  }

  /** The socket takes nothing for now. */
  get blocked(): boolean {
    return this.socket.buffered >= Math.min(SOCKET_BYTES, this.context.limits.pendingBytes);
  }

  push(frame: QueuedOutput): void {
    const { memory } = this.context;
    this.frames.push(frame);
    this.size += frame.size;
    memory.add('queues', frame.bytes + FRAME_OVERHEAD);
    if (frame.shared !== undefined) memory.hold('queues', frame.shared);
  }

  /** Gives the socket the oldest frame, or a frame of the oldest messages. */
  sendNext(): void {
    const { size, frames } = this;
    const oldest = frames[this.first]?.content;
    if (oldest instanceof Uint8Array) {
      this.shift();
      this.socket.send(oldest);
      return;
    }
    const frame = new FrameWriter(this.format, Math.min(size, MESSAGE_BYTES) + FRAME_SLACK);
    for (let write = oldest; typeof write === 'function' && frame.length < MESSAGE_BYTES; ) {
      this.shift();
      write(frame);
      write = this.frames[this.first]?.content as typeof write;
    }
    this.socket.send(frame.take());
  }

  clear(): void {
    while (!this.empty) this.shift();
  }

  /** @param bytes What waits for the client outside this queue. */
  countBeside(bytes: number): void {
    this.context.memory.add('queues', bytes - this.counted);
    this.counted = bytes;
  }

  private shift(): void {
    const { memory } = this.context;
    const frame = this.frames[this.first] as QueuedOutput;
    this.frames[this.first++] = undefined;
    if (2 * this.first >= this.frames.length) {
      this.frames = this.frames.slice(this.first);
      this.first = 0;
    }
    this.size -= frame.size;
    this.passed += frame.size;
    memory.add('queues', -frame.bytes - FRAME_OVERHEAD);
    if (frame.shared !== undefined) memory.release('queues', frame.shared);
  }
}
