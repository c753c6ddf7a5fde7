/** HTTP responses, and the status that each error code maps to. */

import { type OutgoingHttpHeaders, type ServerResponse, STATUS_CODES } from 'node:http';
import type { Duplex } from 'node:stream';
import type { EventBlock } from '../match/event-block.js';
import { type ErrorCode, RangecastError } from '../protocol/errors.js';

/** Any other code is the sender's fault: 400. */
const HTTP_STATUS: Partial<Record<ErrorCode, number>> = {
  unauthorized: 401,
  token_expired: 401,
  forbidden: 403,
  too_large: 413,
  too_many: 429,
  rate_limited: 429,
  internal: 500,
  not_ready: 503,
  draining: 503,
  unavailable: 503,
  journal_unavailable: 503,
  memory_full: 503,
  store_full: 507,
};

/** A refusal for which HTTP has a closer status than its code's. */
export class HttpRefusal extends RangecastError {
  constructor(
    readonly status: number,
    code: ErrorCode,
    message: string,
  ) {
    super(code, message);
  }
}

function statusOf(error: RangecastError): number {
  return error instanceof HttpRefusal ? error.status : (HTTP_STATUS[error.code] ?? 400);
}

/** The same request may succeed in a moment, or on another broker. */
export function isTemporary(error: RangecastError): boolean {
  return [409, 429, 503].includes(statusOf(error));
}

/** Runs a task once the response has been sent or its connection has gone, and at once if that is so already. */
export function whenOver(response: ServerResponse, task: () => void): void {
  // A response that waits behind another on its connection is not told when that closes.
  const { socket } = response.req;
  const over = (): void => {
    response.off('close', over);
    socket.off('close', over);
    task();
  };
  if (socket.destroyed) task();
  else for (const emitter of [response, socket]) emitter.on('close', over);
}

export function reply(
  response: ServerResponse,
  status: number,
  type: string,
  body: string | Uint8Array,
  headers: OutgoingHttpHeaders = {},
): void {
  response.writeHead(status, {
    'content-type': type,
    'content-length': Buffer.byteLength(body),
    'cache-control': 'no-store',
    'x-content-type-options': 'nosniff',
    ...headers,
  });
  response.end(body);
}

export function replyJson(
  response: ServerResponse,
  status: number,
  value: unknown,
  headers?: OutgoingHttpHeaders,
): void {
  reply(response, status, 'application/json', `${JSON.stringify(value)}\n`, headers);
}

/** An object whose first member lists events as they were published. `rest` must not be empty. */
export function replyEvents(response: ServerResponse, name: string, events: EventBlock, rest: object): void {
  const { bytes, spans, count } = events;
  const list = count === 0 ? [] : [bytes.subarray(spans[0], spans[2 * count - 1])];
  const body = [Buffer.from(`{"${name}":[`), ...list, Buffer.from(`],${JSON.stringify(rest).slice(1)}\n`)];
  reply(response, 200, 'application/json', Buffer.concat(body));
}

export function replyError(response: ServerResponse, error: RangecastError): void {
  const { code, message } = error;
  const status = statusOf(error);
  if (status === 401) response.setHeader('www-authenticate', 'Bearer');
  if (isTemporary(error)) response.setHeader('retry-after', 1);
  replyJson(response, status, { code, message });
}

/** An upgrade has left the HTTP server, so its refusal is written by hand. */
export function refuseUpgrade(socket: Duplex, error: RangecastError): void {
  const { code, message } = error;
  const number = statusOf(error);
  const body = `${JSON.stringify({ code, message })}\n`;
  const head = [
    `HTTP/1.1 ${number} ${STATUS_CODES[number]}`,
    'connection: close',
    'content-type: application/json',
    `content-length: ${Buffer.byteLength(body)}`,
  ];
  socket.end(`${head.join('\r\n')}\r\n\r\n${body}`, () => socket.destroy());
}
