import { type Backlog, MESSAGE_BYTES } from '../../consume/delivery.js';
import type { FaultBoundary } from '../../core/fault-boundary.js';
import type { BrokerContext } from '../../protocol/context.js';
import type { BrokerMessage, Change, Format, Id } from '../../protocol/messages.js';
import type { Cause, VersionedValue } from '../../views/view.js';
import { type ChangeGroup, ChangeMessage } from './change-message.js';
import { encodeMessage, encodeWithTexts } from './encode.js';
import { FrameWriter } from './frame-writer.js';
import type { ClientSocket } from './socket.js';

/** What is on its way to one client. Messages keep their order, and all that is sent in a tick shares a frame. */
export class SendBuffer implements Backlog {
  /** Frames sent so far. */
  frames = 0;
  private frame: FrameWriter;
  /** The message that each group's changes are being gathered in. Any other message sends these first. */
  private changes: Map<ChangeGroup, ChangeMessage> | undefined;
  private scheduled = false;
  private closed = false;
  /** Some work waits for the backlog to fall. */
  private awaited = false;

  /** @param overflowed The client has let more than its limit pile up. */
  constructor(
    private readonly context: BrokerContext,
    private readonly boundary: FaultBoundary,
    private readonly socket: ClientSocket,
    readonly format: Format,
    private readonly overflowed: () => void,
  ) {
    this.frame = new FrameWriter(format);
  }

  get pending(): number {
    return this.socket.buffered + this.frame.length;
  }

  whenDrained(task: () => void): void {
    this.awaited = true;
    this.context.stateChanged.wait(task);
  }

  /** The backlog has fallen. */
  drained(): void {
    if (this.awaited) this.context.stateChanged.notify();
    this.awaited = false;
  }

  send(message: BrokerMessage): void {
    this.compose((frame) => frame.add(encodeMessage(this.format, message)));
  }

  /** Sends `head` with `events` added, from their JSON texts. */
  sendWithEvents(head: object, texts: readonly string[]): void {
    this.compose(this.writerOf({ head, texts }));
  }

  /** Lets the caller write one message in place. It never throws, since a delivery to many calls it. */
  compose(write: (frame: FrameWriter) => void): void {
    this.endChanges();
    this.append(write);
  }

  /** Drops what has not been sent, which a fault may have left half written. */
  discard(): void {
    this.frame = new FrameWriter(this.format);
    this.changes = undefined;
  }

  change(
    group: ChangeGroup,
    id: Id,
    change: Change,
    key: string,
    value: VersionedValue,
    cause?: Cause,
  ): void {
    if (this.closed) return;
    let message = this.changes?.get(group);
    if (message === undefined || !message.accepts(cause)) {
      // Only this group's message ends here. Another's may be in the middle of the same event.
      this.changes?.delete(group);
      if (message !== undefined) this.append(this.writerOf(message));
      message = new ChangeMessage(group, cause);
      this.changes ??= new Map();
      this.changes.set(group, message);
    }
    if (message.add(id, change, key, value, cause)) this.context.counters.delivered++;
    this.schedule();
  }

  /** Sends what is waiting, and nothing after it. */
  close(): void {
    this.endChanges();
    this.write();
    this.closed = true;
  }

  private schedule(): void {
    if (this.scheduled) return;
    this.scheduled = true;
    this.context.clock.soon(() => {
      this.scheduled = false;
      this.endChanges();
      this.flush();
    });
  }

  private flush(): void {
    this.write();
    if (this.socket.buffered === 0) this.drained();
    if (!this.closed && this.socket.buffered > this.context.limits.pendingBytes) this.overflowed();
  }

  private write(): void {
    if (this.frame.length === 0) return;
    this.frames++;
    this.socket.send(this.frame.take());
  }

  private append(write: (frame: FrameWriter) => void): void {
    if (this.closed) return;
    this.boundary.run(() => {
      write(this.frame);
      if (this.frame.length >= MESSAGE_BYTES) this.flush();
      else this.schedule();
    });
  }

  private writerOf({
    head,
    texts,
  }: {
    head: object;
    texts: readonly string[];
  }): (frame: FrameWriter) => void {
    return (frame) => frame.add(encodeWithTexts(this.format, head, texts));
  }

  private endChanges(): void {
    const { changes } = this;
    this.changes = undefined;
    for (const message of changes?.values() ?? []) this.append(this.writerOf(message));
  }
}
