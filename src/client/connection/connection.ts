import { backoff, randomId } from '../../core/clock.js';
import { Watchdog } from '../../core/watchdog.js';
import { RangecastError } from '../../protocol/errors.js';
import type { BrokerMessage, ErrorMessage, PeerAddresses, WelcomeMessage } from '../../protocol/messages.js';
import { CLIENT_TIMERS } from '../limits.js';
import { type Reporter, toError } from '../reporter.js';
import type { ClientOptions, ClientState } from '../types.js';
import { Addresses } from './addresses.js';
import { decodeFrame } from './codec.js';
import type { FrameSender } from './frame-sender.js';
import { openAtPath } from './proxy-path.js';
import { type Mover, Referral, type Standby } from './referral.js';
import type { Platform, Socket, SocketFrame, SocketHandler } from './socket.js';
import { TokenProvider } from './token-provider.js';

const SILENT_BEATS = 3;
const PUBLISHER_ID_LENGTH = 16;

export interface ConnectionListener extends Mover {
  /** A broker has said `welcome`. All that is unanswered must be sent again. */
  up(): void;
  /** Nothing that was sent will be answered any more. */
  down(cause: string): void;
  message(message: BrokerMessage): void;
  /** The client cannot go on. */
  failed(error: RangecastError): void;
}

const isAuthFailure = (code: string): boolean => code === 'unauthorized' || code === 'token_expired';
/** These mean "not here, not now". The request is sent again on the next connection. */
const isTemporary = (code: string): boolean => code === 'draining' || code === 'not_ready';

/**
 * Keeps the client connected to some broker: dials, says `hello`, notices silence, and fails over. At most
 * one socket is current, and nothing from an earlier one reaches the listener.
 */
export class BrokerConnection {
  state: ClientState = 'connecting';
  private readonly publisher: string;
  private readonly addresses: Addresses;
  private readonly tokens: TokenProvider;
  private readonly watchdog: Watchdog;
  private readonly deadline: Watchdog;
  /** Absent if the client does not move. */
  private readonly referral: Referral | undefined;
  private socket: Socket | undefined;
  /** Rises when a socket is given up, after which its callbacks are ignored. */
  private generation = 0;
  /** Attempts since the last stable connection. */
  private attempts = 0;
  /** How often the dial timeout has been doubled since the last `welcome`. */
  private slowDials = 0;
  private connectedAt = 0;
  /** Cancels the wait for the next dial, or for `drain`. */
  private cancelWait: (() => void) | undefined;
  /** Until the first connection: why each address failed, and those that failed outright. */
  private readonly causes = new Map<string, string>();
  private readonly refused = new Set<string>();

  constructor(
    urls: readonly string[],
    private readonly options: ClientOptions,
    private readonly platform: Platform,
    private readonly sender: FrameSender,
    private readonly reporter: Reporter,
    private readonly listener: ConnectionListener,
  ) {
    this.publisher = (options.publisherPrefix ?? '') + randomId(platform.random, PUBLISHER_ID_LENGTH);
    this.addresses = new Addresses(urls, platform.random);
    this.tokens = new TokenProvider(options.token, sender, reporter);
    this.watchdog = new Watchdog(platform.clock);
    this.deadline = new Watchdog(platform.clock);
    if (options.discover === false || options.movable === false) return;
    this.referral = new Referral(platform, sender, listener, this.hello, (standby) => this.move(standby));
  }

  get url(): string {
    return this.addresses.current;
  }

  start(): void {
    const { keepTrying, connectTimeout = CLIENT_TIMERS.connect } = this.options;
    if (!keepTrying && connectTimeout !== Infinity) this.deadline.start(connectTimeout, () => this.giveUp());
    this.dial();
  }

  /** Gives up the socket, and dials the same broker or another after the backoff. */
  reconnect(cause: string, where: 'same' | 'another'): void {
    if (this.state === 'closed') return;
    const { clock, random } = this.platform;
    const { url, state } = this;
    this.release();
    if (state === 'connecting') this.causes.set(url, cause);
    if (state === 'connected' && clock.now() - this.connectedAt >= CLIENT_TIMERS.stable) this.attempts = 0;
    if (where === 'another') this.addresses.moveOn();
    const retries = this.attempts++;
    const wait =
      retries === 0 ? 0 : backoff(retries - 1, CLIENT_TIMERS.backoff, CLIENT_TIMERS.longestBackoff, random);
    this.cancelWait = clock.after(wait, () => this.dial());
    if (state !== 'connected') return;
    this.listener.down(cause);
    this.enter('reconnecting', url, cause);
  }

  close(cause?: string): void {
    if (this.state === 'closed') return;
    this.release();
    this.deadline.stop();
    this.enter('closed', this.url, cause);
  }

  private release(): void {
    this.generation++;
    this.watchdog.stop();
    this.tokens.stop();
    this.cancelWait?.();
    this.sender.detach();
    this.referral?.cancel();
    this.socket?.close();
    this.socket = undefined;
  }

  private enter(state: ClientState, url: string, cause?: string): void {
    this.state = state;
    this.reporter.guard(() => this.options.onState?.(state, cause === undefined ? { url } : { url, cause }));
  }

  /** Wraps a callback so that it does nothing once the present socket has been given up. */
  private whileCurrent<A extends unknown[]>(callback: (...values: A) => void): (...values: A) => void {
    const { generation } = this;
    return (...values) => {
      if (generation === this.generation) callback(...values);
    };
  }

  private dial(): void {
    this.awaitBroker();
    const handler = this.handler();
    try {
      this.socket = openAtPath(this.platform, this.url, this.sender.codec.subprotocol, handler);
    } catch (error) {
      handler.closed(toError(error).message);
    }
  }

  private handler(): SocketHandler {
    return {
      open: this.whileCurrent(() => this.sendHello()),
      frame: this.whileCurrent((frame: SocketFrame) => this.read(frame)),
      closed: this.whileCurrent((cause: string) => this.closed(cause)),
    };
  }

  private move(standby: Required<Standby>): void {
    this.release();
    this.listener.down('referred');
    this.addresses.moveTo(standby.url);
    this.socket = standby.socket;
    standby.handler = this.handler();
    this.welcome(standby.welcome, 'referred');
  }

  private awaitBroker(): void {
    const timeout = backoff(this.slowDials, CLIENT_TIMERS.dial, CLIENT_TIMERS.longestDial);
    this.watchdog.start(timeout, () => {
      // One frozen broker says nothing about the network, so only further timeouts lengthen the wait.
      if (this.attempts > 2) this.slowDials++;
      this.reconnect(`no answer within ${timeout} ms`, 'another');
    });
  }

  private sendHello(): void {
    this.watchdog.start(CLIENT_TIMERS.token, () => this.reconnect('the token function hangs', 'same'));
    this.hello(
      this.whileCurrent((frame) => {
        this.awaitBroker();
        this.socket?.send(frame);
      }),
      this.whileCurrent((error) => this.unauthorized(error)),
    );
  }

  private readonly hello = (
    done: (frame: SocketFrame) => void,
    failed: (error: RangecastError) => void,
  ): void => {
    const hello = { op: 'hello', publisher: this.publisher, movable: this.referral && true, compact: true };
    this.tokens.fetch((token) => done(this.sender.codec.frame(JSON.stringify({ ...hello, token }))), failed);
  };

  private closed(cause: string): void {
    if (isAuthFailure(cause)) {
      const code = cause === 'token_expired' ? cause : 'unauthorized';
      this.unauthorized(new RangecastError(code, `The broker at ${this.url} closed with ${cause}.`));
    } else if (this.state === 'connected') {
      this.reconnect(cause, this.sender.up && !isTemporary(cause) ? 'same' : 'another');
    } else this.dialFailed(cause, isTemporary(cause));
  }

  /** A dial or a handshake has failed. */
  private dialFailed(cause: string, temporary: boolean): void {
    const first = this.state === 'connecting' && !this.options.keepTrying;
    if (first && !temporary) this.refused.add(this.url);
    this.reconnect(cause, 'another');
    if (first && this.addresses.given.every((url) => this.refused.has(url))) this.giveUp();
  }

  private giveUp(): void {
    const tried = this.addresses.given.map((url) => `${url} (${this.causes.get(url) ?? 'no answer'})`);
    this.listener.failed(new RangecastError('connect_failed', `Could not connect to ${tried.join(' or ')}.`));
  }

  /** A fixed token would be refused again, so only a client with a token function retries. */
  private unauthorized(error: RangecastError): void {
    if (!this.tokens.renewable || (this.state === 'connecting' && !this.options.keepTrying)) {
      this.listener.failed(error);
      return;
    }
    // Expiry on an open connection only needs a reconnect. A fresh token that is refused is reported.
    const expired = this.state === 'connected';
    this.reconnect(error.message, expired ? 'same' : 'another');
    if (!expired) this.reporter.error(error);
  }

  private read(frame: SocketFrame): void {
    const { generation } = this;
    if (this.state === 'connected') this.watchdog.feed();
    try {
      const decoded = decodeFrame(frame);
      for (const message of Array.isArray(decoded) ? decoded : [decoded]) {
        if (generation === this.generation) this.handle(message as BrokerMessage);
      }
      this.referral?.advance();
    } catch (error) {
      // The application's exceptions are caught where it is called, so this is the frame's fault.
      // Going on would skip events; a new connection resumes from the cursors.
      const cause = `${this.url} sent a frame that cannot be read: ${toError(error).message}`;
      if (this.state === 'connected') {
        this.reconnect(cause, 'another');
        this.reporter.error(new RangecastError('bad_frame', cause));
      } else if (generation === this.generation) this.dialFailed('it is not a rangecast broker', false);
    }
  }

  private handle(message: BrokerMessage): void {
    if (message.op === 'error') this.error(message);
    else if (message.op === 'drain') this.reconnect('draining', 'another');
    else if (this.state !== 'connected') {
      if (message.op === 'welcome') this.welcome(message);
    } else if (message.op === 'peers') this.learn(message);
    else if (message.op === 'refer') {
      if (this.addresses.permits(message.url)) this.referral?.follow(message);
    } else if (message.op === 'ok' && this.tokens.isAuthReply(message.id)) {
      this.tokens.expireAt(message.expires);
    } else this.listener.message(message);
  }

  private learn({ urls, busy }: PeerAddresses): void {
    if (this.options.discover !== false) this.addresses.learn(urls, busy);
  }

  private welcome({ limits, beat, expires, ...peers }: WelcomeMessage, cause?: string): void {
    this.learn(peers);
    this.deadline.stop();
    this.slowDials = 0;
    this.connectedAt = this.platform.clock.now();
    this.watchdog.start(SILENT_BEATS * beat, () => this.reconnect('the broker fell silent', 'another'));
    this.sender.attach(this.socket as Socket, limits);
    this.tokens.expireAt(expires);
    this.state = 'connected';
    const announce = this.whileCurrent(() => this.enter('connected', this.url, cause));
    this.listener.up();
    announce();
  }

  private error(message: ErrorMessage): void {
    const { code, id } = message;
    const error = new RangecastError(code, message.message);
    const connected = this.state === 'connected';
    if (connected && this.tokens.isAuthReply(id)) this.reporter.error(error);
    else if (isAuthFailure(code)) this.unauthorized(error);
    else if (!connected) {
      this.dialFailed(error.message, isTemporary(code));
      // Trying again does not mend a refused origin, so a client that keeps trying must tell of it.
      if (code === 'forbidden' && (this.state === 'reconnecting' || this.options.keepTrying))
        this.reporter.error(error);
    } else if (code === 'not_ready') this.reconnect(code, 'another');
    else if (code === 'slow_consumer') this.reconnect(code, 'same');
    else if (code === 'draining') this.awaitDrain();
    else this.listener.message(message);
  }

  /** Stops sending but keeps reading: the broker has yet to answer the publishes that it took. */
  private awaitDrain(): void {
    if (!this.sender.up) return;
    this.sender.detach();
    const leave = (): void => this.reconnect('draining', 'another');
    this.cancelWait = this.platform.clock.after(CLIENT_TIMERS.answer, leave);
  }
}
