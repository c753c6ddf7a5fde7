/** How the client commands reach a broker: their shared flags, and a connection that lasts for one job. */

import { readFileSync } from 'node:fs';
import { type Command, InvalidArgumentError, Option } from 'commander';
import { parseUrls } from '../client/connection/addresses.js';
import { type Client, connect, RangecastError } from '../client/node.js';
import { Deferred, ignorable } from '../core/deferred.js';
import { duration } from './arguments.js';
import { say } from './output.js';

export interface ConnectionFlags {
  url: string[];
  token?: string;
  ca?: Buffer;
  /** In milliseconds. Without it, the command never gives up. */
  reconnect?: number;
}

const DEFAULT_URL = 'ws://127.0.0.1:7400';
const DEFAULT_RECONNECT_MS = 30_000;
/** Past this, `setTimeout` fires at once. */
const LONGEST_TIMER_MS = 2 ** 31 - 1;

/** A command that can start a `temporary` mesh uses a running one only when the flag says so. */
export function withConnectionFlags(command: Command, { temporary = false } = {}): Command {
  const url = new Option('--url <URL>', 'a broker, or several separated by commas').argParser(
    orWrongUsage((text) => parseUrls(text.split(','))),
  );
  return command
    .optionsGroup('Connection:')
    .addOption(temporary ? url : url.env('RANGECAST_URL').default([DEFAULT_URL], DEFAULT_URL))
    .addOption(
      new Option('--token <JWT>', 'from `rangecast token`')
        .env('RANGECAST_TOKEN')
        .argParser((text) => text.trim()),
    )
    .option(
      '--ca <FILE>',
      'trust this certificate authority (PEM)',
      orWrongUsage((path) => readFileSync(path)),
    );
}

/** A job that is meant to end gives up on an outage by default. One that runs on does not. */
export function reconnectOption(job: 'ends' | 'runs on'): Option {
  const help = 'give up when no broker can be reached again for this long';
  const option = new Option('--reconnect <TIME>', job === 'ends' ? help : `${help} (default: never)`);
  if (job === 'ends') option.default(DEFAULT_RECONNECT_MS, `${DEFAULT_RECONNECT_MS / 1000}s`);
  return option.argParser(duration);
}

function orWrongUsage<T>(parse: (text: string) => T): (text: string) => T {
  return (text) => {
    try {
      return parse(text);
    } catch (error) {
      throw new InvalidArgumentError((error as Error).message);
    }
  };
}

/**
 * Connects, runs a job and disconnects. The job can `fail` from a callback. An error that the client
 * reports fails it too, unless `onError` takes those.
 */
export async function withClient(
  flags: ConnectionFlags,
  job: (client: Client, fail: (error: Error) => void) => Promise<void>,
  onError?: (error: Error) => void,
): Promise<void> {
  const { promise: failure, reject: fail } = new Deferred<never>();
  ignorable(failure);
  let outage: NodeJS.Timeout | undefined;

  const client = await connect(flags.url, {
    token: flags.token || undefined,
    tls: { ca: flags.ca },
    onWarning: ({ message }) => say(`warning: ${message}`),
    onState(state, { url, cause }) {
      if (state === 'connected' && outage) say(`reconnected to ${url}`);
      clearTimeout(outage);
      if (state === 'closed' && cause) fail(new Error(cause));
      if (state !== 'reconnecting') return;
      say(`lost ${url} (${cause}); reconnecting`);
      const timeoutMs = Math.min(flags.reconnect ?? Infinity, LONGEST_TIMER_MS);
      outage = setTimeout(
        () => fail(new Error(`no broker could be reached for ${timeoutMs / 1000} s`)),
        timeoutMs,
      );
    },
    // The client recovers from an unreadable frame by reconnecting, which `onState` reports.
    onError: onError ?? ((error) => codeOf(error) === 'bad_frame' || fail(error)),
  }).catch((error) => {
    throw withAdvice(error, flags);
  });
  try {
    await Promise.race([job(client, fail), failure]);
  } finally {
    // A job that publishes waits for its own acknowledgements, so this has nothing to add.
    await client.close().catch(() => {});
  }
}

export function codeOf(error: unknown): string | undefined {
  return error instanceof RangecastError ? error.code : undefined;
}

/** Adds the likely fix to the error of a failed first connection. */
export function withAdvice(error: Error, { url, token, ca }: ConnectionFlags): Error {
  let advice = '';
  if (codeOf(error) === 'unauthorized' && !token) advice = ' Pass --token, or set RANGECAST_TOKEN.';
  else if (error.message.includes('ECONNREFUSED'))
    advice = ' Start one with `rangecast serve`, or pass --url.';
  else if (error.message.includes('certificate') && !ca) advice = ' To trust a private authority, pass --ca.';
  else if (error.message.includes('socket hang up') && url.some((each) => each.startsWith('ws:')))
    advice = ' If the broker serves TLS, its URL starts with wss://.';
  else if (error.message.includes('server response: 200'))
    advice = ' A proxy must use HTTP/1.1, and pass on the headers Upgrade and Connection.';
  else if (/wrong version number|packet length too long/.test(error.message))
    advice = ' If the broker serves no TLS, its URL starts with ws://.';
  return new Error(error.message + advice, { cause: error });
}
