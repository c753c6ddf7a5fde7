import { type Backlog, MESSAGE_BYTES } from '../../consume/delivery.js';
import type { FaultBoundary } from '../../core/fault-boundary.js';
import type { BrokerContext } from '../../protocol/context.js';
import type { BrokerMessage, Change, Format, Id } from '../../protocol/messages.js';
import type { VersionedValue } from '../../views/view.js';
import { encodeMessage, encodeWithTexts } from './encode.js';
import { FrameWriter } from './frame-writer.js';
import type { ClientSocket } from './socket.js';

/** Changes to views that will share a message. */
interface ChangeBatch {
  readonly head: { op: 'events'; stream: string; subs: Id[][]; changes: Change[]; keys: string[] };
  readonly texts: string[];
  last: VersionedValue | undefined;
  bytes: number;
}

/** What is on its way to one client. Messages keep their order, and all that is sent in a tick shares a frame. */
export class SendBuffer implements Backlog {
  /** Frames sent so far. */
  frames = 0;
  private frame: FrameWriter;
  private changes: ChangeBatch | undefined;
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
    this.compose((frame) => frame.add(encodeWithTexts(this.format, head, texts)));
  }

  /** Lets the caller write one message in place. It never throws, since a delivery to many calls it. */
  compose(write: (frame: FrameWriter) => void): void {
    if (this.closed) return;
    this.boundary.run(() => {
      this.sealChanges();
      write(this.frame);
      if (this.frame.length >= MESSAGE_BYTES) this.flush();
      else this.schedule();
    });
  }

  /** Drops what has not been sent, which a fault may have left half written. */
  discard(): void {
    this.frame = new FrameWriter(this.format);
    this.changes = undefined;
  }

  change(stream: string, id: Id, change: Change, key: string, value: VersionedValue): void {
    if (
      this.changes !== undefined &&
      (this.changes.head.stream !== stream || this.changes.bytes > MESSAGE_BYTES)
    ) {
      this.sealChanges();
    }
    this.changes ??= {
      head: { op: 'events', stream, subs: [], changes: [], keys: [] },
      texts: [],
      last: undefined,
      bytes: 0,
    };
    const { head, texts, last } = this.changes;
    if (last === value && head.changes.at(-1) === change) {
      head.subs[head.subs.length - 1].push(id);
      return;
    }
    head.subs.push([id]);
    head.changes.push(change);
    head.keys.push(key);
    texts.push(value.text);
    this.changes.last = value;
    this.changes.bytes += value.text.length + key.length;
    this.context.counters.delivered++;
    this.schedule();
  }

  /** Sends what is waiting, and nothing after it. */
  close(): void {
    this.write();
    this.closed = true;
  }

  private schedule(): void {
    if (this.scheduled) return;
    this.scheduled = true;
    this.context.clock.soon(() => {
      this.scheduled = false;
      this.flush();
    });
  }

  private flush(): void {
    this.write();
    if (this.socket.buffered === 0) this.drained();
    if (!this.closed && this.socket.buffered > this.context.limits.pendingBytes) this.overflowed();
  }

  private write(): void {
    this.sealChanges();
    if (this.frame.length === 0) return;
    this.frames++;
    this.socket.send(this.frame.take());
  }

  private sealChanges(): void {
    const { changes } = this;
    if (changes === undefined) return;
    this.changes = undefined;
    this.sendWithEvents(changes.head, changes.texts);
  }
}
