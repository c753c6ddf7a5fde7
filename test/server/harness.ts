/** Brokers in this process, and clients that speak the protocol directly. All are closed after each test. */

import { once } from 'node:events';
import { type Agent, request } from 'node:http';
import { afterEach, vi } from 'vitest';
import { type ClientOptions, WebSocket } from 'ws';
import { readSettings } from '../../src/server/settings.js';
import { type BrokerOptions, startBroker } from '../../src/server/start-broker.js';
import { mintToken, type TokenOptions } from '../../src/server/token.js';
import { TokenVerifier } from '../../src/server/token-verifier.js';

export const jwtSecret = 'a secret that is only ever used in tests';
export const meshSecret = 'the mesh secret of the tests';

const cleanups: (() => unknown)[] = [];
afterEach(() => Promise.all(cleanups.splice(0).map((cleanup) => cleanup())));

export function defer(cleanup: () => unknown) {
  cleanups.push(cleanup);
}

export const token = (options: TokenOptions) => mintToken({ secret: jwtSecret, ...options });

export const authenticator = (options: BrokerOptions) =>
  new TokenVerifier(readSettings(options)).authenticate;

export const until = <T>(probe: () => T | Promise<T>) =>
  vi.waitUntil(probe, { timeout: 30_000, interval: 10 });

export async function listen(options: BrokerOptions = {}) {
  const broker = await startBroker({
    port: 0,
    ...options,
    timers: { drain: 300, linger: 1000, ...options.timers },
  });
  defer(() => broker.close());
  return broker;
}

export async function serve(options: BrokerOptions = {}) {
  const broker = await listen(options);
  await broker.ready();
  return broker;
}

export function recordingLog() {
  const lines: string[] = [];
  const write = (fields: object, message: string) => void lines.push(JSON.stringify({ ...fields, message }));
  return { lines, debug: write, info: write, warn: write, error: write };
}

interface Call {
  method?: string;
  body?: string | Buffer;
  token?: string;
  headers?: Record<string, string>;
  agent?: Agent | false;
}

/** Unlike `fetch`, this may set Host and Origin. */
export async function http({ port }: { port: number }, path: string, call: Call = {}) {
  const { body, method = body === undefined ? 'GET' : 'POST' } = call;
  const headers = { ...call.headers, ...(call.token && { authorization: `Bearer ${call.token}` }) };
  const [response] = await once(
    request({ host: '127.0.0.1', port, path, method, headers, agent: call.agent }).end(body),
    'response',
  );
  const text = Buffer.concat(await response.toArray()).toString();
  const json = response.headers['content-type'] === 'application/json' ? JSON.parse(text) : undefined;
  return { status: response.statusCode, headers: response.headers, text, json };
}

export class Raw {
  readonly messages: ReturnType<typeof JSON.parse>[] = [];
  readonly closed: Promise<{ status: number; reason: string }>;
  text = '';
  private nextId = 1;

  private constructor(readonly ws: WebSocket) {
    ws.on('message', (data) => {
      this.text = data.toString();
      this.messages.push(...[JSON.parse(this.text)].flat());
    });
    ws.on('error', () => {});
    this.closed = new Promise((resolve) => {
      ws.on('close', (status, reason) => resolve({ status, reason: reason.toString() }));
    });
    defer(() => ws.terminate());
  }

  static async open(url: string, options: ClientOptions & { token?: string } = {}) {
    const headers = {
      ...options.headers,
      ...(options.token && { authorization: `Bearer ${options.token}` }),
    };
    const raw = new Raw(new WebSocket(url, { ...options, headers }));
    await once(raw.ws, 'open');
    return raw;
  }

  get events() {
    return this.messages.flatMap((message) => (message.op === 'events' ? message.events : []));
  }

  /** Resolves with the answer. */
  ask(message: object) {
    const id = this.nextId++;
    this.ws.send(JSON.stringify({ id, ...message }));
    return until(() => this.messages.find((answer) => answer.id === id));
  }

  error() {
    return until(() => this.messages.find(({ op }) => op === 'error'));
  }
}
