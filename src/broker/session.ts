import { FaultBoundary } from '../core/fault-boundary.js';
import type { Scheduler } from '../core/scheduler.js';
import type { LogContext } from '../log/journal.js';
import type { ScannedMessage } from '../match/frame-scan.js';
import type { Peer } from '../overlay/peer.js';
import { CLOSE_STATUS, type CloseReason, closeReasonOf, RangecastError } from '../protocol/errors.js';
import {
  type Format,
  type Id,
  type OkMessage,
  type PeerAddresses,
  PROTOCOL_VERSION,
} from '../protocol/messages.js';
import type { ClientStatus } from '../protocol/status.js';
import { FenceHandler } from './fence-handler.js';
import type { Authenticate, Grant } from './grant.js';
import { LagMeter } from './lag-meter.js';
import { PublishHandler } from './publish-handler.js';
import { QueryHandler } from './query-handler.js';
import type { Services } from './services.js';
import { noToken, SessionAuth } from './session-auth.js';
import { SubscribeHandler } from './subscribe-handler.js';
import { timeoutError } from './timeout-error.js';
import { FIELDS_BY_OP, PendingWarnings, unknownFields } from './warnings.js';
import { badMessage, type Fields, idOf, optionalName, requireId } from './wire/fields.js';
import { readFrame } from './wire/read-frame.js';
import { ReadWindow } from './wire/read-window.js';
import { RequestQueue } from './wire/request-queue.js';
import { SendBuffer } from './wire/send-buffer.js';
import type { ClientHandler, ClientSocket } from './wire/socket.js';

const OPS = [...FIELDS_BY_OP.keys()];
/** These go through although their connection has closed. */
const WRITING_OPS = ['pub', 'del', 'fence', 'unfence'];
const MAX_PUBLISHER_LENGTH = 64;
/** How much of its streams and its holder's name a client's status has. */
const LISTED_STREAMS = 3;
const LISTED_HOLDER_LENGTH = 256;

export function drainingError(): RangecastError {
  return new RangecastError('draining', 'This broker is leaving. Connect to another.');
}

/** What a session needs from its broker. */
export interface SessionHost {
  readonly context: LogContext;
  readonly services: Services;
  /** The turns in which clients' sockets are written. */
  readonly writeTurns: Scheduler;
  readonly authenticate: Authenticate | undefined;
  /** It has joined and knows the mesh's sources. Requests wait for that. */
  readonly serving: boolean;
  readonly draining: boolean;
  /** Other brokers, for clients to fail over to. */
  peers(): PeerAddresses;
}

/** A session, as the handlers of its requests see it. */
export type Caller = Pick<
  Session,
  | 'boundary'
  | 'output'
  | 'readWindow'
  | 'warnings'
  | 'greeted'
  | 'publisher'
  | 'wroteKeys'
  | 'grant'
  | 'answer'
  | 'confirm'
  | 'movable'
  | 'work'
  | 'ended'
>;

/**
 * One client's connection: takes its messages in order, and passes each to its handler. No request but `hello`
 * and `auth` is handled without a valid grant, and no fault in it reaches beyond it.
 */
export class Session implements ClientHandler {
  /** For every callback that is handed to a part that other connections share. */
  readonly boundary: FaultBoundary;
  readonly output: SendBuffer;
  readonly warnings = new PendingWarnings();
  /** It has said `hello`, and so gets event ids and cursors. */
  greeted = false;
  /** The name that it gave in `hello`. */
  publisher: string | undefined;
  /** It has published with a key, or deleted one. */
  wroteKeys = false;
  /** It said in `hello` that it can move, and has used no `radius`, whose reach depends on the broker. */
  movable = false;
  /** A running count of its requests, and of the events that it has published and been sent. */
  work = 0;
  /** Nothing more is read or sent. */
  ended = false;
  /** When it connected, in milliseconds since 1970. */
  readonly since: number;
  /** The broker's, with a clock whose tasks run inside the boundary. */
  private readonly context: LogContext;
  private readonly requests: RequestQueue;
  private readonly auth: SessionAuth;
  private subscribeHandler: SubscribeHandler | undefined;
  private publishHandler: PublishHandler | undefined;
  private fenceHandler: FenceHandler | undefined;
  private queryHandler: QueryHandler | undefined;
  private ticksAtBeat = 0;
  private window: ReadWindow | undefined;
  private lagMeter: LagMeter | undefined;
  /** The message whose unknown fields have been noted. One that has to wait is handled several times. */
  private checked: Fields | undefined;
  private faulted = false;
  private slow = false;

  constructor(
    private readonly host: SessionHost,
    private readonly socket: ClientSocket,
    format: Format,
    grant: Grant | undefined,
  ) {
    this.boundary = new FaultBoundary(host.context.clock, (error) => this.fault(error));
    const context = { ...host.context, clock: this.boundary };
    this.context = context;
    this.since = Math.floor(context.clock.wall());
    this.output = new SendBuffer(context, this.boundary, host.writeTurns, socket, format, () =>
      this.overflow(),
    );
    this.requests = new RequestQueue(
      context,
      this.boundary,
      socket,
      (message, overdue) => this.handle(message, overdue),
      (message) => this.prepare(message),
    );
    this.auth = new SessionAuth(context, host.authenticate, grant);
  }

  get grant(): Grant {
    return this.auth.grant;
  }

  /** Shared by its conflated views. */
  get readWindow(): ReadWindow {
    this.window ??= new ReadWindow(this.context, this.output);
    return this.window;
  }

  get extraBytes(): number {
    return this.socket.extraBytes ?? 0;
  }

  /** Every publish that has arrived has been answered, or after a fault never will be. */
  get idle(): boolean {
    return this.faulted || (this.requests.empty && !this.publishHandler?.open && !this.fenceHandler?.open);
  }

  get lag(): number {
    return Math.round(this.lagMeter?.lag ?? 0);
  }

  get pendingBytes(): number {
    return this.output.pending;
  }

  get status(): ClientStatus {
    const { subscribeHandler, publisher, since, lag, pendingBytes } = this;
    return {
      broker: this.context.mesh.self.id,
      address: this.socket.address,
      holder: this.grant.holder?.slice(0, LISTED_HOLDER_LENGTH),
      publisher,
      since,
      subscriptions: subscribeHandler?.size ?? 0,
      streams: [...(subscribeHandler?.streams ?? [])].slice(0, LISTED_STREAMS),
      lag,
      pendingBytes,
      replaying: subscribeHandler?.replaying ?? false,
    };
  }

  frame(bytes: Buffer, binary: boolean): void {
    if (this.ended) return;
    const { context, services, draining } = this.host;
    let messages: ScannedMessage[];
    try {
      messages = readFrame(bytes, binary, this.output.format, context.limits, services.fanouts.axesOf);
    } catch (error) {
      messages = [{ fields: {}, error: this.coded(error) }];
    }
    if (draining) {
      const error = drainingError();
      messages = messages.map(({ fields }) => ({ fields, error }));
    }
    // A CBOR frame is held as JSON, which is larger.
    let held = bytes.length;
    for (const { events } of messages) {
      this.work += 1 + (events?.count ?? 0);
      held = Math.max(held, events?.bytes.length ?? 0);
    }
    this.requests.push(messages, held);
  }

  /** Publishes that have arrived still go through: a client may send and close without waiting. */
  closed(): void {
    this.output.discard();
    this.stop();
  }

  private stop(): void {
    if (this.ended) return;
    this.ended = true;
    // This can be reached from the middle of a delivery, whose index must not change under it.
    this.boundary.soon(() => this.subscribeHandler?.close());
    this.boundary.run(() => this.output.close());
  }

  drained(): void {
    this.boundary.run(() => this.output.drained());
  }

  /** Sends `ok` if there is an id, or the error in any case. */
  answer(id: Id | undefined, error?: RangecastError): void {
    if (error !== undefined) {
      this.host.context.counters.refused++;
      if (id !== undefined) this.warnings.take(id);
      this.output.send({ op: 'error', id, code: error.code, message: error.message });
    } else if (id !== undefined) this.confirm({ op: 'ok', id });
  }

  /** Sends an `ok`, with the warnings of its request. */
  confirm(message: OkMessage): void {
    const warnings = this.warnings.take(message.id);
    this.output.send(warnings === undefined ? message : { ...message, warnings });
  }

  /** Sends the error and closes the connection with it. */
  closeWith(error: RangecastError, id?: Id): void {
    this.answer(id, error);
    this.end(closeReasonOf(error));
  }

  /** Drops what waits for the client, so that it reads the reason next. One whose socket holds most of it is cut off. */
  closeAsSlow(error: RangecastError): void {
    if (this.slow) return;
    this.slow = true;
    const { counters, log, memory } = this.context;
    const { pending } = this.output;
    const abort = memory.tight && 2 * this.socket.buffered > pending;
    counters.slowClosed++;
    log.warn({ pendingBytes: pending }, 'closed a client that was not reading');
    this.output.discard();
    this.closeWith(error);
    if (abort) this.boundary.run(() => this.socket.abort?.());
  }

  /** Sends a client on to another broker, with cursors to resume from. */
  sendElsewhere(): void {
    this.boundary.run(() => this.subscribeHandler?.sendCursors());
    if (this.greeted) this.output.send({ op: 'drain' });
    this.end('draining');
  }

  /** Asks a client to move. Fresh cursors keep its replay short. */
  refer({ id, url }: Peer): void {
    this.boundary.run(() => this.subscribeHandler?.sendCursors());
    this.output.send({ op: 'refer', url, broker: id });
  }

  /** Call once it has ended and is idle. */
  dispose(): void {
    this.requests.clear();
    this.publishHandler?.release();
  }

  /**
   * Runs twice in each beat period.
   * @param lagPeriod How often to measure the lag of a subscriber that keeps up.
   */
  tick(lagPeriod: number): void {
    // A token may be waiting, unread, for the broker to join.
    const failure = this.host.serving || this.requests.empty ? this.auth.failure() : undefined;
    if (failure !== undefined) this.closeWith(failure);
    else if (this.greeted && this.output.ticks === this.ticksAtBeat) {
      this.output.send({ op: 'beat' });
      this.ticksAtBeat = -1;
    } else this.ticksAtBeat = this.output.ticks;
    if (this.subscribeHandler !== undefined && !this.ended) {
      this.lagMeter ??= new LagMeter(this.context.clock, this.output);
      this.lagMeter.tick(lagPeriod, this.work, !this.requests.paused);
    }
    // A socket gives no word when a small backlog has gone.
    this.drained();
  }

  private end(reason: CloseReason): void {
    this.requests.clear();
    if (this.ended) return;
    this.stop();
    this.boundary.run(() => this.socket.close(CLOSE_STATUS[reason], reason));
  }

  /** Its state can no longer be trusted, so the connection ends. The client resumes on a new one. */
  private fault(error: unknown): void {
    this.context.log.error({ err: error }, 'closed a client after a fault in its connection');
    if (this.faulted) return;
    this.faulted = true;
    this.output.discard();
    this.closeWith(
      new RangecastError('internal', 'The broker failed on this connection. Its log has the cause.'),
    );
  }

  private overflow(): void {
    const cause = `More than ${this.context.limits.pendingBytes} bytes were waiting for this client. Resume from the cursor.`;
    this.closeAsSlow(new RangecastError('slow_consumer', cause));
  }

  private handle(message: ScannedMessage, overdue: boolean): boolean {
    const { fields, error } = message;
    const id = idOf(fields, this.host.context.limits.nameLength);
    if (this.auth.checking) {
      if (overdue)
        this.closeWith(new RangecastError('unauthorized', 'The token could not be verified in time.'));
      return overdue;
    }
    if (this.ended && !WRITING_OPS.includes(fields.op as string)) return true;
    try {
      if (error !== undefined) throw error;
      if (this.perform(id, message)) return true;
      if (overdue) throw timeoutError(this.context, this.host.serving);
      this.checked = fields;
      return false;
    } catch (thrown) {
      this.answer(id, this.coded(thrown));
      return true;
    }
  }

  /** Nothing is prepared beyond a message that may change the grant. */
  private prepare({ fields, events, error }: ScannedMessage): boolean {
    const { publishHandler, auth } = this;
    if (publishHandler === undefined || auth.checking || auth.failure() !== undefined) return false;
    if (fields.op === 'pub' && error === undefined) publishHandler.prepare(fields, events);
    return fields.op !== 'auth' && fields.op !== 'hello';
  }

  private perform(id: Id | undefined, { fields, events }: ScannedMessage): boolean {
    const { context } = this;
    const { services } = this.host;
    const { op } = fields;
    if (typeof op !== 'string') throw badMessage(`A message needs an "op": one of ${OPS.join(', ')}.`);
    if (!OPS.includes(op)) {
      throw new RangecastError(
        'unknown_op',
        `The op ${JSON.stringify(op.slice(0, 40))} is not one of ${OPS.join(', ')}.`,
      );
    }
    if (id === undefined && (fields.id ?? undefined) !== undefined)
      requireId(fields, context.limits.nameLength);
    if (id !== undefined && op !== 'hello' && this.checked !== fields)
      this.warnings.add(id, unknownFields(op, fields));
    if (op === 'auth')
      return this.verify(
        id,
        fields,
        () => id !== undefined && this.confirm({ op: 'ok', id, expires: this.grant.expires }),
      );
    if (!this.host.serving) return false;
    if (op === 'hello') return this.verify(id, fields, () => this.welcome(id, fields));
    const failure = this.auth.missing ? noToken() : this.auth.failure();
    if (failure !== undefined) {
      this.closeWith(failure, id);
      return true;
    }
    if (op === 'pub' || op === 'del') {
      this.wroteKeys ||= op === 'del' || fields.key != null;
      this.publishHandler ??= new PublishHandler(context, services, this);
      return op === 'pub' ? this.publishHandler.pub(id, fields, events) : this.publishHandler.del(id, fields);
    }
    if (op === 'fence' || op === 'unfence' || op === 'fences') {
      this.publishHandler ??= new PublishHandler(context, services, this);
      this.fenceHandler ??= new FenceHandler(context, services, this, this.publishHandler);
      return this.fenceHandler[op](fields);
    }
    if (op === 'sub' || op === 'unsub') {
      this.subscribeHandler ??= new SubscribeHandler(context, services, this);
      this.subscribeHandler[op](fields);
    } else {
      this.queryHandler ??= new QueryHandler(context, services, this);
      this.queryHandler[op as 'query' | 'sample' | 'streams'](fields);
    }
    return true;
  }

  private verify(id: Id | undefined, fields: Fields, accepted: () => void): true {
    const { auth } = this;
    const publisher = optionalName(fields, 'publisher', MAX_PUBLISHER_LENGTH);
    if (/[ ~]/.test(publisher ?? '')) throw badMessage('"publisher" must not hold a space or a tilde.');
    auth.verify(
      fields.token,
      this.boundary.wrap((outcome) => {
        if (outcome instanceof RangecastError) {
          // A failed refresh leaves the present token in force.
          if (auth.missing || fields.op === 'hello') this.closeWith(outcome, id);
          else this.answer(id, outcome);
        } else if (this.subscribeHandler?.survives(outcome) === false) {
          const cause = 'The new token changes what this connection may see. Connect again with it.';
          this.closeWith(new RangecastError('token_expired', cause), id);
        } else {
          auth.grant = outcome;
          this.publisher ??= publisher;
          accepted();
        }
      }),
    );
    return true;
  }

  private welcome(id: Id | undefined, { movable, compact }: Fields): void {
    const { mesh, limits, timers } = this.host.context;
    const peers = this.host.peers();
    this.greeted = true;
    this.movable = movable === true;
    this.output.compact = compact === true;
    this.output.send({
      op: 'welcome',
      id,
      version: PROTOCOL_VERSION,
      broker: mesh.self.id,
      ...peers,
      beat: timers.clientBeat,
      limits: { frameBytes: limits.frameBytes, eventBytes: limits.eventBytes },
      expires: this.grant.expires,
    });
  }

  private coded(error: unknown): RangecastError {
    if (error instanceof RangecastError) return error;
    this.host.context.log.error({ err: error }, 'a request failed');
    return new RangecastError('internal', 'The broker failed on this message. Its log has the cause.');
  }
}
