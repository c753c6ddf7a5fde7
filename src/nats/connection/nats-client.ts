import { setTimeout as sleep } from 'node:timers/promises';
import {
  type ConnectionOptions,
  DebugEvents,
  ErrorCode,
  Events,
  type JetStreamClient,
  type NatsConnection,
  type NatsError,
} from 'nats';
import type { Logger } from '../../core/logger.js';
import { Signal } from '../../core/signal.js';
import { RangecastError } from '../../protocol/errors.js';
import type { NatsAccess } from '../types.js';
import { accessOptions, parseNatsUrls } from './access.js';
import { NatsSockets } from './sockets.js';

export const REQUEST_MS = 10_000;
const RETRY_MS = 250;
/** This many resets in a row, straight after the TLS handshake, count as a refused certificate. */
const TLS_RESETS = 3;
/** This many unanswered pings end a connection. */
const UNANSWERED_PINGS = 3;
/** The server's default, assumed until it has said otherwise. */
const DEFAULT_MAX_PAYLOAD = 1024 * 1024;

/** In milliseconds. */
export interface NatsTimers {
  readonly dial: number;
  readonly ping: number;
  /** How often a server that has been lost is asked whether it refuses us. */
  readonly probe: number;
}

const DEFAULT_TIMERS: NatsTimers = { dial: 5000, ping: 2000, probe: 2000 };

/**
 * A connection to NATS that reconnects by itself, whether or not the server is there at first. Nothing is
 * buffered while it is down: `run` fails at once, and `retry` repeats the work.
 */
export class NatsClient {
  /** The servers' addresses without credentials, for messages. */
  readonly address: string;
  /** Why it is down, as a phrase; empty while it is up. */
  downReason: string;
  maxPayload = DEFAULT_MAX_PAYLOAD;
  closed = false;
  /** Notified when it comes up, goes down or is closed. */
  readonly statusChanged = new Signal();
  readonly #options: ConnectionOptions;
  readonly #unreachable: string;
  readonly #sockets = new NatsSockets();
  #connection: NatsConnection | undefined;
  #jetStream!: JetStreamClient;
  /** Identifies the present outage, so that the probes of an earlier one stop. */
  #outage: object | undefined;
  /** Work that the loss of the connection must fail: the library would let it run into its timeout. */
  readonly #running = new Set<(error: Error) => void>();
  readonly #watchers = new Set<() => void>();

  /** `url` may list several servers, with commas between. */
  constructor(
    url: string,
    access: NatsAccess,
    name: string,
    private readonly log: Logger,
    private readonly timers: NatsTimers = DEFAULT_TIMERS,
  ) {
    const urls = parseNatsUrls(url);
    this.address = urls.map((each) => `${each.protocol}//${each.host}`).join(',');
    this.#unreachable = `NATS at ${this.address} is unreachable`;
    this.downReason = this.#unreachable;
    this.#options = {
      ...accessOptions(urls, access),
      name,
      maxReconnectAttempts: -1,
      ignoreAuthErrorAbort: true,
      reconnectTimeWait: RETRY_MS,
      timeout: timers.dial,
      pingInterval: timers.ping,
      maxPingOut: UNANSWERED_PINGS,
      noAsyncTraces: true,
    };
  }

  get up(): boolean {
    return this.downReason === '';
  }

  /** Tries once, and throws if the server refuses us. If it is merely absent, keeps trying in the background. */
  async open(): Promise<void> {
    const refusal = await this.#dial();
    if (refusal !== undefined) throw new Error(refusal);
    if (this.up || this.closed) return;
    this.log.warn({ nats: this.address }, 'NATS is unreachable; waiting for it');
    void this.#keepDialling();
  }

  /** Calls back after each connect and reconnect. Subscriptions last through reconnects. */
  onUp(watcher: () => void): void {
    this.#watchers.add(watcher);
  }

  /** Runs work on the connection. Rejects at once if that is down, or goes down meanwhile. */
  run<T>(work: (connection: NatsConnection, jetStream: JetStreamClient) => Promise<T>): Promise<T> {
    const connection = this.#connection;
    if (connection === undefined || !this.up) return Promise.reject(new Error(this.downReason));
    return new Promise((resolve, reject) => {
      const result = work(connection, this.#jetStream);
      this.#running.add(reject);
      result.then(resolve, reject).then(() => this.#running.delete(reject));
    });
  }

  /** Makes a round trip to the server, and says whether that succeeded. */
  flush(): Promise<boolean> {
    return this.run((connection) => connection.flush().then(() => true)).catch(() => false);
  }

  /**
   * Repeats work until it succeeds, or rejects once this client is closed. `failed` gets each error that an
   * outage of NATS does not explain, and may throw to give up. Through an outage it waits for the reconnect.
   */
  async retry<T>(owner: string, work: () => Promise<T>, failed: (error: unknown) => void): Promise<T> {
    while (!this.closed) {
      try {
        return await work();
      } catch (error) {
        if (this.up || error instanceof RangecastError) {
          failed(error);
          await sleep(RETRY_MS);
        } else await this.statusChanged.until(() => this.up || this.closed);
      }
    }
    throw new RangecastError('closed', `The ${owner} is closed`);
  }

  async close(): Promise<void> {
    this.closed = true;
    this.#goDown('the connection to NATS is closed');
    await this.#connection?.close();
    this.#sockets.close();
  }

  /** Returns the reason if the server is reachable and refuses the connection. */
  async #dial(): Promise<string | undefined> {
    const outcome = await this.#probe();
    if (outcome !== true) return outcome;
    const connection = await this.#sockets.connect(this.#options).catch(() => undefined);
    if (connection === undefined) return undefined;
    this.#connection = connection;
    this.#jetStream = connection.jetstream({ timeout: REQUEST_MS });
    if (this.closed) {
      await connection.close();
    } else {
      void this.#watchStatus(connection);
      this.#comeUp(connection);
    }
    return undefined;
  }

  /**
   * True if the server lets us in, and the reason if it will not. A connection that may reconnect hides that
   * reason: TLS 1.3 refuses a client's certificate after the handshake, and the library then merely times out.
   */
  async #probe(): Promise<true | string | undefined> {
    const options = { ...this.#options, reconnect: false };
    for (let resets = 0; resets < TLS_RESETS; resets++) {
      let shookHands = false;
      // The library asks for the credentials once the transport is up.
      const authenticator = [
        options.authenticator ?? [],
        () => {
          shookHands = true;
        },
      ].flat();
      try {
        await (await this.#sockets.connect({ ...options, authenticator })).close();
        return true;
      } catch (thrown) {
        const error = thrown as NatsError | undefined;
        // The server's alert is often lost in its reset.
        const reset = shookHands && options.tls !== undefined && /ECONNRESET|EPIPE/.test(error?.code ?? '');
        if (!reset) return this.#refusal(error);
      }
    }
    return this.#refusal({ code: 'ALERT_BAD_CERTIFICATE', message: '' });
  }

  /** The library reconnects by itself, and does not say why it fails. */
  async #keepProbing(): Promise<void> {
    const outage = {};
    this.#outage = outage;
    for (;;) {
      await sleep(this.timers.probe, undefined, { ref: false });
      if (this.closed || this.#outage !== outage) return;
      const outcome = await this.#probe();
      if (outcome !== true && this.#outage === outage) this.#report(outcome);
    }
  }

  async #keepDialling(): Promise<void> {
    while (this.#connection === undefined) {
      await sleep(RETRY_MS);
      if (this.closed) return;
      this.#report(await this.#dial());
    }
  }

  async #watchStatus(connection: NatsConnection): Promise<void> {
    for await (const status of connection.status()) {
      if (this.closed) return;
      const silent = status.type === DebugEvents.StaleConnection;
      if (status.type === Events.Reconnect) {
        this.#comeUp(connection);
      } else if ((silent || status.type === Events.Disconnect) && this.up) {
        this.log.warn({ nats: this.address }, 'lost the connection to NATS; reconnecting');
        this.#goDown(silent ? `NATS at ${this.address} does not answer` : this.#unreachable);
        void this.#keepProbing();
      } else if (status.type === Events.Error && this.up) {
        const fields = { nats: this.address, code: status.data, ...status.permissionContext };
        this.log.error(fields, 'NATS reported an error');
      }
    }
  }

  #comeUp(connection: NatsConnection): void {
    this.downReason = '';
    this.#outage = undefined;
    this.maxPayload = connection.info?.max_payload ?? this.maxPayload;
    this.log.info({ nats: this.address }, 'connected to NATS');
    for (const watcher of this.#watchers) watcher();
    this.statusChanged.notify();
  }

  #goDown(downReason: string): void {
    this.downReason = downReason;
    const error = new Error(downReason);
    for (const reject of this.#running) reject(error);
    this.#running.clear();
    this.statusChanged.notify();
  }

  #report(refusal: string | undefined): void {
    if (refusal === undefined || refusal === this.downReason || this.closed) return;
    this.downReason = refusal;
    this.log.error({ reason: refusal }, 'NATS refuses the connection; still trying');
  }

  #refusal(error: { code?: string; message: string } | undefined): string | undefined {
    const code = error?.code ?? '';
    const server = `NATS at ${this.address}`;
    if (/AUTHORIZATION|AUTHENTICATION_EXPIRED|ACCOUNT_EXPIRED|BAD_CREDS|BAD_AUTH/.test(code)) {
      return `${server} refused the credentials: check the token, user and password, or creds file`;
    }
    if (code === ErrorCode.ServerOptionNotAvailable) return `${server} does not offer TLS`;
    if (/ALERT.*(CERTIFICATE|UNKNOWN_CA)/.test(code)) {
      return `TLS with ${server} failed: it wants a client certificate that it trusts`;
    }
    if (/TLS|SSL|CERT|SIGNATURE/.test(code)) return `TLS with ${server} failed: ${error?.message}`;
    return undefined;
  }
}
