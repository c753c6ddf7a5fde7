import type { Clock } from '../core/clock.js';
import { hashText, mix } from '../core/hash.js';
import { KeyTable } from '../core/key-table.js';
import { bytesOfText, MemoryBudget } from '../core/memory-budget.js';
import { ValueIndex } from '../query/value-index.js';
import { BUCKETS, bucketOf, hashKey } from './placement.js';
import { absorb, progress, type WriterState, type Writers } from './writers.js';

/** Roughly what an item costs beside its key and text, in bytes, and the lists of one that has had several writers. */
const ITEM_OVERHEAD = 300;
const WRITERS_OVERHEAD = 400;
const EXTRA_OVERHEAD = 64;

/** Starts the text of an extra that is `pending`. */
export const PENDING = '!';

/** What a key's owner keeps with its value for a layer above the store. Other brokers hold it as text. */
export interface ValueExtra {
  readonly text: string;
  readonly bytes: number;
  /** It holds work that is yet to be done, so its key must not be forgotten. Its text then starts with `PENDING`. */
  readonly pending: boolean;
  /** Reads what the next write of its key will, so that this is in the processor's cache by then. */
  touch?(): number;
}

export function extraOf(text: string | undefined): ValueExtra | undefined {
  if (text !== undefined && typeof text !== 'string') throw new Error('malformed extra of a value');
  return text === undefined
    ? undefined
    : { text, bytes: EXTRA_OVERHEAD + text.length, pending: text.startsWith(PENDING) };
}

/** One state of a key, as brokers exchange and store it. */
export interface ValueState extends WriterState {
  /** The event's JSON. Absent for a tombstone. */
  text: string | undefined;
  /** A hybrid logical time, above that of every write that this one could have known of. */
  version: number;
  /** The elapsed time on this broker at which the value expires or the tombstone is forgotten. 0 is never. */
  expires: number;
  /** It is the tombstone of an expiry, which each broker may forget when it likes. */
  expired: boolean;
  extra: ValueExtra | undefined;
  /** Where the last change was published, so that a new owner's changes can follow it. */
  source: string;
  seq: number;
}

/** A key and its state on this broker. */
export class StoredValue implements ValueState {
  text: string | undefined = undefined;
  version = 0;
  expires = 0;
  expired = false;
  /** It is expired and owes nothing, so it counts in no digest. */
  transient = false;
  extra: ValueExtra | undefined = undefined;
  publisher = '';
  number = 0;
  appliedFrom = 0;
  earlier: Writers | undefined = undefined;
  earlierFrom: number[] | undefined = undefined;
  source = '';
  seq = 0;
  /** The journal has this version, or this broker has sent it there. */
  journalled = false;
  /** Belongs to the value index. */
  slot = -1;
  /** What has been counted for it. */
  bytes = 0;

  constructor(
    readonly table: StreamTable,
    readonly key: string,
    readonly hash: number,
  ) {}

  get bucket(): number {
    return bucketOf(this.hash);
  }
}

/** The items of one stream. */
export class StreamTable {
  readonly items: KeyTable<StoredValue>;
  readonly index: ValueIndex;
  readonly hash: number;
  /** Some item has had an `extra`. */
  hasExtras = false;

  constructor(
    readonly stream: string,
    clock: Clock,
    seed: number,
  ) {
    this.items = new KeyTable(seed);
    this.index = new ValueIndex(() => this.items.values(), clock);
    this.hash = hashText(stream);
  }
}

/** The items of all streams whose keys hash to one bucket. */
export class Bucket {
  items: StoredValue[] = [];
  /** Equal on two brokers that hold the same versions, but for expired ones. */
  digest = 0;
  /** No item expires before this. */
  nextExpiry = Number.POSITIVE_INFINITY;
  /** For a replica: when the owner last renewed its lease on the bucket. */
  leasedAt = 0;
  /** It may hold something that the owner lacks. */
  dirty = false;
  /** How many of its items are not `journalled`. */
  unjournalled = 0;
}

export function costOf(key: string, textLength: number): number {
  return ITEM_OVERHEAD + key.length + textLength;
}

/**
 * The current values on this broker: those that it owns, and replicas of other owners'. A key's version only
 * rises, and brokers that have merged the same states hold the same value, in whatever order they got them.
 */
export class Store {
  readonly tables = new Map<string, StreamTable>();
  readonly buckets = new Map<number, Bucket>();
  /** Keys with a value. */
  size = 0;
  /** Hears of the extras of two states of a key that meet, if they differ and the one that loses has any. */
  onConflict: ((winner: string | undefined, loser: string) => void) | undefined;
  /** `buckets` again, for the write path. */
  private slots: (Bucket | undefined)[] = [];

  constructor(
    private readonly clock: Clock,
    private readonly memory = new MemoryBudget(Number.POSITIVE_INFINITY),
    private readonly maxBytes = Number.POSITIVE_INFINITY,
    private readonly seed = 0,
  ) {}

  get bytes(): number {
    return this.memory.used.values + this.memory.used.tombstones;
  }

  /** How much it may grow by. */
  get room(): number {
    return Math.min(this.maxBytes - this.bytes, this.memory.roomToGrow);
  }

  get indexBytes(): number {
    let bytes = 0;
    for (const { index } of this.tables.values()) bytes += index.bytes;
    return bytes;
  }

  dropLargestIndex(): void {
    const indexes = Array.from(this.tables.values(), ({ index }) => index);
    indexes.reduce((a, b) => (b.bytes > a.bytes ? b : a), indexes[0])?.drop();
  }

  table(stream: string): StreamTable {
    let table = this.tables.get(stream);
    if (table === undefined) {
      table = new StreamTable(stream, this.clock, this.seed);
      this.tables.set(stream, table);
    }
    return table;
  }

  /** Readies the items of these keys for writes. Returns the hashes for the table's `items.get`. */
  prefetch(table: StreamTable, keys: readonly string[], first = 0): number[] {
    return table.items.prefetch(keys, first, keys.length, this.touch);
  }

  private readonly touch = (items: readonly StoredValue[]): number => {
    const { slots } = this;
    let sum = 0;
    for (const item of items) sum += item.hash + item.bytes;
    for (const item of items) sum += item.key.length + item.version + (item.text?.length ?? 0);
    for (const item of items) sum += (slots[item.bucket] as Bucket).digest + (item.extra?.pending ? 1 : 0);
    if (items[0]?.table.hasExtras) for (const { extra } of items) sum += extra?.touch?.() ?? 0;
    return sum;
  };

  /** A new item, which the caller must `set` at once. */
  create(table: StreamTable, key: string): StoredValue {
    const item = new StoredValue(table, key, hashKey(table.hash, key));
    table.items.set(item);
    const bucket = this.slots[item.bucket] ?? this.openBucket(item.bucket);
    bucket.items.push(item);
    bucket.unjournalled++;
    bucket.digest ^= digestOf(item);
    return item;
  }

  set(item: StoredValue, text: string | undefined, version: number, expires: number, expired = false): void {
    const bucket = this.slots[item.bucket] as Bucket;
    bucket.digest ^= digestOf(item);
    if (item.text === undefined) this.size++;
    if (text === undefined) this.size--;
    this.count(item, 0);
    item.text = text;
    item.expired = expired;
    item.transient = expired && !item.extra?.pending;
    if (item.extra !== undefined) item.table.hasExtras = true;
    this.count(item, sizeOf(item));
    item.version = version;
    item.expires = expires;
    if (item.journalled) bucket.unjournalled++;
    item.journalled = false;
    bucket.digest ^= digestOf(item);
    if (expires > 0 && expires < bucket.nextExpiry) bucket.nextExpiry = expires;
    item.table.index.touch(item);
  }

  /**
   * Takes a value from elsewhere if it is newer, and returns the item if it changed. Every broker picks
   * the same winner: the write that was applied after the other, and otherwise the higher version.
   */
  merge(stream: string, key: string, value: ValueState): StoredValue | undefined {
    const table = this.table(stream);
    const known = table.items.get(key);
    if (known === undefined && value.text === undefined && value.expires <= this.clock.now())
      return undefined;
    const order = known === undefined ? 1 : compare(value, known);
    const item = known ?? this.create(table, key);
    const [winner, loser] = order > 0 ? [value.extra, item.extra] : [item.extra, value.extra];
    if (loser !== undefined && loser.text !== winner?.text) this.onConflict?.(winner?.text, loser.text);
    item.extra = winner;
    // A write that was held up can get a version above its successor's. Versions must only ever rise, and
    // here by two, since one is what an expiry adds and digests tell values apart by version alone.
    if (order <= 0) {
      absorb(item, value);
      this.count(item, sizeOf(item));
      if (item.version >= value.version) return undefined;
      this.set(item, item.text, value.version + 2, item.expires, item.expired);
      return item;
    }
    this.set(
      item,
      value.text,
      value.version >= item.version ? value.version : item.version + 2,
      value.expires,
      value.expired,
    );
    const { publisher, number, appliedFrom, earlier, earlierFrom } = item;
    item.publisher = value.publisher;
    item.number = value.number;
    item.appliedFrom = Math.max(value.appliedFrom, publisher === value.publisher ? appliedFrom : 0);
    item.earlier = value.earlier?.slice();
    item.earlierFrom = value.earlierFrom?.slice();
    item.source = value.source;
    item.seq = value.seq;
    if (earlier !== undefined || publisher !== value.publisher)
      absorb(item, { publisher, number, appliedFrom, earlier, earlierFrom });
    this.count(item, sizeOf(item));
    return item;
  }

  setJournalled(item: StoredValue, journalled: boolean): void {
    // One that has been evicted is in no count.
    if (item.journalled === journalled || item.bytes === 0) return;
    item.journalled = journalled;
    (this.slots[item.bucket] as Bucket).unjournalled += journalled ? -1 : 1;
  }

  /** Notes the writes that led to an older state of a key, so that they are not applied again. */
  noteWriters(stream: string, key: string, older: WriterState): void {
    const item = this.tables.get(stream)?.items.get(key);
    if (item === undefined) return;
    absorb(item, older);
    this.count(item, sizeOf(item));
  }

  /** Forgets the chosen items of a bucket, and works out its digest and next expiry afresh. */
  evict(id: number, chosen: (item: StoredValue) => boolean): void {
    const bucket = this.slots[id];
    if (bucket === undefined) return;
    const kept: StoredValue[] = [];
    for (const item of bucket.items) {
      if (!chosen(item)) {
        kept.push(item);
        continue;
      }
      item.extra = undefined;
      this.set(item, undefined, item.version, 0);
      this.count(item, 0);
      item.table.items.delete(item.key);
    }
    bucket.unjournalled -= bucket.items.length - kept.length;
    bucket.items = kept;
    bucket.digest = kept.reduce((digest, item) => digest ^ digestOf(item), 0);
    bucket.nextExpiry = kept.reduce(
      (due, item) => Math.min(due, item.expires || due),
      Number.POSITIVE_INFINITY,
    );
    if (kept.length > 0) return;
    this.buckets.delete(id);
    this.slots[id] = undefined;
  }

  compact(): void {
    for (const [stream, table] of this.tables) {
      if (table.items.size === 0) this.tables.delete(stream);
      else table.index.compact();
    }
  }

  private count(item: StoredValue, bytes: number): void {
    const { used } = this.memory;
    if (item.text === undefined) used.tombstones += bytes - item.bytes;
    else used.values += bytes - item.bytes;
    item.bytes = bytes;
  }

  private openBucket(id: number): Bucket {
    if (this.slots.length === 0) this.slots = new Array(BUCKETS).fill(undefined);
    const bucket = new Bucket();
    bucket.leasedAt = this.clock.now();
    this.slots[id] = bucket;
    this.buckets.set(id, bucket);
    return bucket;
  }
}

function sizeOf({ key, text, earlier, extra }: StoredValue): number {
  return (
    costOf(key, text === undefined ? 0 : bytesOfText(text)) +
    (earlier === undefined ? 0 : WRITERS_OVERHEAD) +
    (extra?.bytes ?? 0)
  );
}

function compare(a: ValueState, b: ValueState): number {
  const [textA, textB] = [a.text ?? '', b.text ?? ''];
  const byHistory = progress(a, b.publisher, b.number) - progress(b, a.publisher, a.number);
  return (
    byHistory ||
    a.version - b.version ||
    (textA === textB ? Number(b.expired) - Number(a.expired) : textA < textB ? -1 : 1)
  );
}

function digestOf({ hash, version, transient }: StoredValue): number {
  return transient ? 0 : mix(hash ^ Math.imul(version | 0, 0x9e3779b1));
}
