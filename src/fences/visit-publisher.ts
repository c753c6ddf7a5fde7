import { coalesced } from '../core/clock.js';
import type { LogContext } from '../log/journal.js';
import { BATCH_BYTES, type Dependency, laterDependency, NO_VALUE } from '../log/record-batch.js';
import type { Source } from '../log/source.js';
import { type SourceTable, VISIT_PARTITION } from '../log/source-table.js';
import { EventBlock } from '../match/event-block.js';
import { RangecastError } from '../protocol/errors.js';
import type { StoredValue } from '../store/store.js';
import type { OwnedValues } from '../store/value-service.js';
import { KeyVisits } from './key-visits.js';

/** With so many keys whose events wait, writes to streams with fences wait too. */
const MAX_WAITING_KEYS = 100_000;
/** The same for the events of one key. */
const MAX_OUTBOX = 10_000;
const KEYS_PER_STEP = 2000;

/** One publisher's events for one stream, on their way into a record batch. */
interface VisitBatch {
  readonly source: Source;
  readonly publisher: string;
  readonly texts: string[];
  readonly keys: string[];
  readonly versions: number[];
  readonly numbers: number[];
  readonly after: Map<string, Dependency>;
  bytes: number;
}

/** Publishes the events in the outboxes of the owned keys, in order for each key, once the copies have them too. */
export class VisitPublisher {
  /** The keys with anything in their outbox, and when that was last sent to the copies. */
  private readonly waiting = new Map<StoredValue, number>();
  /** Those of them that have something to publish. */
  private readonly ready = new Set<StoredValue>();
  /** The streams whose subscribers are to get a gap. */
  private readonly gaps = new Set<string>();
  private overfull = false;
  private readonly schedule: () => void;

  constructor(
    private readonly context: LogContext,
    private readonly sources: SourceTable,
    private readonly values: OwnedValues,
  ) {
    this.schedule = coalesced(context.clock, () => this.publish());
  }

  get full(): boolean {
    return this.overfull || this.waiting.size >= MAX_WAITING_KEYS;
  }

  /** The key's outbox is about to be sent to its copies, or with `now` left out has yet to be. */
  add(item: StoredValue, now = Number.NEGATIVE_INFINITY): void {
    const { outbox } = item.extra as KeyVisits;
    if (now > Number.NEGATIVE_INFINITY || !this.waiting.has(item)) this.waiting.set(item, now);
    this.overfull ||= outbox.length >= MAX_OUTBOX;
  }

  /** The copies and the journal have all that these keys' outboxes held at the version `upTo`. */
  confirm(items: readonly StoredValue[], upTo: number): void {
    for (const item of items) {
      const state = KeyVisits.of(item);
      if (!state?.pending) continue;
      state.durableUpTo = Math.max(state.durableUpTo, upTo);
      this.ready.add(item);
    }
    if (this.ready.size > 0) this.publish();
  }

  /** Subscribers of the stream may have had a change twice, or may never get one. */
  reportGap(stream: string): void {
    this.gaps.add(stream);
    this.schedule();
  }

  /** Copies the outboxes that were inherited, or whose copies failed. */
  tick(): void {
    const { clock, timers } = this.context;
    const now = clock.now();
    const stale: StoredValue[] = [];
    this.overfull = false;
    for (const [item, copiedAt] of this.waiting) {
      const state = KeyVisits.of(item);
      if (!state?.pending || !this.values.owns(item)) this.waiting.delete(item);
      else if (!this.ready.has(item) && now - copiedAt >= timers.request && stale.length < 10 * KEYS_PER_STEP)
        stale.push(item);
      this.overfull ||= (state?.outbox.length ?? 0) >= MAX_OUTBOX;
    }
    if (stale.length > 0 && this.values.writable) this.copy(stale);
    this.publish();
  }

  /** Sends keys whose state has changed without a write to their copies, and then publishes what they owe. */
  copy(items: StoredValue[]): void {
    const { clock, mesh } = this.context;
    const upTo = mesh.versions.next();
    for (const item of items) if (item.extra?.pending) this.add(item, clock.now());
    this.values.replicate(items, (ok) => ok && this.confirm(items, upTo));
  }

  private publish(): void {
    const { ready, values } = this;
    for (const stream of this.gaps) this.publishGap(stream);
    const batches = new Map<string, VisitBatch>();
    const sources = new Map<string, Source | undefined>();
    const sourceOf = (stream: string): Source | undefined => {
      if (!sources.has(stream)) sources.set(stream, this.open(stream));
      return sources.get(stream);
    };
    const done: StoredValue[] = [];
    for (const item of values.writable ? ready : []) {
      if (done.length === KEYS_PER_STEP) break;
      const state = KeyVisits.of(item);
      const owned = state !== undefined && values.owns(item);
      if (owned && this.take(item, state, sourceOf, batches)) done.push(item);
      if (!owned || !(state.outbox[0]?.[3] <= state.durableUpTo)) ready.delete(item);
      if (!owned || !state.pending) this.waiting.delete(item);
    }
    for (const [stream, batch] of batches) this.append(stream, batch, batches);
    // An heir that had not heard of this would publish them again.
    if (done.length > 0) values.replicate(done, () => {});
    if (done.length === KEYS_PER_STEP) this.context.scheduler.defer(this.schedule);
    else if (ready.size > 0 || this.gaps.size > 0) this.context.stateChanged.wait(this.schedule);
  }

  /** Moves what it can from the front of a key's outbox to the batches. Returns whether that was anything. */
  private take(
    item: StoredValue,
    state: KeyVisits,
    sourceOf: (stream: string) => Source | undefined,
    batches: Map<string, VisitBatch>,
  ): boolean {
    const { outbox, published } = state;
    let count = 0;
    for (; count < outbox.length && outbox[count][3] <= state.durableUpTo; count++) {
      const [to, publisher, number, version, text] = outbox[count];
      const source = sourceOf(to);
      if (source === undefined) break;
      let batch = batches.get(to);
      if (batch !== undefined && (batch.publisher !== publisher || batch.bytes >= BATCH_BYTES))
        batch = this.append(to, batch, batches);
      if (batch === undefined) {
        batch = {
          source,
          publisher,
          texts: [],
          keys: [],
          versions: [],
          numbers: [],
          after: new Map(),
          bytes: 0,
        };
        batches.set(to, batch);
      }
      const place = published.findIndex(([stream]) => stream === to);
      const [, last = source.id, seq = 0] = published[place] ?? [];
      const before = last === source.id ? undefined : this.sources.dependency([last, seq]);
      if (before !== undefined) batch.after.set(last, laterDependency(before, batch.after.get(last)));
      batch.keys.push(item.key);
      batch.versions.push(version);
      batch.numbers.push(number);
      batch.bytes += text.length;
      published[place < 0 ? published.length : place] = [
        to,
        source.id,
        source.position + batch.texts.push(text),
      ];
    }
    if (count === 0) return false;
    state.sent(count);
    this.values.amend(item);
    return true;
  }

  private append(
    stream: string,
    { source, publisher, texts, keys, versions, numbers, after }: VisitBatch,
    batches: Map<string, VisitBatch>,
  ): undefined {
    batches.delete(stream);
    this.sources.append(source, {
      events: EventBlock.fromTexts(texts),
      publisher,
      first: 0,
      radius: undefined,
      after: after.size > 0 ? [...after.values()] : undefined,
      keyed: {
        attribute: 'key',
        keys,
        versions,
        numbers,
        previous: undefined,
        unstored: keys.map(() => true),
      },
    });
  }

  /** The batch stands for a deletion, which no subscription gets, and its `after` takes it past all pruning. */
  private publishGap(stream: string): void {
    const source = this.values.writable ? this.open(stream) : undefined;
    if (source === undefined) return;
    this.gaps.delete(stream);
    const keyed = {
      attribute: undefined,
      keys: [''],
      versions: [0],
      numbers: [0],
      previous: undefined,
      unstored: [true],
    };
    const events = EventBlock.fromTexts([NO_VALUE]);
    this.sources.append(source, {
      events,
      publisher: '',
      first: 0,
      radius: undefined,
      after: [],
      keyed,
      gap: true,
    });
  }

  /** Nothing while the stream's source cannot take events. */
  private open(stream: string): Source | undefined {
    try {
      const source = this.sources.open(stream, VISIT_PARTITION);
      return source.accepting ? source : undefined;
    } catch (error) {
      if (error instanceof RangecastError) return undefined;
      throw error;
    }
  }
}
