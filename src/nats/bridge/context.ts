import { headers } from 'nats';
import { type Client, connect } from '../../client/node.js';
import { TRANSIENT_ERRORS } from '../../client/subscribe/base-subscription.js';
import type { ClientOptions } from '../../client/types.js';
import { BatchQueue } from '../../core/batch-queue.js';
import { systemClock } from '../../core/clock.js';
import { type Logger, LogThrottle, silentLogger } from '../../core/logger.js';
import { type ErrorCode, RangecastError } from '../../protocol/errors.js';
import { explain, headerBytes } from '../connection/jetstream-api.js';
import { NatsClient } from '../connection/nats-client.js';
import type { BridgeCounters } from '../types.js';
import { type BridgeOptions, DEFAULT_NAME } from './options.js';
import { DEAD_LETTER_HEADER } from './origin.js';

export interface BridgeRoute {
  /** Resolves once the route is active. */
  start(): Promise<void>;
  /** Takes no more, and resolves once what it holds has been passed on. */
  drain(): Promise<void>;
}

/** A fault in the set-up, which retrying will not fix. */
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
  }

  /** Repeats work through outages on either side. Rejects on a lasting fault, or once the bridge has closed. */
  retry<T>(what: string, work: () => Promise<T>): Promise<T> {
    return this.nats.retry('bridge', work, (error) => {
      if (error instanceof SetupError || (error instanceof RangecastError && !RETRIABLE.has(error.code)))
        throw error;
      this.log.warn({ reason: explain(this.nats, error) }, `cannot ${what}; still trying`);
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

  /** Counts and logs something that can never be passed on, and sends it to the dead-letter subject. */
  reject(subject: string, stream: string, payload: Uint8Array, error: unknown): void {
    const { nats } = this;
    const { deadLetter } = this.options;
    const reason = explain(nats, error).slice(0, REASON_LENGTH);
    this.counters.rejected++;
    this.log.warn({ subject, stream, bytes: payload.length, reason }, 'rejected a message');
    if (deadLetter === undefined) return;
    const head = headers();
    head.set(DEAD_LETTER_HEADER, reason.replace(/\p{Cc}/gu, ' '));
    head.set('Rangecast-Subject', subject.replace(/\p{Cc}/gu, ' '));
    head.set('Rangecast-Bytes', String(payload.length));
    const kept = payload.subarray(0, Math.max(0, nats.maxPayload - headerBytes(head)));
    nats
      .run(async (connection) => connection.publish(deadLetter, kept, { headers: head }))
      .catch((failure) => this.log.warn({ subject, reason: explain(nats, failure) }, 'lost a dead letter'));
  }

  async close(): Promise<void> {
    const closing = this.nats.close();
    await Promise.allSettled([closing, ...Array.from(this.#clients, (client) => client.close())]);
  }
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
