/** HTTP responses, and the status that each error code maps to. */

import { type OutgoingHttpHeaders, type ServerResponse, STATUS_CODES } from 'node:http';
import type { Duplex } from 'node:stream';
import type { ErrorCode, RangecastError } from '../protocol/errors.js';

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

export function replyError(response: ServerResponse, { code, message }: RangecastError): void {
  const status = HTTP_STATUS[code] ?? 400;
  if (status === 401) response.setHeader('www-authenticate', 'Bearer');
  if (status === 429 || status === 503) response.setHeader('retry-after', 1);
  replyJson(response, status, { code, message });
}

/** An upgrade has left the HTTP server, so its refusal is written by hand. */
export function refuseUpgrade(socket: Duplex, { code, message }: RangecastError, status?: number): void {
  const number = status ?? HTTP_STATUS[code] ?? 400;
  const body = `${JSON.stringify({ code, message })}\n`;
  const head = [
    `HTTP/1.1 ${number} ${STATUS_CODES[number]}`,
    'connection: close',
    'content-type: application/json',
    `content-length: ${Buffer.byteLength(body)}`,
  ];
  socket.end(`${head.join('\r\n')}\r\n\r\n${body}`, () => socket.destroy());
}
