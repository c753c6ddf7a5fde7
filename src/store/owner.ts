import { isInside } from '../filter/evaluate.js';
import { extentOf, pickRows } from '../log/block-bytes.js';
import {
  BATCH_BYTES,
  type Dependency,
  encodeWithoutPrevious,
  type KeyColumns,
  laterDependency,
  NO_VALUE,
} from '../log/record-batch.js';
import type { Source } from '../log/source.js';
import { KEYED_PARTITION, type SourceTable } from '../log/source-table.js';
import { EventBlock } from '../match/event-block.js';
import type { MeshContext } from '../overlay/context.js';
import { RangecastError } from '../protocol/errors.js';
import type { Applied, Replicator } from './replicator.js';
import { costOf, type Store, type StoredValue } from './store.js';
import type { Write, WriteOutcome } from './write.js';
import { type ResolvedWrite, resolveWrites } from './write-rules.js';
import { classify, record } from './writers.js';

/** The publisher of expiries. No client can have this name. */
export const EXPIRY = '';

/** Sees a row of a write before its key changes, and may change the item's `extra`. */
export type RowObserver = (item: StoredValue, row: number) => void;

/** A layer above the store that follows the writes of an owner. */
export interface WriteObserver {
  /** It knows which streams it follows. Until then it accepts no writes to clients' streams. */
  readonly ready: boolean;
  /** If not, the stream's writes are tried again later. */
  accepts(stream: string): boolean;
  /** Nothing if the write is of no interest. The observer adds to `touched` the items that it wants to hear of again. */
  begin(write: Write, touched: StoredValue[]): RowObserver | undefined;
  /** The replicas and the journal have these items as they were at the version `upTo`. */
  replicated(touched: readonly StoredValue[], upTo: number): void;
}

/**
 * Applies writes to the keys that this broker owns. Each change raises the key's version and is published
 * in the same step, so a key's events are in the order of its versions. A repeated write changes nothing.
 * A write raises a version by two or more and an expiry by one, so an expiry ends only the version that it saw.
 */
export class Owner {
  observer: WriteObserver | undefined;

  constructor(
    private readonly context: MeshContext,
    private readonly sources: SourceTable,
    private readonly store: Store,
    private readonly replicator: Replicator,
  ) {}

  /** Applies all of the writes or none, and says which. They are `done` once the replicas and the journal have them. */
  apply(given: readonly Write[], done: (outcome: WriteOutcome) => void): boolean {
    const { observer, store, context } = this;
    let writes: readonly ResolvedWrite[];
    let sources: Source[];
    try {
      writes = resolveWrites(given, store, context.limits.eventBytes);
      for (const write of writes) this.check(write);
      sources = writes.map(({ stream }) => this.sources.open(stream, KEYED_PARTITION));
    } catch (error) {
      if (!(error instanceof RangecastError)) throw error;
      done({ code: error.code, message: error.message });
      return false;
    }
    if (!sources.every((source) => source.accepting && observer?.accepts(source.info.stream) !== false)) {
      done('retry');
      return false;
    }
    const overtaken: string[] = [];
    const applied: Applied = { items: [], batches: [], others: [] };
    const touched: StoredValue[] = [];
    writes.forEach((write, i) => {
      const observe = observer?.begin(write, touched);
      for (let row = 0; row < write.keys.length; )
        row = this.update(write, row, sources[i], applied, overtaken, observe);
    });
    const upTo = touched.length > 0 ? context.mesh.versions.next() : 0;
    this.replicator.replicate(applied, (outcome) => {
      if (outcome === 'done' && touched.length > 0) observer?.replicated(touched, upTo);
      // To acknowledge it would claim an event that subscribers may never have had.
      const message = `A later write of key ${JSON.stringify(overtaken[0])} has been applied, so this one needs a new number.`;
      done(outcome === 'done' && overtaken.length > 0 ? { code: 'bad_message', message } : outcome);
    });
    return true;
  }

  /** Throws if the write needs more room than there is, or may not touch a value that it names. */
  private check({ stream, keys, events, confinement, merge }: Write): void {
    const { store, context } = this;
    const items = store.tables.get(stream)?.items;
    const room = this.replicator.replicaFull ? 0 : store.room;
    if (keys.length * costOf('', context.limits.nameLength) + (events ? extentOf(events) : 0) > room) {
      const growth = keys.reduce((sum, key, row) => {
        const size = events ? events.spans[row * 2 + 1] - events.spans[row * 2] : 0;
        const item = items?.get(key);
        return sum + (item ? size - (item.text?.length ?? 0) : costOf(key, size));
      }, 0);
      if (growth > 0 && growth > room) {
        const { valueBytes } = context.limits;
        const limit =
          store.bytes + growth > valueBytes
            ? `its limit of ${valueBytes} bytes of current values`
            : 'as many current values as it has room for (the limits valueBytes and memoryBytes)';
        throw new RangecastError('store_full', `A broker holds ${limit}.`);
      }
    }
    if (confinement === undefined) return;
    for (const [row, key] of keys.entries()) {
      const texts = [items?.get(key)?.text, merge ? events?.text(row) : undefined];
      if (texts.every((text) => text === undefined || isInside(confinement, text))) continue;
      throw new RangecastError(
        'forbidden',
        `The value of key ${JSON.stringify(key)} is outside this token's filter.`,
      );
    }
  }

  /**
   * Applies the write from the row `first` on, as far as one record batch goes, and returns the next row. Old values
   * count toward a batch's size. It adds to `overtaken` the keys that the write came too late for.
   */
  private update(
    write: ResolvedWrite,
    first: number,
    source: Source,
    applied: Applied,
    overtaken: string[],
    observe: RowObserver | undefined,
  ): number {
    const { store, sources } = this;
    const { clock, timers, mesh } = this.context;
    const { keys, numbers, events, publisher, attribute, stamp, late, only } = write;
    const table = store.table(write.stream);
    const now = clock.now();
    mesh.versions.observe(stamp);
    const recent = mesh.versions.next() - 2 * timers.replayWindow * 1000;
    const expires = events === undefined ? now + timers.tombstone : write.ttl && now + write.ttl;
    const { id } = source;
    const after = new Map<string, Dependency>();
    const rows: number[] = [];
    const versions: number[] = [];
    const oldTexts: string[] = [];
    const extras: (string | undefined)[] = [];
    const copied = this.replicator.keepsCopies;
    let seq = source.position;
    let oldBytes = 0;
    let keyBytes = 0;
    let row = first;
    const hashes = store.prefetch(table, keys, first);
    for (; row < keys.length && oldBytes + keyBytes < BATCH_BYTES; row++) {
      const known = table.items.get(keys[row], hashes[row - first]);
      // A deletion by filter would leave a new item unset, and nothing would ever remove it.
      if (known === undefined && only !== undefined) continue;
      const item = known ?? store.create(table, keys[row]);
      const kind = publisher === EXPIRY ? 'new' : classify(item, publisher, numbers[row]);
      applied.items.push(item);
      const stays = late?.[row] === true;
      if (kind !== 'new' || events === undefined || stays) applied.others.push(item);
      if (kind === 'overtaken') overtaken.push(item.key);
      if (kind !== 'new') continue;
      const { text, version } = item;
      if (only !== undefined && (text === undefined || !isInside(only, text))) continue;
      if (publisher !== EXPIRY) record(item, publisher, numbers[row], write.appliedFrom);
      if (stays) store.set(item, text, version + 2, item.expires);
      else {
        observe?.(item, row);
        const expired = publisher === EXPIRY;
        store.set(
          item,
          events?.sharedText(row),
          publisher === EXPIRY ? version + 1 : Math.max(stamp, version + 2),
          expires,
          expired,
        );
      }
      if (events === undefined && text === undefined) continue;
      if (item.source !== id) {
        const before = sources.dependency([item.source, item.seq], version > recent);
        if (before !== undefined) after.set(item.source, laterDependency(before, after.get(item.source)));
      }
      item.source = id;
      item.seq = ++seq;
      rows.push(row);
      versions.push(item.version);
      oldTexts.push(stays ? NO_VALUE : (text ?? NO_VALUE));
      if (item.extra !== undefined && copied) extras[rows.length - 1] = item.extra.text;
      oldBytes += text?.length ?? 0;
      keyBytes += item.key.length;
    }
    if (rows.length === 0) return row;
    const whole = rows.length === keys.length;
    const old = oldBytes > 0 ? EventBlock.fromTexts(oldTexts) : undefined;
    const keyed: KeyColumns = {
      attribute,
      keys: whole ? keys : rows.map((row) => keys[row]),
      versions,
      numbers: whole ? numbers : rows.map((row) => numbers[row]),
      previous: events && old,
      unstored: late && rows.map((row) => late[row]),
    };
    const block = events === undefined ? (old as EventBlock) : whole ? events : pickRows(events, rows);
    const follows = after.size > 0 ? [...after.values()] : undefined;
    const batch = sources.append(source, {
      events: block,
      publisher,
      first: 0,
      radius: undefined,
      after: follows,
      keyed,
    });
    if (events !== undefined && copied)
      applied.batches.push({
        stream: write.stream,
        source: id,
        bytes: encodeWithoutPrevious(batch),
        expires,
        appliedFrom: write.appliedFrom,
        extras: extras.length > 0 ? Array.from(extras) : undefined,
      });
    return row;
  }
}
