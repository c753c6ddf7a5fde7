import type { FaultBoundary } from '../../core/fault-boundary.js';
import type { ScannedMessage } from '../../match/frame-scan.js';
import type { BrokerContext } from '../../protocol/context.js';
import type { ClientSocket } from './socket.js';

/** With this much waiting, the socket is not read, which slows the client. */
const PAUSE_BYTES = 1024 * 1024;
/** What a frame costs beyond its bytes. */
const FRAME_OVERHEAD = 512;
/** Messages handled before other connections get a turn. */
const TURN = 2000;

interface QueuedFrame {
  readonly messages: readonly ScannedMessage[];
  readonly bytes: number;
  readonly arrivedAt: number;
  next: number;
  /** The messages before this have been handled or prepared. */
  prepared: number;
}

/** Returns false if the message has to wait for `stateChanged`. It must not once the message is `overdue`. */
export type RequestHandler = (message: ScannedMessage, overdue: boolean) => boolean;

/** Starts what a queued message would have to wait for. Returns false if it is too early for it, and for those behind it. */
export type RequestPreparer = (message: ScannedMessage) => boolean;

/**
 * One client's messages, handled in order. While one has to wait, those behind it are prepared, so that their
 * own waits run at the same time.
 */
export class RequestQueue {
  private frames: QueuedFrame[] = [];
  private bytes = 0;
  /** The last frames, which have messages to prepare. */
  private unprepared = 0;
  private blocked = false;
  private paused = false;
  private scheduled = false;

  constructor(
    private readonly context: BrokerContext,
    private readonly boundary: FaultBoundary,
    private readonly socket: ClientSocket,
    private readonly handle: RequestHandler,
    private readonly prepare: RequestPreparer,
  ) {}

  get empty(): boolean {
    return this.frames.length === 0;
  }

  push(messages: readonly ScannedMessage[], size: number): void {
    const bytes = size + FRAME_OVERHEAD;
    this.frames.push({ messages, bytes, arrivedAt: this.context.clock.now(), next: 0, prepared: 0 });
    this.unprepared++;
    this.bytes += bytes;
    this.boundary.run(() => (this.scheduled ? this.rest() : this.work()));
  }

  /** Drops all that waits. The handler may call it. */
  clear(): void {
    this.frames = [];
    this.bytes = 0;
  }

  private work(): void {
    const { clock, timers, stateChanged } = this.context;
    this.scheduled = false;
    this.blocked = false;
    const now = clock.now();
    for (let turn = TURN; this.frames.length > 0 && !this.scheduled; turn--) {
      const frame = this.frames[0];
      if (frame.next === frame.messages.length) {
        this.frames.shift();
        this.bytes -= frame.bytes;
      } else if (
        turn > 0 &&
        this.handle(frame.messages[frame.next], now - frame.arrivedAt >= timers.publish)
      ) {
        // After a burst of subscriptions V8 makes messages in old space, where a dead one would keep its events.
        frame.messages[frame.next++].events = undefined;
      } else {
        this.scheduled = true;
        this.blocked = turn > 0;
        if (turn <= 0) clock.soon(() => this.work());
        else stateChanged.wait(this.boundary.wrap(() => this.work()));
      }
    }
    this.rest();
  }

  private rest(): void {
    this.unprepared = Math.min(this.unprepared, this.frames.length);
    if (this.blocked) this.lookAhead();
    this.throttle();
  }

  private lookAhead(): void {
    for (let turn = TURN; this.unprepared > 0; this.unprepared--) {
      const frame = this.frames[this.frames.length - this.unprepared];
      frame.prepared = Math.max(frame.prepared, frame.next);
      for (; frame.prepared < frame.messages.length; frame.prepared++)
        if (turn-- === 0 || !this.prepare(frame.messages[frame.prepared])) return;
    }
  }

  private throttle(): void {
    if (this.paused === this.bytes > PAUSE_BYTES) return;
    this.paused = !this.paused;
    if (this.paused) this.socket.pause();
    else this.socket.resume();
  }
}
