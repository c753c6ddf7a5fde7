import { NatsError } from 'nats';
import { type Client, connect } from '../../client/node.js';
import { TRANSIENT_ERRORS } from '../../client/subscribe/base-subscription.js';
import type { ClientOptions } from '../../client/types.js';
import { BatchQueue } from '../../core/batch-queue.js';
import { systemClock } from '../../core/clock.js';
import { type Logger, LogThrottle, silentLogger } from '../../core/logger.js';
import { type ErrorCode, RangecastError } from '../../protocol/errors.js';
import { explain, isForbidden } from '../connection/jetstream-api.js';
import { NatsClient } from '../connection/nats-client.js';
import type { BridgeCounters } from '../types.js';
import { DeadLetters } from './dead-letters.js';
import { DeniedPublishes } from './denied-publishes.js';
import { type BridgeOptions, DEFAULT_NAME } from './options.js';

export interface BridgeRoute {
  /** Resolves once the route is active. */
  start(): Promise<void>;
  /** Takes no more, and resolves once what it holds has been passed on. */
  drain(): Promise<void>;
}

/** A fault in the set-up, which only an operator can mend. */
export class SetupError extends Error {}

/** Refusals by the mesh that may not recur. */
const RETRIABLE: ReadonlySet<ErrorCode> = new Set([
  ...TRANSIENT_ERRORS,
  'connect_failed',
  'store_full',
  'too_many',
]);
const REASON_LENGTH = 200;
const LOG_PERIOD_MS = 10_000;
const LINES_PER_PERIOD = 20;
const ROUND_BYTES = 2 * 1024 * 1024;
/** Counted for each item of a queue on top of its bytes, so that tiny ones are bounded too. */
export const ITEM_OVERHEAD_BYTES = 256;

/** What all routes of a bridge share: connections, counters, the log and the retry policy. */
export class BridgeContext {
  readonly name: string;
  readonly log: Logger;
  readonly nats: NatsClient;
  readonly counters: BridgeCounters = { in: 0, out: 0, looped: 0, rejected: 0, dropped: 0, gaps: 0 };
  readonly denials: DeniedPublishes;
  /** Every route has been active. */
  ready = false;
  readonly #deadLetters: DeadLetters | undefined;
  readonly #clients = new Set<Client>();

  constructor(
    readonly options: BridgeOptions,
    /** Ends the bridge. */
    readonly fail: (error: unknown) => void,
  ) {
    this.name = options.name ?? DEFAULT_NAME;
    this.log = throttled(options.log ?? silentLogger);
    this.nats = new NatsClient(
      options.nats,
      options.natsAccess ?? {},
      `rangecast bridge ${this.name}`,
      this.log,
    );
    this.denials = new DeniedPublishes(this.nats);
    if (options.deadLetter !== undefined)
      this.#deadLetters = new DeadLetters(this.nats, this.denials, this.log, options.deadLetter);
  }

  /**
   * Repeats work through outages on either side. Rejects on a lasting refusal by the mesh, or once the bridge has
   * closed. A fault in the set-up of NATS fails the start; later it is waited out, as a stream may come back.
   */
  retry<T>(what: string, work: () => Promise<T>): Promise<T> {
    return this.nats.retry('bridge', work, (error) => {
      if (error instanceof RangecastError && !RETRIABLE.has(error.code)) throw error;
      const reason = explain(this.nats, error);
      if (!this.ready && error instanceof SetupError) throw error;
      if (!this.ready && isRefusedByNats(error)) throw new SetupError(`Cannot ${what}: ${reason}`);
      this.log.warn({ reason }, `cannot ${what}; still trying`);
    });
  }

  /** A queue that ends the bridge if `send` rejects. */
  queue<T>(send: (round: T[]) => Promise<void>): BatchQueue<T> {
    return new BatchQueue({
      clock: systemClock,
      roundBytes: ROUND_BYTES,
      linger: true,
      send: (round, done) => void send(round).then(done, this.fail),
    });
  }

  /** A connection to the mesh, which lasts until the bridge closes. */
  connectMesh(publisherPrefix?: string): Promise<Client> {
    const { url, token, tls } = this.options;
    const options: ClientOptions = {
      token,
      tls,
      publisherPrefix,
      closeTimeout: 0,
      onState: (state, detail) => {
        if (state === 'reconnecting') this.log.warn(detail, 'lost the connection to the mesh; reconnecting');
        if (state === 'connected') this.log.info(detail, 'connected to the mesh');
      },
      onError: (error) => {
        // Other errors also reach the call that caused them.
        const { code } = error as RangecastError;
        const shutOut = code === 'unauthorized' || code === 'token_expired';
        if (shutOut && typeof token !== 'function') this.fail(error);
      },
    };
    return this.retry('reach the mesh', async () => {
      const client = await connect(url, options);
      this.#clients.add(client);
      if (this.nats.closed) await client.close();
      return client;
    });
  }

  /**
   * Counts and logs something that can never be passed on, and sends it to the dead-letter subject. `lastCopy` says
   * that the original is to be deleted, and the result then says whether that is safe.
   */
  async reject(
    subject: string,
    stream: string,
    payload: Uint8Array,
    error: unknown,
    lastCopy = false,
  ): Promise<boolean> {
    const reason = explain(this.nats, error).slice(0, REASON_LENGTH);
    this.counters.rejected++;
    this.log.warn({ subject, stream, bytes: payload.length, reason }, 'rejected a message');
    return this.#deadLetters?.send(subject, payload, reason, lastCopy) ?? false;
  }

  async close(): Promise<void> {
    const closing = this.nats.close();
    await Promise.allSettled([closing, ...Array.from(this.#clients, (client) => client.close())]);
  }
}

/** JetStream answers 503 while it cannot serve for now, as during an election, and 404 for what is yet to appear. */
function isRefusedByNats(error: unknown): boolean {
  const status = error instanceof NatsError ? error.api_error?.code : undefined;
  return isForbidden(error) || (status !== undefined && status !== 503 && status !== 404);
}

/** A fault may recur for every message. The next line that is written says how many were `suppressed`. */
function throttled(log: Logger): Logger {
  const throttle = new LogThrottle(systemClock, LOG_PERIOD_MS, LINES_PER_PERIOD);
  const at = (level: keyof Logger) => (fields: object, message: string) =>
    throttle.pass(message, (suppressed) =>
      log[level](suppressed > 0 ? { ...fields, suppressed } : fields, message),
    );
  return { debug: at('debug'), info: at('info'), warn: at('warn'), error: at('error') };
}
