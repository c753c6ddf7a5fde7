/** The JetStream calls that the journal and the bridge share. Each fails at once while NATS is down. */

import { createHash } from 'node:crypto';
import {
  AckPolicy,
  type ApiError,
  createInbox,
  DeliverPolicy,
  ErrorCode,
  type JetStreamClient,
  type JetStreamManager,
  type Msg,
  type MsgHdrs,
  type MsgRequest,
  type NatsConnection,
  NatsError,
  nanos,
  headers as newHeaders,
  type Subscription,
} from 'nats';
import type { NatsClient } from './nats-client.js';

/** The `err_code`s of the JetStream API that we act on. */
export const API_ERROR = {
  accountFull: 10002,
  noConsumer: 10014,
  tooManyConsumers: 10026,
  tooManyStreams: 10027,
  noMessage: 10037,
  noAccount: 10039,
  noStorage: 10047,
  messageTooLarge: 10054,
  notDeleted: 10057,
  streamNameInUse: 10058,
  noStream: 10059,
  wrongLastSequence: 10071,
  sizeRequired: 10113,
  maxAckPendingExceeded: 10121,
} as const;

const PARALLEL_REQUESTS = 32;

/** The setting behind an error whose description does not name it. */
const LIMIT_NAMES: Record<number, string | undefined> = {
  [API_ERROR.tooManyConsumers]: 'max_consumers',
  [API_ERROR.tooManyStreams]: 'max_streams',
  [API_ERROR.sizeRequired]: 'max_bytes_required',
};

/** One message as a stream holds it. */
export interface StoredMessage {
  readonly seq: number;
  readonly subject: string;
  readonly data: Uint8Array;
}

/** A short subject token that stands for users' text, whatever that holds and however long it is. */
export function tokenFor(...texts: string[]): string {
  return createHash('sha256').update(JSON.stringify(texts)).digest('base64url').slice(0, 22);
}

/** For a name that stands in subjects, and in the names of streams and consumers. */
export function checkName(what: string, name: string | undefined): void {
  if (name !== undefined && !/^[\w-]{1,64}$/.test(name)) {
    throw new Error(`The ${what} must be 1 to 64 letters, digits, hyphens or underscores`);
  }
}

/** Works on all items at once, and returns those that failed, in order, each with its error. */
export async function failuresOf<T>(
  items: T[],
  work: (item: T) => Promise<unknown>,
): Promise<[T, unknown][]> {
  const results = await Promise.allSettled(items.map(work));
  return results.flatMap((result, i) => (result.status === 'rejected' ? [[items[i], result.reason]] : []));
}

/** Works on a few items at a time, in order, and rejects with the first failure. */
export async function inParallel<T>(
  items: readonly T[],
  work: (item: T, index: number) => Promise<unknown>,
): Promise<void> {
  let next = 0;
  const worker = async (): Promise<void> => {
    while (next < items.length) await work(items[next], next++);
  };
  await Promise.all(Array.from({ length: Math.min(items.length, PARALLEL_REQUESTS) }, worker));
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
export function explain(nats: NatsClient, error: unknown): string {
  if (!(error instanceof NatsError)) return error instanceof Error ? error.message : String(error);
  const server = `JetStream at ${nats.address}`;
  if (error.api_error !== undefined) {
    const limit = LIMIT_NAMES[error.api_error.err_code ?? 0];
    return `${server} says: ${error.api_error.description}${limit === undefined ? '' : ` (${limit})`}`;
  }
  if (error.permissionContext?.subject.startsWith(`${nats.inboxPrefix}.`)) {
    return `NATS at ${nats.address} does not let this user receive replies on ${nats.inboxPrefix}.>: give the prefix that it may use with --nats-inbox-prefix`;
  }
  if (error.code === ErrorCode.NoResponders)
    return `${server} is not running, or has no stream for the subject`;
  if (error.code === ErrorCode.Timeout) return `${server} does not answer`;
  if (error.code === ErrorCode.BadJson) return 'the answer is not a JetStream acknowledgement';
  return `${server} failed: ${error.message}`;
}

/** `false` skips the library's check that JetStream is enabled, which costs a round trip. */
export function manage<T>(nats: NatsClient, work: (manager: JetStreamManager) => Promise<T>): Promise<T> {
  return nats.run((_, jetStream) => jetStream.jetstreamManager(false).then(work));
}

export function isForbidden(error: unknown): boolean {
  return error instanceof NatsError && error.code === ErrorCode.PermissionsViolation;
}

/** Throws if the server is up and has no JetStream for us. Any other failure may pass, and is left to retries. */
export async function requireJetStream(nats: NatsClient): Promise<void> {
  try {
    await manage(nats, (manager) => manager.getAccountInfo());
  } catch (error) {
    const absent = error instanceof NatsError && error.code === ErrorCode.NoResponders && !error.api_error;
    if (absent || apiErrorCode(error) === API_ERROR.noAccount) {
      throw new Error(
        nats.jsDomain === undefined
          ? `NATS at ${nats.address} has no JetStream for this account: start nats-server with -js, or on a leaf node give --nats-js-domain`
          : `NATS at ${nats.address} reaches no JetStream in the domain "${nats.jsDomain}" for this account`,
      );
    }
    // A user may be allowed the calls that we need, and not this one.
    if (isForbidden(error) && (error as NatsError).permissionContext?.operation === 'subscription')
      throw new Error(explain(nats, error));
  }
}

/** Publishes, and resolves with the message's sequence number once a stream has stored it. */
export async function store(
  nats: NatsClient,
  subject: string,
  data: Uint8Array,
  headers?: MsgHdrs,
): Promise<number> {
  // A bare request, since the library's JetStream publish costs more for each message.
  const reply = await nats.run((connection) =>
    connection.request(subject, data, { headers, timeout: nats.timers.request }),
  );
  const { seq, error } = reply.json<{ seq?: number; error?: ApiError } | null>() ?? {};
  if (error !== undefined)
    throw Object.assign(new NatsError(error.description, String(error.code)), { api_error: error });
  // A cluster answers a repeat of a message that it has yet to commit with sequence 0.
  if (!seq) throw new Error(`the answer on ${subject} is not a JetStream acknowledgement`);
  return seq;
}

/**
 * Compare-and-set: stores the message only if the subject's last one has the sequence number `previous`, or 0
 * for none. Otherwise it resolves with nothing.
 */
export function storeAfter(
  nats: NatsClient,
  subject: string,
  data: Uint8Array,
  previous: number,
): Promise<number | undefined> {
  const headers = newHeaders();
  headers.append('Nats-Expected-Last-Subject-Sequence', String(previous));
  return store(nats, subject, data, headers).catch(unless(API_ERROR.wrongLastSequence));
}

/** Asks the stream's leader, so the answer is never stale. */
export async function getStored(
  nats: NatsClient,
  stream: string,
  query: { last_by_subj: string } | { seq: number; next_by_subj: string },
): Promise<StoredMessage | undefined> {
  const message = await manage(nats, (manager) =>
    manager.streams.getMessage(stream, query as MsgRequest),
  ).catch(unless(API_ERROR.noMessage));
  if (message === undefined) return undefined;
  return { seq: message.seq, subject: message.subject, data: message.data };
}

const PAGE_BYTES = 4 * 1024 * 1024;
const PAGE_MESSAGES = 8192;
/** The server removes the consumer of a reader that died in mid-page after this. */
const ABANDONED_MS = 30_000;

/**
 * The stream's messages that match `subject`, from `seq` to the end, a page at a time. Each page has a
 * consumer of its own, so a scan holds nothing on the server between pages and may be dropped at any time.
 */
export async function* scan(
  nats: NatsClient,
  stream: string,
  seq: number,
  subject: string,
): AsyncGenerator<StoredMessage[]> {
  for (let next = seq; ; ) {
    // A consumer may sit on a replica that lags, so only the leader can say that there is no more.
    const first = await getStored(nats, stream, { seq: next, next_by_subj: subject });
    if (first === undefined) return;
    const page = [first, ...(await readPage(nats, stream, first.seq + 1, subject))];
    next = page[page.length - 1].seq + 1;
    yield page;
  }
}

async function readPage(
  nats: NatsClient,
  stream: string,
  seq: number,
  subject: string,
): Promise<StoredMessage[]> {
  const consumer = await manage(nats, (manager) =>
    manager.consumers.add(stream, {
      deliver_policy: DeliverPolicy.StartSequence,
      opt_start_seq: seq,
      filter_subject: subject,
      ack_policy: AckPolicy.None,
      inactive_threshold: nanos(ABANDONED_MS),
      mem_storage: true,
      num_replicas: 1,
    }),
  ).catch(unless(API_ERROR.tooManyConsumers));
  // The scan then goes on a message at a time.
  if (consumer === undefined) return [];
  const { name, config, num_pending: pending } = consumer;
  try {
    if (pending === 0) return [];
    const page: StoredMessage[] = [];
    // The server gives each consumer its `max_request_batch`.
    const request = {
      batch: Math.min(pending, PAGE_MESSAGES, config.max_batch || Infinity),
      bytes: PAGE_BYTES,
    };
    await pull(nats, `${stream}.${name}`, request, (message) => {
      const { seq, count } = metadataOf(message);
      // After a lost message, the rest is left for the next page.
      if (count === page.length + 1) page.push({ seq, subject: message.subject, data: message.data });
    });
    return page;
  } finally {
    await manage(nats, (manager) => manager.consumers.delete(stream, name)).catch(() => {});
  }
}

/**
 * Asks the consumer `STREAM.NAME` for one batch, and hands over each message as it arrives. Without `waitMs`
 * it takes only what is there. The library's `fetch` always waits, and cannot limit both count and bytes.
 */
export function pull(
  nats: NatsClient,
  consumer: string,
  { batch, bytes, waitMs }: { batch: number; bytes: number; waitMs?: number },
  take: (message: Msg) => void,
): Promise<void> {
  const wait = waitMs === undefined ? { no_wait: true } : { expires: nanos(waitMs) };
  let inbox: Subscription | undefined;
  let timer: NodeJS.Timeout | undefined;
  const ask = (connection: NatsConnection, { apiPrefix }: JetStreamClient): Promise<void> =>
    new Promise((resolve, reject) => {
      let count = 0;
      const callback = (error: Error | null, message: Msg): void => {
        if (error !== null) {
          reject(error);
        } else if (message.reply) {
          take(message);
          if (++count === batch) resolve();
        } else {
          const { code, description } = message.headers ?? {};
          // No messages, the wait is over, or the next message is beyond `bytes`.
          if (code === 404 || code === 408 || /MaxBytes/.test(description ?? '')) resolve();
          else reject(new Error(`the JetStream consumer is unavailable (${code} ${description})`));
        }
      };
      inbox = connection.subscribe(createInbox(nats.inboxPrefix), { callback });
      timer = setTimeout(() => reject(NatsError.errorForCode(ErrorCode.Timeout)), nats.timers.request);
      const request = JSON.stringify({ batch, max_bytes: bytes, ...wait });
      connection.publish(`${apiPrefix}.CONSUMER.MSG.NEXT.${consumer}`, request, {
        reply: inbox.getSubject(),
      });
    });
  return nats.run(ask).finally(() => {
    clearTimeout(timer);
    inbox?.unsubscribe();
  });
}

/** The reply subject ends: stream sequence, consumer sequence, time, pending. The library exports no parser. */
export function metadataOf(message: Msg): { seq: number; count: number; time: number } {
  const tokens = (message.reply ?? '').split('.');
  // Newer servers put a domain and an account first, and may add tokens at the end.
  const at = tokens.length === 9 ? 5 : 7;
  return { seq: Number(tokens[at]), count: Number(tokens[at + 1]), time: Number(tokens[at + 2]) / 1e6 };
}

/** The names of the streams that hold any subject that the pattern matches. */
export function streamsFor(nats: NatsClient, pattern: string): Promise<string[]> {
  return manage(nats, ({ streams }) => streams.names(pattern).next());
}

/** Headers count towards `max_payload`. */
export function headerBytes(headers: MsgHdrs): number {
  return Buffer.byteLength(headers.toString());
}
