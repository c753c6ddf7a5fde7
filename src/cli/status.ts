/** `rangecast status`: prints each broker's answer to `GET /status`. */

import { get as httpGet, type IncomingMessage } from 'node:http';
import { get as httpsGet } from 'node:https';
import { Command } from 'commander';
import { RangecastError } from '../protocol/errors.js';
import { type ConnectionFlags, withAdvice, withConnectionFlags } from './connection.js';
import { printResults, say } from './output.js';

const TIMEOUT_MS = 10_000;
const MAX_BODY_LENGTH = 64 * 1024 * 1024;

const EXAMPLES = `
It prints one line for each broker in --url. Where brokers check tokens, it needs one with --monitor.

Examples:
  rangecast status
  rangecast status --url ws://127.0.0.1:7400,ws://127.0.0.1:7401 | jq .counters`;

export function statusCommand(): Command {
  const command = new Command('status')
    .description("print a broker's position, neighbours and counters")
    .addHelpText('after', EXAMPLES);
  return withConnectionFlags(command).action(async (flags: ConnectionFlags) => {
    const answers = await Promise.allSettled(flags.url.map((url) => fetchStatus(url, flags)));
    await printResults(answers.flatMap((answer) => (answer.status === 'fulfilled' ? [answer.value] : [])));
    const failures = answers.flatMap((answer) =>
      answer.status === 'rejected' ? [withAdvice(answer.reason, flags)] : [],
    );
    const last = failures.pop();
    for (const failure of failures) say(failure.message);
    if (last) throw last;
  });
}

async function fetchStatus(url: string, flags: ConnectionFlags): Promise<object> {
  const { status, body } = await request(url, flags).catch((error: NodeJS.ErrnoException) => {
    const cause =
      error.name === 'AbortError' ? `no answer within ${TIMEOUT_MS / 1000} s` : error.message || error.code;
    throw new Error(`Could not connect to ${url} (${cause}).`);
  });
  const answer = parseObject(body);
  if (status === 200 && answer.counters) return answer;
  if (typeof answer.code !== 'string') throw new Error(`${url} is not a rangecast broker (HTTP ${status}).`);
  throw new RangecastError(
    status === 401 ? 'unauthorized' : 'forbidden',
    `${url} refused: ${answer.message}`,
  );
}

/** Not `fetch`, which cannot be given a certificate authority. */
async function request(
  url: string,
  { token, ca }: ConnectionFlags,
): Promise<{ status?: number; body: string }> {
  const target = new URL(url.replace(/^ws/, 'http'));
  target.pathname = target.pathname.replace(/\/?$/, '/status');
  const headers = token ? { authorization: `Bearer ${token}` } : {};
  const options = { ca, headers, agent: false, signal: AbortSignal.timeout(TIMEOUT_MS) };
  const response = await new Promise<IncomingMessage>((resolve, reject) => {
    (target.protocol === 'https:' ? httpsGet : httpGet)(target, options, resolve).on('error', reject);
  });
  let body = '';
  for await (const text of response.setEncoding('utf8')) {
    body += text;
    if (body.length > MAX_BODY_LENGTH) throw new Error('the answer does not end');
  }
  return { status: response.statusCode, body };
}

function parseObject(text: string): Record<string, unknown> {
  try {
    return Object(JSON.parse(text));
  } catch {
    return {};
  }
}
