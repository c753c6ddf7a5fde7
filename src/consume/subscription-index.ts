import { listFor } from '../core/collect.js';
import { type KeyColumns, offsetOf, type RecordBatch } from '../log/record-batch.js';
import type { Loss } from '../log/replay-client.js';
import { type Matches, MatchIndex } from '../match/match-index.js';
import type { Id, Share } from '../protocol/messages.js';
import type { SubscriptionFilter } from '../routing/interest.js';
import { cutDelivery, type DeliveryTarget } from './delivery.js';
import { KeyOrder } from './key-order.js';
import { PublisherOrder } from './publisher-order.js';
import { type Hits, withinShares } from './share.js';
import type { LossOrigin } from './source-reader.js';
import type { Lag } from './stream-reader.js';

/** What the order of one key or publisher takes, in bytes. */
const ORDER_BYTES = 200;
const OUT_OF_ORDER: Loss = { reason: 'source_unreachable', upTo: Number.POSITIVE_INFINITY };

/** The hits of one step, sorted by target. A delivery runs to its end before the next begins, so all share the lists. */
const sorted = { rows: new Uint32Array(0), ids: [] as Id[] };

export interface IndexedSubscription extends SubscriptionFilter {
  readonly id: Id;
  readonly group: DeliveryTarget;
  readonly share?: Share;
  /** Its place in an index, or -1. */
  handle: number;
  /** What its reader was behind on when it began, which it is not owed. */
  skips: Lag | undefined;
}

/**
 * The active subscriptions that one reader feeds. It matches events exactly, and gives each target its events
 * in order and once each, with the ids of all of its subscriptions that they matched.
 */
export class SubscriptionIndex<S extends IndexedSubscription = IndexedSubscription> {
  readonly filters = new MatchIndex();
  private readonly byHandle: (S | undefined)[] = [];
  /** The same subscriptions' targets and ids. These lists stay in the processor's cache, where the objects do not. */
  private readonly targetByHandle: (DeliveryTarget | undefined)[] = [];
  private readonly idByHandle: Id[] = [];
  /** For each source, the highest sequence number that any subscription skips. */
  private readonly skipped = new Map<string, number>();
  /** How many subscriptions take only a share. */
  private sharing = 0;
  private keyOrder: KeyOrder | undefined;
  private readonly publisherOrder = new PublisherOrder();

  get members(): S[] {
    return this.byHandle.filter((subscription) => subscription !== undefined);
  }

  get cacheBytes(): number {
    return ORDER_BYTES * ((this.keyOrder?.size ?? 0) + this.publisherOrder.size);
  }

  /** A key that is forgotten may cost a gap, if its events are ever out of order. */
  shrinkCaches(): void {
    this.keyOrder?.age();
  }

  add(subscription: S): void {
    subscription.handle = this.filters.add(subscription.filter);
    this.byHandle[subscription.handle] = subscription;
    this.targetByHandle[subscription.handle] = subscription.group;
    this.idByHandle[subscription.handle] = subscription.id;
    if (subscription.share !== undefined) this.sharing++;
    for (const [source, { seq }] of subscription.skips ?? [])
      this.skipped.set(source, Math.max(seq, this.skipped.get(source) ?? 0));
  }

  remove(subscription: IndexedSubscription): void {
    this.filters.remove(subscription.handle);
    this.byHandle[subscription.handle] = undefined;
    this.targetByHandle[subscription.handle] = undefined;
    this.idByHandle[subscription.handle] = 0;
    subscription.handle = -1;
    if (subscription.share !== undefined) this.sharing--;
  }

  /**
   * The other index's subscriptions are about to move here.
   * @param ahead They have had events that this index has not, which would pass for repeats if they came here late.
   */
  inheritOrder({ keyOrder, publisherOrder }: SubscriptionIndex<S>, ahead: boolean): void {
    if (!ahead) this.publisherOrder.absorb(publisherOrder);
    if (keyOrder !== undefined) this.keyOrder?.absorb(keyOrder);
    this.keyOrder ??= keyOrder;
  }

  /** Matches the rows from `first` on, up to `end` or until they have `maxHits`. Nothing if none can match. */
  match({ keyed, events }: RecordBatch, first: number, end: number, maxHits: number): Matches | undefined {
    // Deletions concern views only.
    if (this.filters.size === 0 || (keyed !== undefined && keyed.attribute === undefined)) return undefined;
    return this.filters.match(events, first, end, maxHits);
  }

  /** Delivers the rows from `first` up to `end`, which `match` has just been through. */
  deliver(
    source: string,
    batch: RecordBatch,
    all: Hits,
    first: number,
    end: number,
    used: Uint8Array | undefined,
  ): void {
    const { keyed, events } = batch;
    let matches = all;
    if (this.sharing > 0) {
      matches = withinShares(all, this.byHandle, batch, first, end);
      // No summary could prune an event of another share, so it is not a dead end.
      for (let row = first; used !== undefined && row < end; row++)
        if (all.offsets[row] < all.offsets[row + 1]) used[row] = 1;
    }
    const skipping = batch.base <= (this.skipped.get(source) ?? 0);
    if (!skipping) this.skipped.delete(source);
    if (keyed !== undefined) this.checkKeyOrder(source, batch, keyed, matches, first, end);
    if (matches.offsets[first] === matches.offsets[end]) return;
    if (keyed === undefined) this.checkPublisherOrder(source, batch, matches, first, end);
    const targets = this.sort(matches, first, end, skipping ? source : undefined, batch, used);
    const ends = targets.map((target) => target.hits);
    for (const target of targets) target.hits = 0;
    for (let i = 0, from = 0; i < targets.length; i++) {
      while (from < ends[i]) {
        const delivery = cutDelivery(sorted, from, ends[i], events.spans);
        targets[i].deliver(source, batch, delivery);
        from = delivery.to;
      }
    }
  }

  /** Sends a gap ahead of events that come after a later one of their publisher. */
  private checkPublisherOrder(
    source: string,
    batch: RecordBatch,
    { offsets, handles }: Hits,
    first: number,
    end: number,
  ): void {
    const { publisherOrder, byHandle } = this;
    let late = false;
    for (let row = publisherOrder.isBehind(batch) ? first : end; row < end && !late; row++) {
      if (!publisherOrder.isLate(batch.publisher, batch.first + offsetOf(batch, row))) continue;
      for (let hit = offsets[row]; hit < offsets[row + 1]; hit++)
        late ||= !isSkipped(byHandle[handles[hit]]?.skips, source, batch, row);
    }
    publisherOrder.note(batch, end, late);
    if (late) reportGap(this.members, OUT_OF_ORDER);
  }

  /** Sends a gap ahead of events that come after a later one of their key. */
  private checkKeyOrder(
    source: string,
    batch: RecordBatch,
    keyed: KeyColumns,
    { offsets, handles }: Hits,
    first: number,
    end: number,
  ): void {
    this.keyOrder ??= new KeyOrder();
    this.keyOrder.noteDependencies(batch);
    let concerned: Set<IndexedSubscription> | undefined;
    for (let row = first; row < end; row++) {
      const late =
        offsets[row] < offsets[row + 1] && this.keyOrder.check(source, batch.publisher, keyed, row);
      for (let hit = offsets[row]; late && hit < offsets[row + 1]; hit++) {
        const subscription = this.byHandle[handles[hit]] as IndexedSubscription;
        concerned ??= new Set();
        if (late === 'any publisher' || !subscription.group.numbered) concerned.add(subscription);
      }
    }
    if (concerned !== undefined) reportGap(concerned, OUT_OF_ORDER);
  }

  /**
   * A counting sort of some rows' hits. Returns the targets in order, each with `hits` at the end of its own.
   * @param skipping The source, if some subscription may skip these events.
   */
  private sort(
    { offsets, handles }: Hits,
    first: number,
    end: number,
    skipping: string | undefined,
    batch: RecordBatch,
    used?: Uint8Array,
  ): DeliveryTarget[] {
    const byHandle = this.byHandle as IndexedSubscription[];
    const targetByHandle = this.targetByHandle as DeliveryTarget[];
    const { idByHandle } = this;
    const targets: DeliveryTarget[] = [];
    for (let row = first; row < end; row++) {
      for (let hit = offsets[row]; hit < offsets[row + 1]; hit++) {
        const handle = handles[hit];
        if (skipping !== undefined && isSkipped(byHandle[handle].skips, skipping, batch, row)) continue;
        if (targetByHandle[handle].hits++ === 0) targets.push(targetByHandle[handle]);
      }
    }
    let total = 0;
    for (const target of targets) {
      total += target.hits;
      target.hits = total - target.hits;
    }
    if (total > sorted.rows.length) {
      sorted.rows = new Uint32Array(2 * total);
      sorted.ids = new Array(2 * total).fill('');
    }
    const { rows, ids } = sorted;
    for (let row = first; row < end; row++) {
      for (let hit = offsets[row]; hit < offsets[row + 1]; hit++) {
        const handle = handles[hit];
        if (skipping !== undefined && isSkipped(byHandle[handle].skips, skipping, batch, row)) continue;
        const place = targetByHandle[handle].hits++;
        rows[place] = row;
        ids[place] = idByHandle[handle];
        if (used !== undefined) used[row] = 1;
      }
    }
    return targets;
  }
}

export function isSkipped(skips: Lag | undefined, source: string, batch: RecordBatch, row: number): boolean {
  return batch.base + offsetOf(batch, row) <= (skips?.get(source)?.seq ?? 0);
}

/** Tells the subscriptions that were owed any of what is lost. Without `origin`, that is all of them. */
export function reportGap(
  subscriptions: Iterable<IndexedSubscription>,
  { reason, upTo }: Loss,
  origin?: LossOrigin,
): void {
  const concerned = new Map<DeliveryTarget, Id[]>();
  for (const { id, group, skips } of subscriptions) {
    const skipped = origin && skips?.get(origin.source);
    if (skipped === undefined || !(skipped.stoppedIn === origin?.state || upTo <= skipped.seq))
      listFor(concerned, group).push(id);
  }
  for (const [target, ids] of concerned) target.gap(ids, reason);
}
