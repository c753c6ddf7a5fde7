import { backoff } from '../../core/clock.js';
import { Watchdog } from '../../core/watchdog.js';
import type { BrokerMessage, ReferMessage, WelcomeMessage } from '../../protocol/messages.js';
import { CLIENT_TIMERS } from '../limits.js';
import { decodeFrame } from './codec.js';
import type { FrameSender } from './frame-sender.js';
import { openAtPath } from './proxy-path.js';
import type { Platform, Socket, SocketFrame, SocketHandler } from './socket.js';

/** What a move needs from the client's publishes, subscriptions and views. */
export interface Mover {
  /** Every subscription and view could go on at another broker without a gap. */
  resumable(): boolean;
  /** No publish is sent while this is on. */
  holdPublishes(on: boolean): void;
  /** Some publish has been sent and not answered. */
  publishing(): boolean;
}

/** A second connection, to the broker that a referral names. */
export interface Standby {
  readonly url: string;
  socket?: Socket;
  welcome?: WelcomeMessage;
  /** Whoever takes the socket over replaces this. */
  handler: SocketHandler;
}

/**
 * Prepares the move that an overloaded broker asks for. The present connection serves until the other broker has
 * said `welcome` and every publish has been answered, so a move that fails before then costs nothing.
 */
export class Referral {
  private standby: Standby | undefined;
  private readonly deadline: Watchdog;
  /** Recent moves. Each doubles the time until the next, so that brokers cannot pass a client round. */
  private moves = 0;
  private stayUntil = Number.NEGATIVE_INFINITY;

  constructor(
    private readonly platform: Platform,
    private readonly sender: FrameSender,
    private readonly mover: Mover,
    private readonly hello: (done: (frame: SocketFrame) => void, failed: () => void) => void,
    private readonly move: (standby: Required<Standby>) => void,
  ) {
    this.deadline = new Watchdog(platform.clock);
  }

  follow({ url, broker }: ReferMessage): void {
    if (this.standby || this.platform.clock.now() < this.stayUntil || !this.mover.resumable()) return;
    const current = (): boolean => this.standby === standby;
    const fail = (): void => {
      if (current()) this.cancel();
    };
    const standby: Standby = {
      url,
      handler: {
        open: () => current() && this.hello((frame) => current() && standby.socket?.send(frame), fail),
        frame: (frame) => current() && this.read(frame, broker),
        closed: fail,
      },
    };
    this.standby = standby;
    this.deadline.start(CLIENT_TIMERS.move, fail);
    try {
      standby.socket = openAtPath(this.platform, url, this.sender.codec.subprotocol, {
        open: () => standby.handler.open(),
        frame: (frame) => standby.handler.frame(frame),
        closed: (cause) => standby.handler.closed(cause),
      });
    } catch {
      fail();
    }
  }

  /** Moves if all is ready. Call it between frames. */
  advance(): void {
    const { standby, mover } = this;
    if (standby?.welcome === undefined || mover.publishing()) return;
    if (!mover.resumable()) {
      this.cancel();
      return;
    }
    const now = this.platform.clock.now();
    if (now > this.stayUntil + CLIENT_TIMERS.settled) this.moves = 0;
    this.stayUntil = now + backoff(this.moves++, CLIENT_TIMERS.stay, Number.POSITIVE_INFINITY);
    this.standby = undefined;
    this.deadline.stop();
    this.move(standby as Required<Standby>);
    mover.holdPublishes(false);
  }

  cancel(): void {
    const { standby } = this;
    if (standby === undefined) return;
    this.standby = undefined;
    this.deadline.stop();
    standby.socket?.close();
    this.mover.holdPublishes(false);
  }

  private read(frame: SocketFrame, broker: string): void {
    let usable: boolean;
    try {
      usable = ([decodeFrame(frame)].flat() as BrokerMessage[]).every((each) => this.take(each, broker));
    } catch {
      usable = false;
    }
    if (usable) this.advance();
    else this.cancel();
  }

  /** Returns whether the move can go on. */
  private take(message: BrokerMessage, broker: string): boolean {
    const { standby } = this;
    if (standby === undefined || message.op === 'error' || message.op === 'drain') return false;
    if (message.op === 'peers' && standby.welcome)
      standby.welcome = { ...standby.welcome, urls: message.urls, busy: message.busy };
    if (message.op !== 'welcome') return true;
    const { frameBytes, eventBytes } = this.sender.limits;
    // A load balancer may have chosen another broker, and lower limits would refuse what is queued.
    const fits = message.limits.frameBytes >= frameBytes && message.limits.eventBytes >= eventBytes;
    if (message.broker !== broker || !fits) return false;
    standby.welcome = message;
    this.mover.holdPublishes(true);
    return true;
  }
}
