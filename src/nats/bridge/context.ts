import { headers } from 'nats';
import { type Client, connect } from '../../client/node.js';
import type { ClientOptions } from '../../client/types.js';
import { type Logger, silentLogger } from '../../core/logger.js';
import { type ErrorCode, RangecastError } from '../../protocol/errors.js';
import { explain, headerBytes } from '../connection/jetstream-api.js';
import { NatsClient } from '../connection/nats-client.js';
import type { BridgeCounters } from '../types.js';
import { type BridgeOptions, DEFAULT_NAME } from './options.js';
import { DEAD_LETTER_HEADER } from './origin.js';
import { sparingLog } from './sparing-log.js';

export interface Route {
  /** Resolves once the route is active. */
  start(): Promise<void>;
  /** Takes no more, and resolves once what it holds has been passed on. */
  drain(): Promise<void>;
}

/** A fault that trying again will not mend. */
export class SetupError extends Error {}

/** Refusals by the mesh that may pass. */
const PASSING: ReadonlySet<ErrorCode> = new Set([
  'connect_failed',
  'unavailable',
  'journal_unavailable',
  'rate_limited',
  'store_full',
  'too_many',
  'internal',
]);
const REASON_LENGTH = 200;

/** What all routes of a bridge share. */
export class BridgeContext {
  readonly name: string;
  readonly log: Logger;
  readonly link: NatsClient;
  readonly counters: BridgeCounters = { in: 0, out: 0, looped: 0, rejected: 0, dropped: 0, gaps: 0 };
  readonly #clients = new Set<Client>();

  constructor(
    readonly options: BridgeOptions,
    /** Ends the bridge. */
    readonly fail: (error: unknown) => void,
  ) {
    this.name = options.name ?? DEFAULT_NAME;
    this.log = sparingLog(options.log ?? silentLogger);
    this.link = new NatsClient(
      options.nats,
      options.natsAccess ?? {},
      `rangecast bridge ${this.name}`,
      this.log,
    );
  }

  /** Repeats work through outages on either side. Rejects on a lasting fault, or once the bridge has closed. */
  async insist<T>(what: string, work: () => Promise<T>): Promise<T> {
    const { link } = this;
    while (!link.closed) {
      try {
        return await work();
      } catch (error) {
        const fromMesh = error instanceof RangecastError;
        if (error instanceof SetupError || (fromMesh && !PASSING.has(error.code))) throw error;
        // The link reports its own outages.
        if (link.up || fromMesh)
          this.log.warn({ reason: explain(link, error) }, `cannot ${what}; still trying`);
        await link.pause();
      }
    }
    throw new RangecastError('closed', 'The bridge is closed');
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
    return this.insist('reach the mesh', async () => {
      const client = await connect(url, options);
      this.#clients.add(client);
      if (this.link.closed) await client.close();
      return client;
    });
  }

  /** Counts and logs something that can never be passed on, and sends it to the dead-letter subject. */
  reject(subject: string, stream: string, payload: Uint8Array, error: unknown): void {
    const { link } = this;
    const { deadLetter } = this.options;
    const reason = explain(link, error).slice(0, REASON_LENGTH);
    this.counters.rejected++;
    this.log.warn({ subject, stream, bytes: payload.length, reason }, 'rejected a message');
    if (deadLetter === undefined) return;
    const head = headers();
    head.set(DEAD_LETTER_HEADER, reason.replace(/\p{Cc}/gu, ' '));
    head.set('Rangecast-Subject', subject.replace(/\p{Cc}/gu, ' '));
    head.set('Rangecast-Bytes', String(payload.length));
    const kept = payload.subarray(0, Math.max(0, link.maxPayload - headerBytes(head)));
    link
      .run(async (connection) => connection.publish(deadLetter, kept, { headers: head }))
      .catch((failure) => this.log.warn({ subject, reason: explain(link, failure) }, 'lost a dead letter'));
  }

  async close(): Promise<void> {
    const closing = this.link.close();
    await Promise.allSettled([closing, ...Array.from(this.#clients, (client) => client.close())]);
  }
}
