import { readFileSync } from 'node:fs';
import { isIP } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { checkServerIdentity, type ConnectionOptions as TlsConnectOptions } from 'node:tls';
import {
  type ConnectionOptions,
  connect,
  credsAuthenticator,
  ErrorCode,
  Events,
  type NatsConnection,
  type NatsError,
} from 'nats';
import type { Log } from '../protocol/log.js';

/** How to get into a NATS server. A token, or a user and password, may also stand in the URL. */
export interface NatsAccess {
  token?: string;
  user?: string;
  password?: string;
  /** The path of a `.creds` file. It is read again at each reconnect. */
  creds?: string;
  /** Paths of PEM files. With this, or a `tls://` URL, a server without TLS is refused. */
  tls?: { ca?: string; cert?: string; key?: string };
}

const RETRY_MS = 250;
const DIAL_MS = 5000;
/** Two unanswered pings end a connection. */
const PING_MS = 5000;
/** The server's default, assumed until it has said otherwise. */
const DEFAULT_MAX_PAYLOAD = 1024 * 1024;

/** A connection to NATS that comes back by itself, whether or not the server is there at first. */
export class NatsLink {
  /** The servers' addresses without credentials, for messages. */
  readonly address: string;
  /** Why it is down, as a phrase; empty while it is up. */
  trouble: string;
  maxPayload = DEFAULT_MAX_PAYLOAD;
  closed = false;
  readonly #options: ConnectionOptions;
  readonly #log: Log;
  #connection: NatsConnection | undefined;
  /** Work that the loss of the connection must fail: the library would let it run into its timeout. */
  readonly #running = new Set<(error: Error) => void>();
  readonly #watchers = new Set<() => void>();

  /** `url` may list several servers, with commas between. */
  constructor(url: string, access: NatsAccess, name: string, log: Log) {
    const urls = parseNatsUrls(url);
    this.address = urls.map((each) => `${each.protocol}//${each.host}`).join(',');
    this.trouble = this.#unreachable();
    this.#options = { ...accessOptions(urls, access), name };
    this.#log = log;
  }

  get up(): boolean {
    return this.trouble === '';
  }

  /** Tries once, and throws if the server refuses us. If it is merely absent, keeps trying in the background. */
  async open(): Promise<void> {
    const refusal = await this.#dial();
    if (refusal !== undefined) throw new Error(refusal);
    if (this.up) return;
    this.#log.warn({ nats: this.address }, 'NATS is unreachable; waiting for it');
    void this.#keepDialling();
  }

  /** Calls back after each connect and reconnect. Subscriptions last through reconnects. */
  onUp(watcher: () => void): void {
    this.#watchers.add(watcher);
  }

  /** Runs work on the connection. Rejects at once if that is down, or goes down meanwhile. */
  run<T>(work: (connection: NatsConnection) => Promise<T>): Promise<T> {
    const connection = this.#connection;
    if (connection === undefined || !this.up) return Promise.reject(new Error(this.trouble));
    return new Promise((resolve, reject) => {
      const result = work(connection);
      this.#running.add(reject);
      result.then(resolve, reject).then(() => this.#running.delete(reject));
    });
  }

  /** The wait between two attempts at anything that needs the server. */
  pause(): Promise<void> {
    return sleep(RETRY_MS);
  }

  async close(): Promise<void> {
    this.closed = true;
    this.#goDown('the connection to NATS is closed');
    await this.#connection?.close();
  }

  /** Returns the reason if the server is there and will not have us. */
  async #dial(): Promise<string | undefined> {
    let connection: NatsConnection;
    try {
      connection = await connect(this.#options);
    } catch (error) {
      return this.#refusal(error as NatsError | undefined);
    }
    this.#connection = connection;
    if (this.closed) {
      await connection.close();
    } else {
      void this.#follow(connection);
      this.#comeUp(connection);
    }
    return undefined;
  }

  async #keepDialling(): Promise<void> {
    while (this.#connection === undefined) {
      await this.pause();
      if (this.closed) return;
      this.#report(await this.#dial());
    }
  }

  async #follow(connection: NatsConnection): Promise<void> {
    for await (const status of connection.status()) {
      if (this.closed) return;
      if (status.type === Events.Reconnect) {
        this.#comeUp(connection);
      } else if (status.type === Events.Disconnect && this.up) {
        this.#log.warn({ nats: this.address }, 'lost the connection to NATS; reconnecting');
        this.#goDown(this.#unreachable());
      } else if (status.type === Events.Error && this.up) {
        const fields = { nats: this.address, code: status.data, ...status.permissionContext };
        this.#log.error(fields, 'NATS reported an error');
      } else if (status.type === Events.Error) {
        this.#report(this.#refusal({ code: String(status.data), message: String(status.data) }));
      }
    }
  }

  #comeUp(connection: NatsConnection): void {
    this.trouble = '';
    this.maxPayload = connection.info?.max_payload ?? this.maxPayload;
    this.#log.info({ nats: this.address }, 'connected to NATS');
    for (const watcher of this.#watchers) watcher();
  }

  #goDown(trouble: string): void {
    this.trouble = trouble;
    const error = new Error(trouble);
    for (const reject of this.#running) reject(error);
    this.#running.clear();
  }

  #report(refusal: string | undefined): void {
    if (refusal === undefined || refusal === this.trouble || this.closed) return;
    this.trouble = refusal;
    this.#log.error({ reason: refusal }, 'NATS refuses the connection; still trying');
  }

  #unreachable(): string {
    return `NATS at ${this.address} is unreachable`;
  }

  #refusal(error: { code?: string; message: string } | undefined): string | undefined {
    const code = error?.code ?? '';
    const server = `NATS at ${this.address}`;
    if (/AUTHORIZATION|AUTHENTICATION_EXPIRED|ACCOUNT_EXPIRED|BAD_CREDS|BAD_AUTH/.test(code)) {
      return `${server} refused the credentials: check the token, user and password, or creds file`;
    }
    if (code === ErrorCode.ServerOptionNotAvailable) return `${server} does not offer TLS`;
    if (/TLS|SSL|CERT|SIGNATURE/.test(code)) return `TLS with ${server} failed: ${error?.message}`;
    return undefined;
  }
}

export function parseNatsUrls(list: string): URL[] {
  return list.split(',').map(parseNatsUrl);
}

/** The text may hold a password, so no error repeats it. */
function parseNatsUrl(text: string): URL {
  const whole = text.includes('://') ? text.trim() : `nats://${text.trim()}`;
  const url = URL.canParse(whole) ? new URL(whole) : undefined;
  if (url === undefined || url.host === '' || !['nats:', 'tls:'].includes(url.protocol)) {
    throw new Error('A NATS address must look like nats://HOST:PORT or tls://HOST:PORT');
  }
  return url;
}

function accessOptions(urls: URL[], access: NatsAccess): ConnectionOptions {
  const options: ConnectionOptions = {
    servers: urls.map((url) => url.host),
    maxReconnectAttempts: -1,
    ignoreAuthErrorAbort: true,
    reconnectTimeWait: RETRY_MS,
    timeout: DIAL_MS,
    pingInterval: PING_MS,
    noAsyncTraces: true,
  };
  const login = urls.find((url) => url.username !== '');
  const { creds, tls } = access;
  if (creds !== undefined) {
    options.authenticator = credsAuthenticator(credsReader(creds));
  } else if (access.token !== undefined) {
    options.token = access.token;
  } else if (access.user !== undefined) {
    options.user = access.user;
    options.pass = access.password ?? '';
  } else if (login !== undefined && (login.password !== '' || access.password !== undefined)) {
    options.user = decodeURIComponent(login.username);
    options.pass = access.password ?? decodeURIComponent(login.password);
  } else if (login !== undefined) {
    options.token = decodeURIComponent(login.username);
  }
  if (tls !== undefined || urls.some((url) => url.protocol === 'tls:')) {
    const pem = (path: string | undefined): string | undefined => path && readAccessFile(path).toString();
    options.tls = { ca: pem(tls?.ca), cert: pem(tls?.cert), key: pem(tls?.key), ...addressCheck(urls) };
  }
  return options;
}

/** For a server given by IP address the library names no host, and Node would check for "localhost". */
function addressCheck(urls: URL[]): TlsConnectOptions {
  const addresses = urls.map((url) => url.hostname.replace(/^\[|\]$/g, '')).filter((host) => isIP(host));
  return {
    host: addresses[0],
    checkServerIdentity(host, certificate) {
      const faults = (host === addresses[0] ? addresses : [host]).map((each) =>
        checkServerIdentity(each, certificate),
      );
      return faults.includes(undefined) ? undefined : faults[0];
    },
  };
}

/** The library gives up for good if its authenticator throws, so a spoilt file never replaces a good one. */
function credsReader(path: string): () => Uint8Array {
  const read = (): Uint8Array => {
    const bytes = readAccessFile(path);
    try {
      credsAuthenticator(bytes)('nonce');
    } catch {
      throw new Error(`${path} is not a NATS creds file: it must hold a user JWT and a seed`);
    }
    return bytes;
  };
  let good = read();
  return () => {
    try {
      good = read();
    } catch {
      // It is being replaced; the server will say if the old one no longer serves.
    }
    return good;
  };
}

function readAccessFile(path: string): Buffer {
  try {
    return readFileSync(path);
  } catch (error) {
    throw new Error(`Cannot read ${path} for NATS: ${(error as NodeJS.ErrnoException).code}`);
  }
}
