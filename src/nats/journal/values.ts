import { createHash } from 'node:crypto';
import type { BatchQueue } from '../../core/batch-queue.js';
import { Deferred } from '../../core/deferred.js';
import { RecentMap } from '../../core/recent-map.js';
import type { JournalValue, VersionOf } from '../../log/journal.js';
import {
  API_ERROR,
  failuresOf,
  getStored,
  manage,
  type StoredMessage,
  scan,
  store,
  storeAfter,
  tokenFor,
  unless,
} from '../connection/jetstream-api.js';
import { isMarker, joinParts, packParts, packValue, unpackValue } from './records.js';
import type { JournalStorage } from './storage.js';

interface PendingValues {
  readonly op: 'store' | 'remove';
  readonly values: readonly JournalValue[];
  readonly versionOf: VersionOf;
  readonly done: Deferred;
}

/** A write or a removal of one key. */
interface KeyChange extends JournalValue {
  readonly subject: string;
  readonly version: number;
  readonly versionOf: VersionOf;
}

/** The message that a key's subject holds. */
interface Current {
  readonly seq: number;
  readonly version: number;
  /** If the value is in parts. */
  readonly digest: string | undefined;
}

const ABSENT: Current = { seq: 0, version: -Infinity, digest: undefined };
/** In each of two generations. A write of any other key that is stored takes three round trips. */
const CACHED_KEYS = 200_000;
/** How much is sent before its acknowledgements are awaited. */
const WINDOW_VALUES = 2048;
const WINDOW_BYTES = 8 * 1024 * 1024;
/** The most that a message takes in a stream beside its content: subject, headers and framing. */
const MESSAGE_OVERHEAD_BYTES = 320;
const PARALLEL_REMOVALS = 64;
/** Parts this old that no value names were left by a broker that crashed or lost the key. */
const ORPHAN_MS = 3_600_000;

/**
 * The journal's current values: one subject for each key, of which the stream keeps the last message. A value
 * too large for a message is first stored in parts under `SUBJECT.DIGEST.N`, and the key's message then names
 * them, so that a crash in between leaves the previous value whole.
 *
 * Each write names the message that it replaces, and the server refuses it if there is another by then. So a
 * write that was long on its way cannot undo a later one.
 */
export class JournalValues {
  /** Writes and removals share one queue, so a retry never undoes a later write. */
  readonly #queue: BatchQueue<PendingValues>;
  /** By subject, what was last written or read. Its numbers hold only in the journal with the id `#cachedFor`. */
  #cache = new RecentMap<string, Current>(CACHED_KEYS);
  #cachedFor: string | undefined;

  constructor(private readonly storage: JournalStorage) {
    this.#queue = storage.queue((round) => this.#applyRound(round));
  }

  enqueue(op: PendingValues['op'], values: readonly JournalValue[], versionOf: VersionOf): Promise<void> {
    const done = new Deferred();
    const bytes = values.reduce((sum, value) => sum + value.bytes.length, 0);
    this.#queue.add({ op, values: [...values], versionOf, done }, bytes);
    return this.storage.countInBacklog(bytes, values.length, done.promise);
  }

  /** A key that is written meanwhile may come twice, its later value last. */
  async load(take: (values: JournalValue[]) => void): Promise<void> {
    const { nats, valueStream, prefix } = this.storage;
    const depth = prefix.split('.').length + 2;
    /** By `SUBJECT.DIGEST`, the parts that no value has named yet. */
    const loose = new Map<string, StoredMessage[]>();
    /** Parts come after their value if they were written again. */
    const named = new Set<string>();
    let newest = { seq: 0, time: 0 };
    for await (const page of scan(nats, valueStream, 1)) {
      newest = page[page.length - 1];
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
        if (isMarker(label)) continue;
        const [stream, key, digest, count = 0] = label;
        if (digest === undefined) {
          // A copy, or the value would keep a whole socket buffer alive.
          values.push({ stream, key, bytes: bytes.slice() });
          continue;
        }
        const whole = `${message.subject}.${digest}`;
        const joined = await this.#join(whole, count, loose.get(whole));
        loose.delete(whole);
        named.add(whole);
        if (joined !== undefined) values.push({ stream, key, bytes: joined });
      }
      if (values.length > 0) take(values);
    }
    for (const [whole, parts] of loose) {
      // By the server's clock alone, since ours may be wrong.
      const old = parts.every((part) => part.time < newest.time - ORPHAN_MS);
      if (old && !named.has(whole)) await this.#purge(whole, newest.seq);
    }
  }

  /** Undefined if parts are missing: then the value has been replaced, and its successor is further on. */
  async #join(whole: string, count: number, seen?: StoredMessage[]): Promise<Uint8Array | undefined> {
    const { nats, valueStream } = this.storage;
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

  /** Neighbouring writes are merged, and so are removals. Of several for one key, only the newest is made. */
  async #applyRound(round: PendingValues[]): Promise<void> {
    while (round.length > 0) {
      const { op } = round[0];
      const end = round.findIndex((request) => request.op !== op);
      const requests = round.splice(0, end === -1 ? round.length : end);
      const applied = this.#apply(op, requests);
      for (const { done } of requests) done.resolve(applied);
      await applied.catch(() => {});
    }
  }

  async #apply(op: PendingValues['op'], requests: PendingValues[]): Promise<void> {
    const newest = new Map<string, KeyChange>();
    for (const { values, versionOf } of requests) {
      for (const value of values) {
        const { stream, key, bytes } = value;
        const [subject, version] = [this.#subject(value), versionOf(bytes)];
        if (version < (newest.get(subject) ?? ABSENT).version) continue;
        newest.set(subject, { stream, key, bytes, subject, version, versionOf });
      }
    }
    const changes = [...newest.values()];
    for (let left of windows(changes, op === 'store' ? WINDOW_VALUES : PARALLEL_REMOVALS)) {
      // What has failed is tried again before the next window.
      while (left.length > 0) {
        await this.storage.retry(async () => {
          const count =
            op === 'store'
              ? await this.storage.valueSpace.admit(left.map((change) => this.#sizeOf(change)))
              : left.length;
          const failures = await failuresOf(left.slice(0, count), (change) =>
            op === 'store' ? this.#write(change) : this.#remove(change),
          );
          left = [...failures.map(([change]) => change), ...left.slice(count)];
          if (failures.length > 0) throw failures[0][1];
        });
      }
    }
  }

  /** No less than the write adds to the stream. In the label, a character takes up to 6 bytes. */
  #sizeOf({ stream, key, bytes }: KeyChange): number {
    const content = bytes.length + 6 * (stream.length + key.length);
    const parts =
      content + MESSAGE_OVERHEAD_BYTES > this.storage.room ? Math.ceil(content / this.storage.room) + 1 : 0;
    return content + (1 + parts) * MESSAGE_OVERHEAD_BYTES;
  }

  async #write(change: KeyChange): Promise<void> {
    const { nats, room } = this.storage;
    const { subject, stream, key, bytes, version } = change;
    const cache = this.#validCache();
    let record = packValue([stream, key], bytes);
    let digest: string | undefined;
    let parts: Uint8Array[] = [];
    if (record.length > room) {
      // The room is part of the name, since it decides where the cuts fall.
      digest = `${digestOf(bytes)}-${room}`;
      parts = packParts(bytes, room);
      record = packValue([stream, key, digest, parts.length]);
    }
    let current = cache.get(subject) ?? ABSENT;
    // The cache may be out of date, so it is no reason to leave a write out.
    if (current.version > version) current = await this.#current(change);
    while (current.version <= version) {
      // In every attempt, since whoever won the last one may have purged them.
      if (digest !== undefined)
        await Promise.all(parts.map((part, i) => store(nats, `${subject}.${digest}.${i}`, part)));
      const seq = await storeAfter(nats, subject, record, current.seq);
      if (seq !== undefined) {
        cache.set(subject, { seq, version, digest });
        if (current.digest !== undefined && current.digest !== digest)
          await this.#purge(`${subject}.${current.digest}`, seq);
        return;
      }
      const expected = current.seq;
      current = await this.#current(change);
      if (current.seq === expected)
        throw new Error('JetStream refuses a value as out of date, and shows no newer one');
    }
    cache.set(subject, current);
    if (digest !== undefined) await this.#purge(`${subject}.${digest}`);
  }

  async #remove(change: KeyChange): Promise<void> {
    const { nats, valueStream } = this.storage;
    const { seq, version, digest } = await this.#current(change);
    if (version > change.version) return;
    this.#cache.delete(change.subject);
    if (seq === ABSENT.seq) return;
    // By sequence number, so a value that another broker has stored since stays.
    await manage(nats, ({ streams }) => streams.deleteMessage(valueStream, seq, false)).catch(
      unless(API_ERROR.notDeleted),
    );
    if (digest !== undefined) await this.#purge(`${change.subject}.${digest}`, seq);
  }

  async #current({ subject, versionOf }: KeyChange): Promise<Current> {
    const { nats, valueStream } = this.storage;
    const message = await getStored(nats, valueStream, { last_by_subj: subject });
    if (message === undefined) return ABSENT;
    const { label, bytes } = unpackValue(message.data);
    const [, , digest, count = 0] = label;
    const whole = digest === undefined ? bytes : await this.#join(`${subject}.${digest}`, count);
    return { seq: message.seq, version: whole === undefined ? ABSENT.version : versionOf(whole), digest };
  }

  #validCache(): RecentMap<string, Current> {
    const { id } = this.storage.identity;
    if (id !== this.#cachedFor) this.#cache = new RecentMap(CACHED_KEYS);
    this.#cachedFor = id;
    return this.#cache;
  }

  /** Parts from the sequence number `before` on stay: another broker is storing the same value again. */
  async #purge(whole: string, before?: number): Promise<void> {
    const { nats, valueStream } = this.storage;
    await manage(nats, ({ streams }) => streams.purge(valueStream, { filter: `${whole}.*`, seq: before }));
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
