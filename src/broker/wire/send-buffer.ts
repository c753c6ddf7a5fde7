import { type Backlog, MESSAGE_BYTES } from '../../consume/delivery.js';
import type { FaultBoundary } from '../../core/fault-boundary.js';
import type { Scheduler } from '../../core/scheduler.js';
import type { BrokerContext } from '../../protocol/context.js';
import type { BrokerMessage, Change, ExitReason, Format, Id } from '../../protocol/messages.js';
import type { Cause, VersionedValue } from '../../views/view.js';
import { type ChangeGroup, ChangeMessage } from './change-message.js';
import { encodeMessage, writeWithTexts } from './encode.js';
import { FrameQueue, type QueuedOutput } from './frame-queue.js';
import { FrameWriter } from './frame-writer.js';
import type { ClientSocket } from './socket.js';

/** A message of this size that cannot be sent at once is worth keeping unencoded, if others share its content. */
export const LARGE_MESSAGE_BYTES = 2048;
/** With more connections than this waiting to write, the broker is `crowded`. */
const CROWDED_CONNECTIONS = 1000;

/**
 * What is on its way to one client. Messages keep their order, and all that is sent in a tick shares a frame.
 * Answers go at the end of the tick, and the rest when this connection's turn to write has come.
 */
export class SendBuffer implements Backlog {
  /** Rises with each tick in which something is sent. */
  ticks = 0;
  reserved = 0;
  /** The client reads events in the compact form. */
  compact = false;
  /** Since when the socket has been full without a break. */
  blockedAt: number | undefined;
  private frame: FrameWriter;
  private readonly queue: FrameQueue;
  /** The message that each group's changes are being gathered in. Any other message sends these first. */
  private changes: Map<ChangeGroup, ChangeMessage> | undefined;
  /** A flush is to come in its turn, and one at the end of this tick. */
  private inLine = false;
  private answering = false;
  private added = false;
  private closed = false;
  /** Some work waits for the backlog to fall. */
  private awaited = false;
  /** Tasks of `whenRead` whose output has not all been given to the socket. */
  private receipts: (() => void)[] | undefined;
  /** The task of `probe`, until the queue has passed on as much as `after`. */
  private probing: { after: number; task: () => void } | undefined;

  /**
   * @param turns Shared by the writes to all clients.
   * @param overflowed The client has let more than its limit pile up.
   */
  constructor(
    private readonly context: BrokerContext,
    private readonly boundary: FaultBoundary,
    private readonly turns: Scheduler,
    private readonly socket: ClientSocket,
    readonly format: Format,
    private readonly overflowed: () => void,
  ) {
    this.frame = new FrameWriter(format);
    this.queue = new FrameQueue(context, socket, format);
  }

  get pending(): number {
    return this.socket.buffered + this.queue.size + this.frame.length;
  }

  /** The client is not taking what it has been sent. */
  get blocked(): boolean {
    return !this.closed && this.queue.blocked;
  }

  /** So many connections wait for their turn to write that encoding a message for each is a long step. */
  get crowded(): boolean {
    return this.turns.waiting > CROWDED_CONNECTIONS && !this.queue.blocked;
  }

  /** A large message would have to wait. */
  get busy(): boolean {
    return !this.queue.empty || this.queue.blocked || this.turns.spent;
  }

  whenDrained(task: () => void): void {
    this.awaited = true;
    this.context.stateChanged.wait(task);
  }

  /** Runs a task once the client has read all that has been sent so far, if the socket can tell, and else once that has it. */
  whenRead(task: () => void): void {
    this.receipts ??= [];
    this.receipts.push(task);
    this.flushInTurn();
  }

  /** As `whenRead`, for one task at a time, but it does not wait for what is queued later. */
  probe(task: () => void): void {
    this.probing = { after: this.queue.passed + this.queue.size, task };
    this.flushInTurn();
  }

  /** The socket's backlog may have fallen. */
  drained(): void {
    if (this.closed) return;
    if (this.pending > this.socket.buffered) this.flushInTurn();
    else this.settle();
  }

  send(message: BrokerMessage): void {
    this.compose((frame) => frame.add(encodeMessage(this.format, message)));
    if ('id' in message) this.flushSoon();
  }

  /** Sends an answer. A large one is a frame of its own, and is not copied. */
  sendEncoded(message: Buffer): void {
    const { length } = message;
    if (length < MESSAGE_BYTES) this.compose((frame) => frame.add(message));
    else this.sendLater({ size: length, bytes: length, content: message });
    this.flushSoon();
  }

  /** Lets the caller write one message in place. It never throws, since a delivery to many calls it. */
  compose(write: (frame: FrameWriter) => void): void {
    this.endChanges();
    this.append(write);
  }

  /** Queues a message that is encoded when the socket can take it. */
  sendLater(message: QueuedOutput): void {
    this.endChanges();
    this.enqueue(message);
  }

  /** Drops what the socket has not been given. A fault may have left it half written. */
  discard(): void {
    this.frame = new FrameWriter(this.format);
    this.changes = undefined;
    this.queue.clear();
  }

  change(
    group: ChangeGroup,
    id: Id,
    change: Change,
    key: string,
    value: VersionedValue,
    cause?: Cause,
    reason?: ExitReason,
  ): void {
    if (this.closed) return;
    let message = this.changes?.get(group);
    if (message === undefined || !message.accepts(cause)) {
      // Only this group's message ends here. Another's may be in the middle of the same event.
      this.changes?.delete(group);
      if (message !== undefined) this.endMessage(message);
      message = new ChangeMessage(group, cause);
      this.changes ??= new Map();
      this.changes.set(group, message);
      this.added = true;
      this.flushInTurn();
    }
    if (message.add(id, change, key, value, cause, reason)) this.context.counters.delivered++;
  }

  /** Gives the socket all that is waiting, and nothing after it. */
  close(): void {
    try {
      this.endChanges();
      this.seal();
      while (!this.queue.empty) this.queue.sendNext();
    } finally {
      this.closed = true;
      this.discard();
      this.queue.countBeside(0);
    }
  }

  private flushInTurn(): void {
    if (this.inLine) return;
    this.inLine = true;
    this.turns.defer(() => {
      this.inLine = false;
      this.boundary.run(() => this.flush());
    });
  }

  private flushSoon(): void {
    if (this.answering) return;
    this.answering = true;
    this.boundary.soon(() => {
      this.answering = false;
      this.flush();
    });
  }

  /** While the client is behind, small messages gather in one frame. */
  private flush(): void {
    this.endChanges();
    if (this.closed) return;
    if (this.added) this.ticks++;
    this.added = false;
    const { queue } = this;
    if (!queue.blocked) this.blockedAt = undefined;
    while (!queue.empty && !queue.blocked) {
      queue.sendNext();
      if (queue.empty || !this.turns.spent) continue;
      this.flushInTurn();
      break;
    }
    if (this.frame.length > 0 && queue.empty && !queue.blocked) this.socket.send(this.frame.take());
    if (this.receipts !== undefined && queue.empty && this.frame.length === 0) {
      const { receipts } = this;
      this.receipts = undefined;
      this.askReceipt(receipts);
    }
    if (this.probing !== undefined && queue.passed >= this.probing.after) {
      const { task } = this.probing;
      this.probing = undefined;
      this.askReceipt([task]);
    }
    this.settle();
  }

  private askReceipt(tasks: readonly (() => void)[]): void {
    const read = this.boundary.wrap(() => {
      for (const task of tasks) task();
    });
    if (this.socket.whenRead) this.socket.whenRead(read);
    else read();
  }

  /** Counts what waits now, and tells those whom that concerns. */
  private settle(): void {
    const { memory, stateChanged, limits, clock } = this.context;
    const { queue, frame, socket } = this;
    const { congested } = memory;
    queue.countBeside(socket.buffered + frame.bytes.length);
    const empty = this.awaited && this.pending === 0;
    if (empty) this.awaited = false;
    if (empty || (congested && !memory.congested)) stateChanged.notify();
    const { blocked } = queue;
    this.blockedAt = blocked ? (this.blockedAt ?? clock.now()) : undefined;
    if (blocked && this.pending > limits.pendingBytes) this.overflowed();
  }

  private append(write: (frame: FrameWriter) => void): void {
    if (this.closed) return;
    this.added = true;
    this.flushInTurn();
    this.boundary.run(() => {
      write(this.frame);
      if (this.frame.length >= MESSAGE_BYTES) {
        if (this.busy) this.seal();
        else this.socket.send(this.frame.take());
        this.ticks++;
      }
      this.settle();
    });
  }

  private enqueue(message: QueuedOutput): void {
    if (this.closed) return;
    this.added = true;
    this.flushInTurn();
    this.seal();
    this.queue.push(message);
    this.boundary.run(() => this.settle());
  }

  /** Moves the frame that is being written to the queue. */
  private seal(): void {
    if (this.frame.length === 0) return;
    const bytes = this.frame.takeTrimmed();
    this.queue.push({ size: bytes.length, bytes: bytes.buffer.byteLength, content: bytes });
  }

  /** Its texts are those that the views hold, so waiting unencoded costs no copy for each client. */
  private endMessage({ head, texts, bytes }: ChangeMessage): void {
    const content = (frame: FrameWriter): void => writeWithTexts(frame, this.format, head, texts);
    if (bytes >= MESSAGE_BYTES && bytes >= LARGE_MESSAGE_BYTES * texts.length && this.busy)
      this.enqueue({ size: bytes, bytes, content });
    else this.append(content);
  }

  private endChanges(): void {
    const { changes } = this;
    this.changes = undefined;
    for (const message of changes?.values() ?? []) this.endMessage(message);
  }
}
