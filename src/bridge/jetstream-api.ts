/** The JetStream calls that the journal and the bridge share. Each fails at once while NATS is down. */

import { createHash } from 'node:crypto';
import {
  AckPolicy,
  createInbox,
  DeliverPolicy,
  ErrorCode,
  type JetStreamManager,
  type Msg,
  type MsgHdrs,
  type MsgRequest,
  type NatsConnection,
  NatsError,
  nanos,
} from 'nats';
import type { NatsLink } from './nats-connection.js';

export const REQUEST_MS = 10_000;

/** The `err_code`s of the JetStream API that we act on. */
export const API_ERROR = {
  noConsumer: 10014,
  noMessage: 10037,
  noAccount: 10039,
  headersTooLarge: 10097,
  messageTooLarge: 10054,
  noStream: 10059,
} as const;

/** One message as a stream holds it. */
export interface Stored {
  readonly seq: number;
  readonly subject: string;
  /** When the server stored it, in milliseconds since 1970. */
  readonly time: number;
  readonly data: Uint8Array;
}

/** A short subject token that stands for users' text, whatever that holds and however long it is. */
export function tokenFor(...texts: string[]): string {
  return createHash('sha256').update(JSON.stringify(texts)).digest('base64url').slice(0, 22);
}

export function apiErrorCode(error: unknown): number | undefined {
  return error instanceof NatsError ? error.api_error?.err_code : undefined;
}

/** For `catch`: turns one API error into `undefined`. */
export function unless(code: number): (error: unknown) => undefined {
  return (error) => {
    if (apiErrorCode(error) === code) return undefined;
    throw error;
  };
}

/** What went wrong with a JetStream call, as a phrase. The library's own messages are often just "503". */
export function explain(link: NatsLink, error: unknown): string {
  if (!(error instanceof NatsError)) return error instanceof Error ? error.message : String(error);
  const server = `JetStream at ${link.address}`;
  if (error.api_error !== undefined) return `${server} says: ${error.api_error.description}`;
  if (error.code === ErrorCode.NoResponders)
    return `${server} is not running, or has no stream for the subject`;
  if (error.code === ErrorCode.Timeout) return `${server} does not answer`;
  return `${server} failed: ${error.message}`;
}

export function manage<T>(link: NatsLink, work: (manager: JetStreamManager) => Promise<T>): Promise<T> {
  return link.run(async (connection) =>
    work(await connection.jetstreamManager({ checkAPI: false, timeout: REQUEST_MS })),
  );
}

/** Throws if the server is up and has no JetStream for us. Any other failure may pass, and is left to retries. */
export async function requireJetStream(link: NatsLink): Promise<void> {
  try {
    await manage(link, (manager) => manager.getAccountInfo());
  } catch (error) {
    const absent = error instanceof NatsError && error.code === ErrorCode.NoResponders && !error.api_error;
    if (absent || apiErrorCode(error) === API_ERROR.noAccount) {
      throw new Error(
        `NATS at ${link.address} has no JetStream for this account: start nats-server with -js`,
      );
    }
  }
}

/** Publishes, and resolves once a stream has stored the message. */
export async function store(
  link: NatsLink,
  subject: string,
  data: Uint8Array,
  headers?: MsgHdrs,
): Promise<void> {
  const reply = await link.run((connection) =>
    connection.request(subject, data, { headers, timeout: REQUEST_MS }),
  );
  const answer = reply.string().startsWith('{')
    ? reply.json<{ seq?: number; error?: NatsError['api_error'] }>()
    : {};
  if (answer.error !== undefined) {
    const error = new NatsError(answer.error.description, String(answer.error.code));
    error.api_error = answer.error;
    throw error;
  }
  // A cluster answers a repeat of a message that it has yet to commit with sequence 0.
  if (!answer.seq) throw new Error(`the answer on ${subject} is not a JetStream acknowledgement`);
}

/** Asks the stream's leader, so the answer is never stale. */
export async function getStored(
  link: NatsLink,
  stream: string,
  query: { last_by_subj: string } | { seq: number; next_by_subj: string },
): Promise<Stored | undefined> {
  const message = await manage(link, (manager) =>
    manager.streams.getMessage(stream, query as MsgRequest),
  ).catch(unless(API_ERROR.noMessage));
  return (
    message && {
      seq: message.seq,
      subject: message.subject,
      time: message.time.getTime(),
      data: message.data,
    }
  );
}

const PAGE_BYTES = 4 * 1024 * 1024;
const PAGE_MESSAGES = 8192;
/** The server removes the consumer of a reader that died in mid-page after this. */
const ABANDONED_MS = 30_000;

/**
 * The stream's messages on one subject, or on all, from `seq` to the end, a page at a time. Each page has a
 * consumer of its own, so a scan holds nothing on the server between pages and may be dropped at any time.
 */
export async function* scan(
  link: NatsLink,
  stream: string,
  seq: number,
  subject?: string,
): AsyncGenerator<Stored[]> {
  for (let next = seq; ; ) {
    // A consumer may sit on a replica that lags, so only the leader can say that there is no more.
    const first = await getStored(link, stream, { seq: next, next_by_subj: subject ?? '>' });
    if (first === undefined) return;
    const page = [first, ...(await readPage(link, stream, first.seq + 1, subject))];
    next = page[page.length - 1].seq + 1;
    yield page;
  }
}

async function readPage(link: NatsLink, stream: string, seq: number, subject?: string): Promise<Stored[]> {
  const { name, num_pending: pending } = await manage(link, (manager) =>
    manager.consumers.add(stream, {
      deliver_policy: DeliverPolicy.StartSequence,
      opt_start_seq: seq,
      filter_subject: subject,
      ack_policy: AckPolicy.None,
      inactive_threshold: nanos(ABANDONED_MS),
      mem_storage: true,
      num_replicas: 1,
    }),
  );
  try {
    if (pending === 0) return [];
    const batch = Math.min(pending, PAGE_MESSAGES);
    return await link.run((connection) => pull(connection, `${stream}.${name}`, batch));
  } finally {
    await manage(link, (manager) => manager.consumers.delete(stream, name)).catch(() => {});
  }
}

/** The library's `fetch` waits out a second at least when it gets less than it asked for; this does not wait. */
function pull(connection: NatsConnection, consumer: string, batch: number): Promise<Stored[]> {
  return new Promise((resolve, reject) => {
    const page: Stored[] = [];
    const finish = (error?: Error): void => {
      clearTimeout(timer);
      inbox.unsubscribe();
      if (error === undefined) resolve(page);
      else reject(error);
    };
    const take = (message: Msg): void => {
      // A status ends the page. A message's reply subject ends with: stream seq, delivery seq, time, pending.
      const [seq, delivery, time] = (message.reply ?? '').split('.').slice(-4).map(Number);
      const inTurn = delivery === page.length + 1;
      if (inTurn) page.push({ seq, subject: message.subject, time: time / 1e6, data: message.data });
      if (!inTurn || page.length === batch) finish();
    };
    const inbox = connection.subscribe(createInbox(), {
      callback: (error, message) => (error === null ? take(message) : finish(error)),
    });
    const timer = setTimeout(() => finish(NatsError.errorForCode(ErrorCode.Timeout)), REQUEST_MS).unref();
    const request = JSON.stringify({ batch, max_bytes: PAGE_BYTES, no_wait: true });
    connection.publish(`$JS.API.CONSUMER.MSG.NEXT.${consumer}`, request, { reply: inbox.getSubject() });
  });
}
