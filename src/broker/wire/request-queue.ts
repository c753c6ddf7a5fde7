import type { FaultBoundary } from '../../core/fault-boundary.js';
import type { ScannedMessage } from '../../match/frame-scan.js';
import type { BrokerContext } from '../../protocol/context.js';
import type { ClientSocket } from './socket.js';

/** With this much waiting, the socket is not read, which slows the client. */
const PAUSE_BYTES = 1024 * 1024;
/** The same while the broker is short of time or memory. */
const BUSY_PAUSE_BYTES = 32 * 1024;
/** What a frame costs beyond its bytes. */
const FRAME_OVERHEAD = 512;
/** What a message costs beyond its bytes. */
const MESSAGE_OVERHEAD = 256;
/** A connection's first frame in a turn is begun at once if it is this small, however busy the broker is. */
const SMALL_FRAME_BYTES = 2048;
/** Messages prepared in one step. */
const LOOK_AHEAD = 2000;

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
  /** The first message waits for `stateChanged`. */
  private blocked = false;
  /** The socket is not being read. */
  paused = false;
  /** A call of `work` is to come. */
  private scheduled = false;
  /** The scheduler's round in which the last frame arrived. */
  private servedIn = -1;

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
    const { scheduler } = this.context;
    const bytes = size + FRAME_OVERHEAD + MESSAGE_OVERHEAD * (messages.length - 1);
    this.frames.push({ messages, bytes, arrivedAt: this.context.clock.now(), next: 0, prepared: 0 });
    this.unprepared++;
    this.count(bytes);
    const exempt = size <= SMALL_FRAME_BYTES && this.servedIn !== scheduler.round;
    this.servedIn = scheduler.round;
    if (!this.scheduled && scheduler.spent && !exempt) this.defer();
    this.boundary.run(() => (this.scheduled ? this.afterWork() : this.work()));
  }

  /** Drops all that waits. The handler may call it. */
  clear(): void {
    this.frames = [];
    this.count(-this.bytes);
  }

  private count(bytes: number): void {
    this.bytes += bytes;
    this.context.memory.add('requests', bytes);
  }

  private defer(): void {
    this.scheduled = true;
    this.context.scheduler.defer(this.boundary.wrap(() => this.work()));
  }

  private work(): void {
    const { clock, timers, scheduler, stateChanged } = this.context;
    this.scheduled = false;
    this.blocked = false;
    const now = clock.now();
    for (let begun = false; this.frames.length > 0 && !this.scheduled; ) {
      const frame = this.frames[0];
      if (frame.next === frame.messages.length) {
        this.frames.shift();
        this.count(-frame.bytes);
      } else if (begun && scheduler.spent) this.defer();
      else if (this.handle(frame.messages[frame.next], now - frame.arrivedAt >= timers.publish)) {
        begun = true;
        // After a burst of subscriptions V8 makes messages in old space, where a dead one would keep its events.
        frame.messages[frame.next++].events = undefined;
      } else {
        this.scheduled = true;
        this.blocked = true;
        stateChanged.wait(this.boundary.wrap(() => (scheduler.spent ? this.defer() : this.work())));
      }
    }
    this.afterWork();
  }

  private afterWork(): void {
    this.unprepared = Math.min(this.unprepared, this.frames.length);
    if (this.blocked) this.lookAhead();
    this.throttle();
  }

  private lookAhead(): void {
    for (let left = LOOK_AHEAD; this.unprepared > 0; this.unprepared--) {
      const frame = this.frames[this.frames.length - this.unprepared];
      frame.prepared = Math.max(frame.prepared, frame.next);
      for (; frame.prepared < frame.messages.length; frame.prepared++)
        if (left-- === 0 || !this.prepare(frame.messages[frame.prepared])) return;
    }
  }

  private throttle(): void {
    const busy = this.bytes > BUSY_PAUSE_BYTES && (!this.blocked || this.context.memory.tight);
    if (this.paused === (busy || this.bytes > PAUSE_BYTES)) return;
    this.paused = !this.paused;
    if (this.paused) this.socket.pause();
    else this.socket.resume();
  }
}
