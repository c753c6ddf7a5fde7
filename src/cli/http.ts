/** Calls a broker's HTTP routes. Not with `fetch`, which cannot be given a certificate authority. */

import { request as httpRequest, type IncomingMessage } from 'node:http';
import { request as httpsRequest } from 'node:https';
import { RangecastError } from '../protocol/errors.js';
import { tryParseJson } from '../protocol/json.js';
import type { ConnectionFlags } from './connection.js';

const TIMEOUT_MS = 10_000;
const MAX_BODY_LENGTH = 64 * 1024 * 1024;

/** @param field A member that the answer has if it is from a broker. */
export async function callBroker(
  url: string,
  method: 'GET' | 'POST',
  route: string,
  field: string,
  flags: ConnectionFlags,
): Promise<object> {
  const { status, body } = await request(url, method, route, flags).catch((error: NodeJS.ErrnoException) => {
    const cause =
      error.name === 'AbortError' ? `no answer within ${TIMEOUT_MS / 1000} s` : error.message || error.code;
    throw new Error(`Could not connect to ${url} (${cause}).`);
  });
  const answer: Record<string, unknown> = Object(tryParseJson(body));
  if (status === 200 && answer[field]) return answer;
  if (typeof answer.code !== 'string') throw new Error(`${url} is not a rangecast broker (HTTP ${status}).`);
  const code = status === 401 ? 'unauthorized' : status === 403 ? 'forbidden' : 'bad_message';
  throw new RangecastError(code, `${url} refused: ${answer.message}`);
}

async function request(
  url: string,
  method: string,
  route: string,
  { token, ca }: ConnectionFlags,
): Promise<{ status?: number; body: string }> {
  const base = new URL(url.replace(/^ws/, 'http'));
  const target = new URL(base.pathname.replace(/\/?$/, `/${route}`), base);
  for (const [name, value] of base.searchParams) target.searchParams.append(name, value);
  const headers = token ? { authorization: `Bearer ${token}` } : {};
  const options = { method, ca, headers, agent: false, signal: AbortSignal.timeout(TIMEOUT_MS) };
  const response = await new Promise<IncomingMessage>((resolve, reject) => {
    (target.protocol === 'https:' ? httpsRequest : httpRequest)(target, options, resolve)
      .on('error', reject)
      .end();
  });
  let body = '';
  for await (const text of response.setEncoding('utf8')) {
    body += text;
    if (body.length > MAX_BODY_LENGTH) throw new Error('the answer does not end');
  }
  return { status: response.statusCode, body };
}
