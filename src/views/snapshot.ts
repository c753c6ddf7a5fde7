import type { Filter } from '../filter/box.js';
import { extentOf } from '../log/block-bytes.js';
import type { KeyColumns, RecordBatch } from '../log/record-batch.js';
import { EventBlock } from '../match/event-block.js';
import { MatchIndex } from '../match/match-index.js';
import { BATCH_CHARACTERS, BATCH_ITEMS } from '../query/slot-table.js';
import { compareRanks, type PastValues, type Rank } from './past-values.js';
import type { SnapshotOrigin, VersionedValue } from './view.js';

/** Events kept for one snapshot while its query is out. Past this, the view is checked again later. */
const MAX_CONCURRENT_BYTES = 64 * 1024 * 1024;
/** What a change takes in a message beside its key and text. */
const CHANGE_OVERHEAD = 24;
const ENTRY_BYTES = 128;
/** The bytes of events that are kept as they came, before their ranks are noted key by key. */
const MAX_UNRANKED_BYTES = 1024 * 1024;

/** Keyed events, of which those with a 0 in `marks` lie outside a snapshot's filter. */
interface MarkedRows {
  readonly keyed: KeyColumns;
  readonly publisher: string;
  readonly marks: Uint8Array;
}

/** The values inside a filter, and the events that have arrived since they were asked for. */
export class Snapshot {
  readonly values = new Map<string, VersionedValue>();
  /** About what sending the values takes. */
  bytes = 0;
  /** Some values may be missing or out of date. */
  partial = false;
  private readonly concurrent: { batch: RecordBatch; first: number; end: number }[] = [];
  private concurrentBytes = 0;
  /** The keys that a concurrent event has put outside the filter. */
  private outside: Map<string, Rank> | undefined;
  /** Events that `outside` has yet to take. Only a key that enters needs them, so most small snapshots never do. */
  private readonly unranked: MarkedRows[] = [];
  private unrankedBytes = 0;
  private index: MatchIndex | undefined;

  /** @param whole The snapshot that this one is a part of. */
  constructor(
    readonly filter: Filter,
    readonly origin: SnapshotOrigin,
    private readonly whole?: Snapshot,
  ) {}

  /** About what it holds in memory. */
  get heldBytes(): number {
    return this.bytes + ENTRY_BYTES * this.values.size;
  }

  add(key: string, value: VersionedValue): void {
    this.values.set(key, value);
    this.bytes += key.length + value.text.length + CHANGE_OVERHEAD;
  }

  /** Takes the rows from `first` up to `end`. */
  note(batch: RecordBatch, first: number, end: number): void {
    if (first === 0) this.concurrentBytes += 2 * extentOf(batch.events);
    if (this.concurrentBytes <= MAX_CONCURRENT_BYTES) this.concurrent.push({ batch, first, end });
    else this.partial = true;
  }

  /** Applies the events that are newer than the values that the query found. */
  applyConcurrent(past: PastValues): void {
    if (this.concurrent.length === 0) return;
    if (this.index === undefined) {
      this.index = new MatchIndex();
      this.index.add(this.filter);
    }
    const { values, index } = this;
    this.unrankedBytes += this.concurrentBytes;
    this.concurrentBytes = 0;
    for (const { batch, first, end } of this.concurrent.splice(0)) {
      const { events, keyed, publisher } = batch;
      if (keyed === undefined) continue;
      // Rows with a mark are not matched.
      const marks = new Uint8Array(events.count).fill(1).fill(0, first, end);
      if (keyed.attribute !== undefined) index.select(events, marks);
      this.unranked.push({ keyed, publisher, marks });
      for (let row = first; row < end; row++) {
        const key = keyed.keys[row];
        if ((marks[row] === 0 && !values.has(key)) || keyed.unstored?.[row]) continue;
        const rank = { version: keyed.versions[row], publisher, number: keyed.numbers[row] };
        const last = this.rankOf(key);
        if (last !== undefined && compareRanks(rank, last) <= 0) continue;
        if (marks[row] === 0) values.delete(key);
        else if (!past.supersedes(key, rank)) values.set(key, { text: events.text(row), ...rank });
      }
    }
    if (this.unrankedBytes > MAX_UNRANKED_BYTES) this.rankOutside();
  }

  /** One snapshot for each of these filters, which lie inside its own. */
  split(filters: readonly Filter[]): Snapshot[] {
    const parts = filters.map((filter) => new Snapshot(filter, this.origin, this));
    for (const part of parts) part.partial = this.partial;
    distribute([...this.values.keys()], [...this.values.values()], parts, new MatchIndex());
    return parts;
  }

  private rankOf(key: string): Rank | undefined {
    return this.values.get(key) ?? this.rankOutside().get(key) ?? this.whole?.rankOf(key);
  }

  private rankOutside(): Map<string, Rank> {
    this.outside ??= new Map();
    const { outside, unranked, whole } = this;
    for (const { keyed, publisher, marks } of unranked) {
      for (let row = 0; row < marks.length; row++) {
        if (marks[row] !== 0 || keyed.unstored?.[row]) continue;
        const key = keyed.keys[row];
        const rank = { version: keyed.versions[row], publisher, number: keyed.numbers[row] };
        const last = outside.get(key) ?? whole?.rankOf(key);
        if (last === undefined || compareRanks(rank, last) > 0) outside.set(key, rank);
      }
    }
    unranked.length = 0;
    this.unrankedBytes = 0;
    return outside;
  }
}

/** Adds each value to the snapshots whose filters it matches. `index` is empty before and after. */
export function distribute(
  keys: readonly string[],
  all: readonly VersionedValue[],
  snapshots: readonly Snapshot[],
  index: MatchIndex,
): void {
  const byHandle: Snapshot[] = [];
  for (const snapshot of snapshots) byHandle[index.add(snapshot.filter)] = snapshot;
  for (let first = 0; first < all.length; ) {
    const texts: string[] = [];
    const end = Math.min(all.length, first + BATCH_ITEMS);
    for (let at = first, characters = 0; at < end && characters < BATCH_CHARACTERS; at++) {
      texts.push(all[at].text);
      characters += all[at].text.length;
    }
    const { offsets, handles } = index.match(EventBlock.fromTexts(texts));
    for (let row = 0; row < texts.length; row++)
      for (let hit = offsets[row]; hit < offsets[row + 1]; hit++)
        byHandle[handles[hit]].add(keys[first + row], all[first + row]);
    first += texts.length;
  }
  byHandle.forEach((_, handle) => void index.remove(handle));
}
