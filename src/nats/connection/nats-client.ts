import { setTimeout as sleep } from 'node:timers/promises';
import {
  type ConnectionOptions,
  DebugEvents,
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
import { onServerError, protocolOf } from './protocol.js';
import { limitReached, type Refusal, refusalOf } from './refusals.js';
import { NatsSockets } from './sockets.js';
import { SpareConnection } from './spare-connection.js';

const RETRY_MS = 250;
/** How long work that is under way may hold up a move to another server. */
const FINISH_MS = 1500;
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
  /** How long JetStream may take to answer. A request that a stopping leader had taken is never answered. */
  readonly request: number;
  /** How often a server that has been lost is asked whether it refuses us. */
  readonly probe: number;
}

const DEFAULT_TIMERS: NatsTimers = { dial: 5000, ping: 2000, request: 10_000, probe: 2000 };

/**
 * A connection to NATS that reconnects by itself, whether or not the server is there at first. Nothing is
 * buffered while it is down: `run` fails at once, and `retry` repeats the work.
 */
export class NatsClient {
  /** The servers' addresses without credentials, for messages. */
  readonly address: string;
  readonly timers: NatsTimers;
  readonly inboxPrefix: string;
  readonly jsDomain: string | undefined;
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
  readonly #workEnded = new Signal();
  readonly #watchers = new Set<() => void>();
  /** Counts connects and reconnects. */
  #connects = 0;
  /** Counts the subscriptions that the server has refused for a limit. */
  #refusedSubscriptions = 0;
  /** While the connection changes servers on purpose. It stays up meanwhile, and new work waits. */
  #moving: Promise<void> | undefined;

  /** `url` may list several servers, with commas between. */
  constructor(
    url: string,
    access: NatsAccess,
    name: string,
    private readonly log: Logger,
    timers: Partial<NatsTimers> = {},
  ) {
    this.timers = { ...DEFAULT_TIMERS, ...timers };
    const urls = parseNatsUrls(url);
    this.address = urls.map((each) => `${each.protocol}//${each.host}`).join(',');
    this.inboxPrefix = access.inboxPrefix ?? '_INBOX';
    this.jsDomain = access.jsDomain;
    this.#unreachable = `NATS at ${this.address} is unreachable`;
    this.downReason = this.#unreachable;
    this.#options = {
      ...accessOptions(urls, access),
      name,
      maxReconnectAttempts: -1,
      ignoreAuthErrorAbort: true,
      reconnectTimeWait: RETRY_MS,
      timeout: this.timers.dial,
      pingInterval: this.timers.ping,
      maxPingOut: UNANSWERED_PINGS,
      noAsyncTraces: true,
    };
  }

  get up(): boolean {
    return this.downReason === '';
  }

  /** Tries once, and throws if the server refuses us. If it is merely absent or full, keeps trying in the background. */
  async open(): Promise<void> {
    const refusal = await this.#dial();
    if (refusal !== undefined && !refusal.passing) throw new Error(refusal.reason);
    if (this.up || this.closed) return;
    if (refusal === undefined) this.log.warn({ nats: this.address }, 'NATS is unreachable; waiting for it');
    this.#report(refusal);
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
    if (this.#moving !== undefined) return this.#moving.then(() => this.run(work));
    return new Promise((resolve, reject) => {
      const result = work(connection, this.#jetStream);
      this.#running.add(reject);
      result.then(resolve, reject).then(() => {
        this.#running.delete(reject);
        if (this.#running.size === 0) this.#workEnded.notify();
      });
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
  async #dial(): Promise<Refusal | undefined> {
    const outcome = await this.#probe();
    if (outcome !== true) return outcome;
    const connection = await this.#sockets.connect(this.#options).catch(() => undefined);
    if (connection === undefined) return undefined;
    this.#connection = connection;
    this.#jetStream = connection.jetstream({ timeout: this.timers.request, domain: this.jsDomain });
    if (this.closed) {
      await connection.close();
    } else {
      onServerError(connection, (text) => this.#serverError(text));
      void this.#watchStatus(connection);
      this.#comeUp(connection);
    }
    return undefined;
  }

  /**
   * True if the server lets us in, and the reason if it will not. A connection that may reconnect hides that
   * reason: TLS 1.3 refuses a client's certificate after the handshake, and the library then merely times out.
   */
  async #probe(): Promise<true | Refusal | undefined> {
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
        if (!reset) return refusalOf(`NATS at ${this.address}`, error);
      }
    }
    return refusalOf(`NATS at ${this.address}`, { code: 'ALERT_BAD_CERTIFICATE', message: '' });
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
        void this.#reconnected(connection);
      } else if (status.type === Events.LDM) {
        void this.#leaveServer(connection);
      } else if ((silent || status.type === Events.Disconnect) && this.up && this.#moving === undefined) {
        this.#lose(silent ? `NATS at ${this.address} does not answer` : this.#unreachable);
      } else if (status.type === Events.Error && this.up) {
        const fields = { nats: this.address, code: status.data, ...status.permissionContext };
        this.log.error(fields, 'NATS reported an error');
      }
    }
  }

  /**
   * The server does not say which subscription it has refused, so none can be relied on. The connection counts
   * as down until a reconnect at which the server takes them all.
   */
  #serverError(text: string): void {
    const reason = /subscriptions/i.test(text) ? limitReached(`NATS at ${this.address}`, text) : undefined;
    if (reason === undefined || this.closed) return;
    const count = ++this.#refusedSubscriptions;
    if (reason !== this.downReason) this.log.error({ reason }, 'NATS refuses a subscription');
    this.#outage = undefined;
    // Coded, so that whoever retries learns of it and does not take it for an outage.
    this.#goDown(reason, new RangecastError('forbidden', reason));
    setTimeout(() => {
      if (count === this.#refusedSubscriptions) this.#connection?.reconnect().catch(() => {});
    }, this.timers.probe).unref();
  }

  /** The library has sent the subscriptions again. If the server has ever refused one, its answer is awaited. */
  async #reconnected(connection: NatsConnection): Promise<void> {
    const refused = this.#refusedSubscriptions;
    const answered =
      refused === 0 ||
      (await connection.flush().then(
        () => true,
        () => false,
      ));
    if (answered && refused === this.#refusedSubscriptions && !this.closed) this.#comeUp(connection);
  }

  /** A server in lame duck mode will soon close its connections. We stay only while no other lets us in. */
  async #leaveServer(connection: NatsConnection): Promise<void> {
    const connects = this.#connects;
    const due = (): boolean => this.up && this.#connects === connects && this.#moving === undefined;
    // It may be the server that a move has just led to.
    await this.#moving;
    while (due()) {
      const spare = await SpareConnection.connect(connection, this.#sockets, this.#options);
      if (spare !== undefined && due()) {
        this.#moving = this.#move(connection, spare).finally(() => {
          this.#moving = undefined;
        });
        await this.#moving;
      }
      await spare?.close();
      await sleep(RETRY_MS, undefined, { ref: false });
    }
  }

  async #move(connection: NatsConnection, spare: SpareConnection): Promise<void> {
    const connects = this.#connects;
    const moved = (): boolean => this.#connects > connects;
    const atMost = (ms: number, work: Promise<unknown>): Promise<unknown> =>
      Promise.race([work.catch(() => {}), sleep(ms, undefined, { ref: false })]);
    const finished = this.#workEnded.until(() => this.#running.size === 0);
    await Promise.all([atMost(FINISH_MS, finished), atMost(this.timers.dial, spare.takeOver())]);
    this.#failRunning(new Error(`NATS at ${this.address} is shutting down`));
    await connection.reconnect().catch(() => {});
    await atMost(
      this.timers.dial,
      this.statusChanged.until(() => moved() || !this.up),
    );
    if (moved()) await atMost(this.timers.dial, spare.handBack());
    if (!this.up) return;
    if (moved() && protocolOf(connection).connected) {
      this.log.info({ nats: connection.getServer() }, 'left a NATS server that is shutting down');
    } else this.#lose(this.#unreachable);
  }

  #lose(downReason: string): void {
    this.log.warn({ nats: this.address }, 'lost the connection to NATS; reconnecting');
    this.#goDown(downReason);
    void this.#keepProbing();
  }

  #comeUp(connection: NatsConnection): void {
    this.#connects++;
    this.downReason = '';
    this.#outage = undefined;
    this.maxPayload = connection.info?.max_payload ?? this.maxPayload;
    this.log.info({ nats: this.address }, 'connected to NATS');
    for (const watcher of this.#watchers) watcher();
    this.statusChanged.notify();
  }

  #goDown(downReason: string, error: Error = new Error(downReason)): void {
    this.downReason = downReason;
    this.#failRunning(error);
    this.statusChanged.notify();
  }

  #failRunning(error: Error): void {
    for (const reject of this.#running) reject(error);
    this.#running.clear();
    this.#workEnded.notify();
  }

  #report(refusal: Refusal | undefined): void {
    if (refusal === undefined || refusal.reason === this.downReason || this.closed) return;
    this.downReason = refusal.reason;
    this.log.error({ reason: refusal.reason }, 'NATS refuses the connection; still trying');
  }
}
