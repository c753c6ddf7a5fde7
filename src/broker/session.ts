import { FaultBoundary } from '../core/fault-boundary.js';
import type { Context } from '../log/context.js';
import type { ProducerTable } from '../log/producer-table.js';
import type { ScannedMessage } from '../match/frame-scan.js';
import { CLOSE_STATUS, type CloseReason, RangecastError } from '../protocol/errors.js';
import { type Format, type Id, PROTOCOL_VERSION } from '../protocol/messages.js';
import type { Caller } from './caller.js';
import type { FanoutTable } from './fanout-table.js';
import type { Authenticate, Grant } from './grant.js';
import { PublishHandler } from './publish-handler.js';
import { QueryHandler } from './query-handler.js';
import { noToken, SessionAuth } from './session-auth.js';
import { SubscribeHandler } from './subscribe-handler.js';
import { badMessage, type Fields, idOf, optionalName, requireId } from './wire/fields.js';
import { readFrame } from './wire/read-frame.js';
import { RequestQueue } from './wire/request-queue.js';
import { SendBuffer } from './wire/send-buffer.js';
import type { ClientHandler, ClientSocket } from './wire/socket.js';

const OPS = ['sub', 'unsub', 'pub', 'del', 'query', 'sample', 'hello', 'auth'];
const MAX_PUBLISHER_LENGTH = 64;

/** What a session needs from its broker. */
export interface SessionHost {
  readonly context: Context;
  readonly channels: FanoutTable;
  readonly publications: ProducerTable;
  readonly authenticate: Authenticate | undefined;
  /** It has joined and knows the mesh's sources. Requests wait for that. */
  readonly serving: boolean;
  readonly draining: boolean;
  /** Other brokers, for clients to fail over to. */
  readonly urls: string[];
}

/** One client's connection: takes its messages in order, and hands each to the part that deals with it. */
export class Session implements ClientHandler, Caller {
  readonly boundary: FaultBoundary;
  readonly outbox: SendBuffer;
  greeted = false;
  publisher: string | undefined;
  /** Nothing more is read or sent. */
  ended = false;
  /** The broker's, with a clock whose tasks run inside the boundary. */
  private readonly context: Context;
  private readonly inbox: RequestQueue;
  private readonly credentials: SessionAuth;
  private subscribing: SubscribeHandler | undefined;
  private publishing: PublishHandler | undefined;
  private inquiring: QueryHandler | undefined;
  private framesAtBeat = 0;
  private faulted = false;

  constructor(
    private readonly host: SessionHost,
    private readonly socket: ClientSocket,
    format: Format,
    grant: Grant | undefined,
  ) {
    this.boundary = new FaultBoundary(host.context.clock, (error) => this.fault(error));
    const context = { ...host.context, clock: this.boundary };
    this.context = context;
    this.outbox = new SendBuffer(context, this.boundary, socket, format, () => this.overflow());
    this.inbox = new RequestQueue(context, socket, (message, overdue) => this.handle(message, overdue));
    this.credentials = new SessionAuth(context, host.authenticate, grant);
  }

  get grant(): Grant {
    return this.credentials.grant;
  }

  /** Every publish that has arrived has been answered, or after a fault never will be. */
  get idle(): boolean {
    return this.faulted || (this.inbox.empty && !this.publishing?.open);
  }

  frame(bytes: Buffer, binary: boolean): void {
    if (this.ended) return;
    const { context, channels, draining } = this.host;
    let messages: ScannedMessage[];
    try {
      messages = readFrame(bytes, binary, this.outbox.format, context.limits, channels.axesOf);
    } catch (error) {
      messages = [{ fields: {}, error: this.coded(error) }];
    }
    if (draining) {
      const error = new RangecastError('draining', 'This broker is leaving. Connect to another.');
      messages = messages.map(({ fields }) => ({ fields, error }));
    }
    this.boundary.run(() => this.inbox.push(messages, bytes.length));
  }

  /** Publishes that have arrived still go through: a client may send and close without waiting. */
  closed(): void {
    if (this.ended) return;
    this.ended = true;
    // This can be reached from the middle of a delivery, whose index must not change under it.
    this.boundary.soon(() => this.subscribing?.close());
    this.boundary.run(() => this.outbox.close());
  }

  answer(id: Id | undefined, error?: RangecastError): void {
    if (error !== undefined) {
      this.host.context.counters.refused++;
      this.outbox.send({ op: 'error', id, code: error.code, message: error.message });
    } else if (id !== undefined) this.outbox.send({ op: 'ok', id });
  }

  /** Sends the error and closes the connection with it. */
  expel(error: RangecastError, id?: Id): void {
    this.answer(id, error);
    this.end(error.code in CLOSE_STATUS ? (error.code as CloseReason) : 'unauthorized');
  }

  /** Sends a client on to another broker, with cursors to resume from. */
  release(): void {
    this.boundary.run(() => this.subscribing?.sendCursors());
    if (this.greeted) this.outbox.send({ op: 'drain' });
    this.end('draining');
  }

  /** Call once it has ended and is idle. */
  forget(): void {
    this.publishing?.release();
  }

  /** Runs twice in each beat period. */
  tend(now: number): void {
    // A token may be waiting, unread, for the broker to join.
    const lapse = this.host.serving || this.inbox.empty ? this.credentials.lapse(now) : undefined;
    if (lapse !== undefined) this.expel(lapse);
    else if (this.greeted && this.outbox.frames === this.framesAtBeat) {
      this.outbox.send({ op: 'beat' });
      this.framesAtBeat = -1;
    } else this.framesAtBeat = this.outbox.frames;
  }

  private end(reason: CloseReason): void {
    this.inbox.clear();
    if (this.ended) return;
    this.closed();
    this.boundary.run(() => this.socket.close(CLOSE_STATUS[reason], reason));
  }

  /** Its state can no longer be trusted, so the connection ends. The client resumes on a new one. */
  private fault(error: unknown): void {
    this.context.log.error({ err: error }, 'closed a client after a fault in its connection');
    if (this.faulted) return;
    this.faulted = true;
    this.outbox.discard();
    this.expel(
      new RangecastError('internal', 'The broker failed on this connection. Its log has the cause.'),
    );
  }

  private overflow(): void {
    const { counters, limits, log } = this.host.context;
    counters.slowClosed++;
    log.warn({ pendingBytes: limits.pendingBytes }, 'closed a client that was not reading');
    const cause = `More than ${limits.pendingBytes} bytes were waiting for this client. Resume from the cursor.`;
    this.expel(new RangecastError('slow_consumer', cause));
  }

  private handle(message: ScannedMessage, overdue: boolean): boolean {
    const { fields, error } = message;
    const id = idOf(fields, this.host.context.limits.nameLength);
    if (this.credentials.checking) {
      if (overdue) this.expel(new RangecastError('unauthorized', 'The token could not be verified in time.'));
      return overdue;
    }
    if (this.ended && fields.op !== 'pub' && fields.op !== 'del') return true;
    try {
      if (error !== undefined) throw error;
      if (this.perform(id, message)) return true;
      if (overdue) throw this.delay();
      return false;
    } catch (thrown) {
      this.answer(id, this.coded(thrown));
      return true;
    }
  }

  private perform(id: Id | undefined, { fields, events }: ScannedMessage): boolean {
    const { context } = this;
    const { channels, publications } = this.host;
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
    if (op === 'auth')
      return this.verify(
        id,
        fields,
        () => id !== undefined && this.outbox.send({ op: 'ok', id, expires: this.grant.expires }),
      );
    if (!this.host.serving) return false;
    if (op === 'hello') return this.verify(id, fields, () => this.welcome(id));
    const lapse = this.credentials.missing ? noToken() : this.credentials.lapse(context.clock.now());
    if (lapse !== undefined) {
      this.expel(lapse, id);
      return true;
    }
    if (op === 'pub' || op === 'del') {
      this.publishing ??= new PublishHandler(context, publications, channels.values.dispatch, this);
      return op === 'pub' ? this.publishing.pub(id, fields, events) : this.publishing.del(id, fields);
    }
    if (op === 'sub' || op === 'unsub') {
      this.subscribing ??= new SubscribeHandler(context, channels, this);
      this.subscribing[op](fields);
    } else {
      this.inquiring ??= new QueryHandler(context, channels, this);
      this.inquiring[op as 'query' | 'sample'](fields);
    }
    return true;
  }

  private verify(id: Id | undefined, fields: Fields, accepted: () => void): true {
    const { credentials } = this;
    const publisher = optionalName(fields, 'publisher', MAX_PUBLISHER_LENGTH);
    if (/[ ~]/.test(publisher ?? '')) throw badMessage('"publisher" must not hold a space or a tilde.');
    credentials.verify(
      fields.token,
      this.boundary.wrap((outcome) => {
        if (outcome instanceof RangecastError) {
          // A failed refresh leaves the present token in force.
          if (credentials.missing || fields.op === 'hello') this.expel(outcome, id);
          else this.answer(id, outcome);
        } else if (this.subscribing?.survives(outcome) === false) {
          const cause = 'The new token changes what this connection may see. Connect again with it.';
          this.expel(new RangecastError('token_expired', cause), id);
        } else {
          credentials.grant = outcome;
          this.publisher ??= publisher;
          accepted();
        }
      }),
    );
    return true;
  }

  private welcome(id: Id | undefined): void {
    const { mesh, limits, timers } = this.host.context;
    this.greeted = true;
    this.outbox.send({
      op: 'welcome',
      id,
      version: PROTOCOL_VERSION,
      broker: mesh.self.id,
      urls: this.host.urls,
      beat: timers.clientBeat,
      limits: { frameBytes: limits.frameBytes, eventBytes: limits.eventBytes },
      expires: this.grant.expires,
    });
  }

  /** Why a request has waited past its deadline. Nothing of it has been published. */
  private delay(): RangecastError {
    const { journal, timers } = this.host.context;
    if (!this.host.serving)
      return new RangecastError('not_ready', 'This broker has not joined its mesh yet.');
    if (journal?.writable === false) {
      return new RangecastError(
        'journal_unavailable',
        `Nothing was published, because of the journal: ${journal.trouble}.`,
      );
    }
    return new RangecastError(
      'unavailable',
      `Nothing was published: the mesh stayed busy for ${timers.publish} ms.`,
    );
  }

  private coded(error: unknown): RangecastError {
    if (error instanceof RangecastError) return error;
    this.host.context.log.error({ err: error }, 'a request failed');
    return new RangecastError('internal', 'The broker failed on this message. Its log has the cause.');
  }
}
