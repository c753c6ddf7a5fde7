import { matches } from '../filter/evaluate.js';
import { extentOf, pickRows } from '../log/block-bytes.js';
import { BATCH_BYTES, type Dependency, encodeBatch, type KeyColumns, NO_VALUE } from '../log/record-batch.js';
import type { Source } from '../log/source.js';
import { KEYED_PARTITION, type SourceTable } from '../log/source-table.js';
import { EventBlock } from '../match/event-block.js';
import type { MeshContext } from '../overlay/context.js';
import { RangecastError } from '../protocol/errors.js';
import type { Applied, Replicator } from './replicator.js';
import { costOf, type Store } from './store.js';
import type { Write, WriteOutcome } from './write.js';
import { classify, record } from './writers.js';

/** The publisher of expiries. No client can have this name. */
export const EXPIRY = '';

/**
 * Applies writes to the keys that this broker owns. Each change raises the key's version and is published
 * in the same step, so a key's events are in the order of its versions. A repeated write changes nothing.
 * A write raises a version by two or more and an expiry by one, so an expiry ends only the version that it saw.
 */
export class Owner {
  constructor(
    private readonly context: MeshContext,
    private readonly sources: SourceTable,
    private readonly store: Store,
    private readonly replicator: Replicator,
  ) {}

  /** Applies all of the writes or none, and says which. They are `done` once the replicas and the journal have them. */
  apply(writes: readonly Write[], done: (outcome: WriteOutcome) => void): boolean {
    let sources: Source[];
    try {
      for (const write of writes) this.check(write);
      sources = writes.map(({ stream }) => this.sources.open(stream, KEYED_PARTITION));
    } catch (error) {
      if (!(error instanceof RangecastError)) throw error;
      done({ code: error.code, message: error.message });
      return false;
    }
    if (!sources.every((source) => source.accepting)) {
      done('retry');
      return false;
    }
    const overtaken: string[] = [];
    const applied: Applied = { items: [], batches: [], others: [] };
    writes.forEach((write, i) => {
      for (let row = 0; row < write.keys.length; )
        row = this.update(write, row, sources[i], applied, overtaken);
    });
    this.replicator.replicate(applied, (outcome) => {
      // To acknowledge it would claim an event that subscribers may never have had.
      const message = `A later write of key ${JSON.stringify(overtaken[0])} has been applied, so this one needs a new number.`;
      done(outcome === 'done' && overtaken.length > 0 ? { code: 'bad_message', message } : outcome);
    });
    return true;
  }

  /** Throws if the write needs more room than there is, or may not touch a value that it names. */
  private check({ stream, keys, events, confinement }: Write): void {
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
    for (const key of keys) {
      const text = items?.get(key)?.text;
      if (text === undefined || matches(confinement, JSON.parse(text))) continue;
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
  private update(write: Write, first: number, source: Source, applied: Applied, overtaken: string[]): number {
    const { store, sources } = this;
    const { clock, timers, mesh } = this.context;
    const { keys, numbers, events, publisher, attribute, stamp } = write;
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
    let seq = source.position;
    let oldBytes = 0;
    let keyBytes = 0;
    let row = first;
    for (; row < keys.length && oldBytes + keyBytes < BATCH_BYTES; row++) {
      const item = table.items.get(keys[row]) ?? store.create(table, keys[row]);
      const kind = publisher === EXPIRY ? 'new' : classify(item, publisher, numbers[row]);
      applied.items.push(item);
      if (kind !== 'new' || events === undefined) applied.others.push(item);
      if (kind === 'overtaken') overtaken.push(item.key);
      if (kind !== 'new') continue;
      if (publisher !== EXPIRY) record(item, publisher, numbers[row], write.appliedFrom);
      const { text, version } = item;
      store.set(
        item,
        events?.text(row),
        publisher === EXPIRY ? version + 1 : Math.max(stamp, version + 2),
        expires,
        publisher === EXPIRY,
      );
      if (events === undefined && text === undefined) continue;
      if (item.source !== id) {
        const before = sources.dependency([item.source, item.seq], version > recent);
        if (before !== undefined) after.set(item.source, later(before, after.get(item.source)));
      }
      item.source = id;
      item.seq = ++seq;
      rows.push(row);
      versions.push(item.version);
      oldTexts.push(text ?? NO_VALUE);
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
    if (events !== undefined)
      applied.batches.push({
        stream: write.stream,
        source: id,
        bytes: encodeBatch(batch),
        expires,
        appliedFrom: write.appliedFrom,
      });
    return row;
  }
}

/** One dependency that covers two on the same source. It is `old` only if both are. */
function later(a: Dependency, b = a): Dependency {
  const seq = Math.max(a[1], b[1]);
  return a[2] && b[2] ? [a[0], seq, true] : [a[0], seq];
}
