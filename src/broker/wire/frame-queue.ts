import type { SharedMemory } from '../../core/memory-budget.js';
import type { BrokerContext } from '../../protocol/context.js';
import type { ClientSocket } from './socket.js';

/** A socket that holds this much is given no more until it has drained. What it holds cannot be taken back. */
const SOCKET_BYTES = 64 * 1024;
/** What a frame costs in the queue beside its content. */
const FRAME_OVERHEAD = 256;

/** A frame that has not been given to the socket. */
export interface QueuedOutput {
  /** About its length. */
  readonly size: number;
  /** The memory that it alone holds, and what it holds with others. */
  readonly bytes: number;
  readonly shared?: SharedMemory;
  encode(): Buffer;
}

/** The frames that wait for one client's socket, and the count of all that waits for that client. */
export class FrameQueue {
  /** The sum of the frames' sizes. */
  size = 0;
  private frames: (QueuedOutput | undefined)[] = [];
  private first = 0;
  /** What has been counted for the socket and for the frame that is being written. */
  private counted = 0;

  constructor(
    private readonly context: BrokerContext,
    private readonly socket: ClientSocket,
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

  /** Gives the oldest frame to the socket. */
  sendNext(): void {
    this.socket.send(this.shift().encode());
  }

  clear(): void {
    while (!this.empty) this.shift();
  }

  /** @param bytes What waits for the client outside this queue. */
  countBeside(bytes: number): void {
    this.context.memory.add('queues', bytes - this.counted);
    this.counted = bytes;
  }

  private shift(): QueuedOutput {
    const { memory } = this.context;
    const frame = this.frames[this.first] as QueuedOutput;
    this.frames[this.first++] = undefined;
    if (2 * this.first >= this.frames.length) {
      this.frames = this.frames.slice(this.first);
      this.first = 0;
    }
    this.size -= frame.size;
    memory.add('queues', -frame.bytes - FRAME_OVERHEAD);
    if (frame.shared !== undefined) memory.release('queues', frame.shared);
    return frame;
  }
}
