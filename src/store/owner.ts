import { allOf, listFor } from '../core/collect.js';
import { matches } from '../filter/evaluate.js';
import { extentOf, pickRows } from '../log/block-bytes.js';
import type { Context } from '../log/context.js';
import type { Dependency, KeyColumns } from '../log/record-batch.js';
import type { Source } from '../log/source.js';
import { EventBlock } from '../match/event-block.js';
import type { Peer } from '../overlay/peer.js';
import { RangecastError } from '../protocol/errors.js';
import type { Router } from '../routing/router.js';
import { type CopyRequest, chunksOf, toJournal } from './packed-value.js';
import type { Placement } from './placement.js';
import { costOf, type Store, type StoredValue } from './store.js';
import { stampOf, type Write, type WriteOutcome } from './write.js';

const KEYED_LANE = '(keyed)';
/** Old values can be far larger than the write that displaces them, so they too end a run. */
const RUN_BYTES = 512 * 1024;
/** Items looked at for expiry in one round of the repair loop. */
const SWEEP_STEP = 50_000;

/** What a broker does for the keys that it owns: applies writes, publishes the changes, keeps copies. */
export class Owner {
  constructor(
    private readonly context: Context,
    private readonly router: Router,
    private readonly store: Store,
    private readonly placement: () => Placement,
  ) {}

  /** Applies all of the writes or none. They are `done` once the replicas and the journal have them. */
  apply(writes: readonly Write[], done: (outcome: WriteOutcome) => void): void {
    let sources: Source[];
    try {
      for (const write of writes) this.check(write);
      sources = writes.map(({ stream }) => this.router.sources.open(stream, KEYED_LANE));
    } catch (error) {
      if (!(error instanceof RangecastError)) throw error;
      done({ code: error.code, message: error.message });
      return;
    }
    if (!sources.every((source) => source.accepting)) done('retry');
    else
      this.secure(
        writes.map((write, i) => this.change(write, sources[i])),
        sources,
        done,
      );
  }

  /** Deletes the values whose time is up, and forgets old tombstones. */
  expire(): void {
    const { clock, journal } = this.context;
    const now = clock.now();
    const due = new Map<string, string[]>();
    const visited: number[] = [];
    let allowance = SWEEP_STEP;
    for (const [id, bucket] of this.store.buckets) {
      if (bucket.due > now) continue;
      const owned = this.placement().of(id).next === undefined;
      const over = owned ? bucket.items.filter((item) => item.expires > 0 && item.expires <= now) : [];
      for (const { text, table, key } of over) if (text !== undefined) listFor(due, table.stream).push(key);
      const tombstones = over.filter((item) => item.text === undefined);
      if (tombstones.length > 0) journal?.forgetValues(tombstones.map(toJournal)).catch(() => {});
      visited.push(id);
      allowance -= bucket.items.length;
      if (allowance <= 0) break;
    }
    for (const [stream, keys] of due) {
      const numbers = keys.map(() => 0);
      const expiry = {
        stream,
        publisher: '',
        keys,
        numbers,
        attribute: undefined,
        events: undefined,
        stamp: stampOf(this.context),
        ttl: 0,
        confinement: undefined,
      };
      // If it cannot be applied now, the values stay due.
      this.apply([expiry], () => {});
    }
    for (const id of visited) this.store.evict(id, (item) => item.text === undefined && item.expires <= now);
  }

  private check({ stream, keys, events, confinement }: Write): void {
    const { store, context } = this;
    const items = store.tables.get(stream)?.items;
    const room = context.limits.valueBytes - store.bytes;
    if (keys.length * costOf('', context.limits.nameLength) + (events ? extentOf(events) : 0) > room) {
      const growth = keys.reduce((sum, key, row) => {
        const size = events ? events.spans[row * 2 + 1] - events.spans[row * 2] : 0;
        const item = items?.get(key);
        return sum + (item ? size - (item.text?.length ?? 0) : costOf(key, size));
      }, 0);
      if (growth > 0 && growth > room) {
        const limit = context.limits.valueBytes;
        throw new RangecastError(
          'store_full',
          `A broker holds its limit of ${limit} bytes of current values.`,
        );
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

  /** Returns every item that the write names, changed by it or not. */
  private change(write: Write, source: Source): StoredValue[] {
    const items: StoredValue[] = [];
    while (items.length < write.keys.length) this.changeSome(write, source, items);
    return items;
  }

  /** Applies the write from row `items.length` on, as far as one run goes. */
  private changeSome(write: Write, source: Source, items: StoredValue[]): void {
    const { store, router } = this;
    const { clock, timers } = this.context;
    const { keys, numbers, events, publisher, attribute, stamp } = write;
    const table = store.table(write.stream);
    const now = clock.now();
    const recent = (now - 2 * timers.replayWindow) * 1000;
    const expires = events === undefined ? now + timers.tombstone : write.ttl && now + write.ttl;
    const { id } = source;
    const after = new Map<string, Dependency>();
    const rows: number[] = [];
    const versions: number[] = [];
    const displaced: string[] = [];
    let seq = source.tree.position;
    let displacedBytes = 0;
    let keyBytes = 0;
    for (let row = items.length; row < keys.length && displacedBytes + keyBytes < RUN_BYTES; row++) {
      const item = table.items.get(keys[row]) ?? store.create(table, keys[row]);
      items.push(item);
      if (publisher !== '' && !item.admit(publisher, numbers[row])) continue;
      const { text, version } = item;
      store.set(item, events?.text(row), Math.max(stamp, version + 1), expires);
      if (events === undefined && text === undefined) continue;
      if (item.source !== id) {
        const before = router.sources.dependency([item.source, item.seq], version > recent);
        if (before !== undefined) after.set(item.source, later(before, after.get(item.source)));
      }
      item.source = id;
      item.seq = ++seq;
      rows.push(row);
      versions.push(item.version);
      displaced.push(text ?? '{}');
      displacedBytes += text?.length ?? 0;
      keyBytes += item.key.length;
    }
    if (rows.length === 0) return;
    const whole = rows.length === keys.length;
    const old = displacedBytes > 0 ? EventBlock.fromTexts(displaced) : undefined;
    const keyed: KeyColumns = {
      attribute,
      keys: whole ? keys : rows.map((row) => keys[row]),
      versions,
      numbers: whole ? numbers : rows.map((row) => numbers[row]),
      previous: events && old,
    };
    const block = events === undefined ? (old as EventBlock) : whole ? events : pickRows(events, rows);
    const follows = after.size > 0 ? [...after.values()] : undefined;
    router.sources.append(source, {
      events: block,
      publisher,
      first: 0,
      radius: undefined,
      after: follows,
      keyed,
    });
  }

  private secure(
    changed: StoredValue[][],
    sources: readonly Source[],
    done: (outcome: WriteOutcome) => void,
  ): void {
    const { mesh, journal, timers } = this.context;
    const placement = this.placement();
    const items = placement.neighbors.length > 0 || journal ? new Set(changed.flat()) : [];
    const shares = new Map<Peer, StoredValue[]>();
    for (const item of items)
      for (const replica of placement.of(item.bucket).replicas) listFor(shares, replica).push(item);
    const messages = [...shares].flatMap(([peer, share]) =>
      [...chunksOf(share)].map((copies) => ({ peer, copies })),
    );
    const finish = allOf<WriteOutcome>(messages.length + (journal ? 1 : 0), 'done', done);
    for (const { peer, copies } of messages) {
      const request: CopyRequest = { t: 'copy', copies, leased: true };
      mesh.call(peer, request, timers.query, (outcome) => finish('answer' in outcome ? 'done' : 'retry'));
    }
    if (journal === undefined) return;
    const values = [...items].map(toJournal);
    Promise.all([journal.storeValues(values), ...sources.map((source) => source.stored)]).then(
      () => finish('done'),
      () => finish('retry'),
    );
  }
}

/** One dependency that covers two on the same source. It is faint only if both are. */
function later(a: Dependency, b = a): Dependency {
  const seq = Math.max(a[1], b[1]);
  return a[2] && b[2] ? [a[0], seq, true] : [a[0], seq];
}
