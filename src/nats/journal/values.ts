import { createHash } from 'node:crypto';
import type { JournalValue } from '../../log/journal.js';
import {
  API_ERROR,
  getStored,
  manage,
  type Stored,
  scan,
  store,
  tokenFor,
  unless,
} from '../connection/jetstream-api.js';
import { joinParts, packParts, packValue, unpackValue } from './records.js';
import type { JournalStorage } from './storage.js';

/** Values that are stored together. Of several for one key, only the last is written. */
interface Round {
  readonly values: Map<string, JournalValue>;
  readonly stored: Promise<void>;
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
  readonly #storage: JournalStorage;
  /** The round that has not started yet. */
  #gathering: Round | undefined;
  /** The end of all work so far. One round or removal runs at a time, so a retry never undoes a later write. */
  #tail: Promise<void> = Promise.resolve();
  /** By subject, the digest of each value known to be in parts. */
  readonly #inParts = new Map<string, string>();

  constructor(storage: JournalStorage) {
    this.#storage = storage;
  }

  store(values: readonly JournalValue[]): Promise<void> {
    this.#gathering ??= this.#newRound();
    for (const value of values) this.#gathering.values.set(this.#subject(value), value);
    return this.#storage.hold(sizeOf(values), values.length, this.#gathering.stored);
  }

  forget(values: readonly JournalValue[]): Promise<void> {
    // What is stored from now on must come after the removal.
    this.#gathering = undefined;
    const removals = windows(values, PARALLEL_REMOVALS).map((window) =>
      this.#inTurn(() => this.#insistOnAll(window, (value) => this.#remove(value))),
    );
    return this.#storage.hold(sizeOf(values), values.length, Promise.all(removals).then());
  }

  /** A key that is written meanwhile may come twice, its later value last. */
  async load(take: (values: JournalValue[]) => void): Promise<void> {
    const { link, valueStream, prefix } = this.#storage;
    const depth = prefix.split('.').length + 2;
    /** By `SUBJECT.DIGEST`, the parts that no value has named yet. */
    const loose = new Map<string, Stored[]>();
    for await (const page of scan(link, valueStream, 1)) {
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
  async #join(whole: string, count: number, loose: Map<string, Stored[]>): Promise<Uint8Array | undefined> {
    const { link, valueStream } = this.#storage;
    const seen = loose.get(whole);
    loose.delete(whole);
    const records: Uint8Array[] = [];
    for (let i = 0; i < count; i++) {
      const part = seen?.[i] ?? (await getStored(link, valueStream, { last_by_subj: `${whole}.${i}` }));
      if (part === undefined) return undefined;
      records.push(part.data);
    }
    return joinParts(records);
  }

  #subject({ stream, key }: JournalValue): string {
    return `${this.#storage.prefix}.values.${tokenFor(stream, key)}`;
  }

  #inTurn(work: () => Promise<void>): Promise<void> {
    const done = this.#tail.then(work);
    this.#tail = done.catch(() => {});
    return done;
  }

  #newRound(): Round {
    const values = new Map<string, JournalValue>();
    const stored = this.#inTurn(async () => {
      if (this.#gathering?.values === values) this.#gathering = undefined;
      const writes = [...values].map(([subject, value]) => ({ subject, value, bytes: value.bytes }));
      for (const window of windows(writes, WINDOW_VALUES)) {
        await this.#insistOnAll(window, ({ subject, value }) => this.#write(subject, value));
      }
    });
    return { values, stored };
  }

  /** Works on all items at once, and again on those that failed. */
  #insistOnAll<T>(items: T[], work: (item: T) => Promise<void>): Promise<void> {
    let left = items;
    return this.#storage.insist(async () => {
      const results = await Promise.allSettled(left.map(work));
      left = left.filter((_, i) => results[i].status === 'rejected');
      for (const result of results) if (result.status === 'rejected') throw result.reason;
    });
  }

  async #write(subject: string, { stream, key, bytes }: JournalValue): Promise<void> {
    const { link, room } = this.#storage;
    let record = packValue([stream, key], bytes);
    let digest: string | undefined;
    if (record.length > room) {
      // The room is part of the name, since it decides where the cuts fall.
      digest = `${digestOf(bytes)}-${room}`;
      const parts = packParts(bytes, room);
      await Promise.all(parts.map((part, i) => store(link, `${subject}.${digest}.${i}`, part)));
      record = packValue([stream, key, digest, parts.length]);
    }
    await store(link, subject, record);
    const previous = this.#inParts.get(subject);
    if (previous === digest) return;
    if (previous !== undefined) await this.#purge(`${subject}.${previous}`);
    if (digest === undefined) this.#inParts.delete(subject);
    else this.#inParts.set(subject, digest);
  }

  async #remove(value: JournalValue): Promise<void> {
    const { link, valueStream } = this.#storage;
    const subject = this.#subject(value);
    const message = await getStored(link, valueStream, { last_by_subj: subject });
    if (message === undefined) return;
    const { label, bytes } = unpackValue(message.data);
    const digest = label[2];
    const same = digest?.startsWith(digestOf(value.bytes)) ?? Buffer.compare(bytes, value.bytes) === 0;
    if (!same) return;
    // By sequence number, so a value that another broker has stored since stays.
    await manage(link, ({ streams }) => streams.deleteMessage(valueStream, message.seq, false)).catch(
      unless(API_ERROR.notDeleted),
    );
    if (digest !== undefined) await this.#purge(`${subject}.${digest}`);
    this.#inParts.delete(subject);
  }

  async #purge(whole: string): Promise<void> {
    const { link, valueStream } = this.#storage;
    await manage(link, ({ streams }) => streams.purge(valueStream, { filter: `${whole}.*` }));
  }
}

function digestOf(bytes: Uint8Array): string {
  return createHash('sha256').update(bytes).digest('base64url');
}

function sizeOf(values: readonly JournalValue[]): number {
  return values.reduce((sum, value) => sum + value.bytes.length, 0);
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
