import { createHash } from 'node:crypto';
import type { BatchQueue } from '../../core/batch-queue.js';
import { Deferred } from '../../core/deferred.js';
import type { JournalValue } from '../../log/journal.js';
import {
  API_ERROR,
  failuresOf,
  getStored,
  manage,
  type StoredMessage,
  scan,
  store,
  tokenFor,
  unless,
} from '../connection/jetstream-api.js';
import { joinParts, packParts, packValue, unpackValue } from './records.js';
import type { JournalStorage } from './storage.js';

interface PendingValues {
  readonly op: 'store' | 'remove';
  readonly values: readonly JournalValue[];
  readonly done: Deferred;
}

/** How much is sent before its acknowledgements are awaited. */
const WINDOW_VALUES = 2048;
const WINDOW_BYTES = 8 * 1024 * 1024;
const PARALLEL_REMOVALS = 64;
/** Parts this old that no value names were left by a broker that crashed or lost the key. */
const ORPHAN_MS = 3_600_000;

/**
 * The journal's current values: one subject for each key, of which the stream keeps the last message. A value
 * too large for a message is first stored in parts under `SUBJECT.DIGEST.N`, and the key's message then names
 * them, so that a crash in between leaves the previous value whole.
 */
export class JournalValues {
  /** Writes and removals share one queue, so a retry never undoes a later write. */
  readonly #queue: BatchQueue<PendingValues>;
  /** By subject, the digest of each value known to be in parts. */
  readonly #inParts = new Map<string, string>();

  constructor(private readonly storage: JournalStorage) {
    this.#queue = storage.queue((round) => this.#applyRound(round));
  }

  enqueue(op: PendingValues['op'], values: readonly JournalValue[]): Promise<void> {
    const done = new Deferred();
    const bytes = values.reduce((sum, value) => sum + value.bytes.length, 0);
    this.#queue.add({ op, values: [...values], done }, bytes);
    return this.storage.countInBacklog(bytes, values.length, done.promise);
  }

  /** A key that is written meanwhile may come twice, its later value last. */
  async load(take: (values: JournalValue[]) => void): Promise<void> {
    const { nats, valueStream, prefix } = this.storage;
    const depth = prefix.split('.').length + 2;
    /** By `SUBJECT.DIGEST`, the parts that no value has named yet. */
    const loose = new Map<string, StoredMessage[]>();
    for await (const page of scan(nats, valueStream, 1)) {
      const values: JournalValue[] = [];
      for (const message of page) {
        const tokens = message.subject.split('.');
        if (tokens.length > depth) {
          const whole = tokens.slice(0, -1).join('.');
          const parts = loose.get(whole) ?? [];
          parts[Number(tokens[depth + 1])] = message;
          loose.set(whole, parts);
          continue;
        }
        const { label, bytes } = unpackValue(message.data);
        const [stream, key, digest, count = 0] = label;
        if (digest === undefined) {
          // A copy, or the value would keep a whole socket buffer alive.
          values.push({ stream, key, bytes: bytes.slice() });
          continue;
        }
        const joined = await this.#join(`${message.subject}.${digest}`, count, loose);
        if (joined === undefined) continue;
        values.push({ stream, key, bytes: joined });
        if (!this.#inParts.has(message.subject)) this.#inParts.set(message.subject, digest);
      }
      if (values.length > 0) take(values);
    }
    for (const [whole, parts] of loose) {
      if (parts.every((part) => part.time < Date.now() - ORPHAN_MS)) await this.#purge(whole);
    }
  }

  /** Undefined if parts are missing: then the value has been replaced, and its successor is further on. */
  async #join(
    whole: string,
    count: number,
    loose: Map<string, StoredMessage[]>,
  ): Promise<Uint8Array | undefined> {
    const { nats, valueStream } = this.storage;
    const seen = loose.get(whole);
    loose.delete(whole);
    const records: Uint8Array[] = [];
    for (let i = 0; i < count; i++) {
      const part = seen?.[i] ?? (await getStored(nats, valueStream, { last_by_subj: `${whole}.${i}` }));
      if (part === undefined) return undefined;
      records.push(part.data);
    }
    return joinParts(records);
  }

  #subject({ stream, key }: JournalValue): string {
    return `${this.storage.prefix}.values.${tokenFor(stream, key)}`;
  }

  /** Neighbouring writes are merged, and so are removals. Of several writes for one key, only the last is made. */
  async #applyRound(round: PendingValues[]): Promise<void> {
    while (round.length > 0) {
      const { op } = round[0];
      const end = round.findIndex((request) => request.op !== op);
      const requests = round.splice(0, end === -1 ? round.length : end);
      const values = requests.flatMap((request) => request.values);
      const applied =
        op === 'store'
          ? this.#writeAll(values)
          : this.#retryAll(windows(values, PARALLEL_REMOVALS), (value) => this.#remove(value));
      for (const { done } of requests) done.resolve(applied);
      await applied.catch(() => {});
    }
  }

  #writeAll(values: JournalValue[]): Promise<void> {
    const latest = new Map(values.map((value) => [this.#subject(value), value]));
    const writes = Array.from(latest, ([subject, value]) => ({ subject, ...value }));
    return this.#retryAll(windows(writes, WINDOW_VALUES), (write) => this.#write(write.subject, write));
  }

  /** Works on all items of a window at once, and again on those that failed, before the next window. */
  async #retryAll<T>(windows: T[][], work: (item: T) => Promise<void>): Promise<void> {
    for (let left of windows) {
      await this.storage.retry(async () => {
        const failures = await failuresOf(left, work);
        left = failures.map(([item]) => item);
        if (failures.length > 0) throw failures[0][1];
      });
    }
  }

  async #write(subject: string, { stream, key, bytes }: JournalValue): Promise<void> {
    const { nats, room } = this.storage;
    let record = packValue([stream, key], bytes);
    let digest: string | undefined;
    if (record.length > room) {
      // The room is part of the name, since it decides where the cuts fall.
      digest = `${digestOf(bytes)}-${room}`;
      const parts = packParts(bytes, room);
      await Promise.all(parts.map((part, i) => store(nats, `${subject}.${digest}.${i}`, part)));
      record = packValue([stream, key, digest, parts.length]);
    }
    await store(nats, subject, record);
    const previous = this.#inParts.get(subject);
    if (previous === digest) return;
    if (previous !== undefined) await this.#purge(`${subject}.${previous}`);
    if (digest === undefined) this.#inParts.delete(subject);
    else this.#inParts.set(subject, digest);
  }

  async #remove(value: JournalValue): Promise<void> {
    const { nats, valueStream } = this.storage;
    const subject = this.#subject(value);
    const message = await getStored(nats, valueStream, { last_by_subj: subject });
    if (message === undefined) return;
    const { label, bytes } = unpackValue(message.data);
    const digest = label[2];
    const same = digest?.startsWith(digestOf(value.bytes)) ?? Buffer.compare(bytes, value.bytes) === 0;
    if (!same) return;
    // By sequence number, so a value that another broker has stored since stays.
    await manage(nats, ({ streams }) => streams.deleteMessage(valueStream, message.seq, false)).catch(
      unless(API_ERROR.notDeleted),
    );
    if (digest !== undefined) await this.#purge(`${subject}.${digest}`);
    this.#inParts.delete(subject);
  }

  async #purge(whole: string): Promise<void> {
    const { nats, valueStream } = this.storage;
    await manage(nats, ({ streams }) => streams.purge(valueStream, { filter: `${whole}.*` }));
  }
}

function digestOf(bytes: Uint8Array): string {
  return createHash('sha256').update(bytes).digest('base64url');
}

function windows<T extends { bytes: Uint8Array }>(items: readonly T[], most: number): T[][] {
  const result: T[][] = [];
  let window: T[] = [];
  let bytes = 0;
  for (const item of items) {
    if (window.length === 0) result.push(window);
    window.push(item);
    bytes += item.bytes.length;
    if (window.length === most || bytes >= WINDOW_BYTES) [window, bytes] = [[], 0];
  }
  return result;
}
