import { listFor } from '../core/collect.js';
import { offsetOf, type RecordBatch } from '../log/record-batch.js';
import { type Matches, MatchIndex } from '../match/match-index.js';
import type { GapReason, Id } from '../protocol/messages.js';
import type { SubscriptionFilter } from '../routing/interest.js';
import { cutDelivery, type DeliveryTarget } from './delivery.js';

/** A batch with more hits is sorted in slices, which bounds the lists below. */
const SLICE_HITS = 1 << 16;

/** The hits of one slice, sorted by target. All indexes share the lists, since none is interrupted. */
const sorted = { rows: new Uint32Array(0), ids: [] as Id[] };

export interface IndexedSubscription extends SubscriptionFilter {
  readonly id: Id;
  readonly group: DeliveryTarget;
  /** Its place in an index, or -1. */
  handle: number;
  /** Events published before this are not owed to it. */
  since: number;
}

/**
 * The active subscriptions that one reader feeds. It matches events exactly, and gives each target its events
 * in order and once each, with the ids of all of its subscriptions that they matched.
 */
export class SubscriptionIndex<S extends IndexedSubscription = IndexedSubscription> {
  readonly filters = new MatchIndex();
  private readonly byHandle: (S | undefined)[] = [];
  /** No subscription began after this, so a later event is owed to all that it matches. */
  private newest = Number.NEGATIVE_INFINITY;

  get members(): S[] {
    return this.byHandle.filter((subscription) => subscription !== undefined);
  }

  add(subscription: S): void {
    subscription.handle = this.filters.add(subscription.filter);
    this.byHandle[subscription.handle] = subscription;
    this.newest = Math.max(this.newest, subscription.since);
  }

  remove(subscription: S): void {
    this.filters.remove(subscription.handle);
    this.byHandle[subscription.handle] = undefined;
    subscription.handle = -1;
  }

  /** Delivers the batch's events beyond the sequence number `after`. */
  deliver(
    source: string,
    batch: RecordBatch,
    after: number,
    time: number,
    used: Uint8Array | undefined,
  ): void {
    // Deletions concern views only.
    if (this.filters.size === 0 || (batch.keyed !== undefined && batch.keyed.attribute === undefined)) return;
    const { count, spans } = batch.events;
    const matches = this.filters.match(batch.events);
    const { offsets } = matches;
    let row = 0;
    while (row < count && batch.base + offsetOf(batch, row) <= after) row++;
    while (row < count) {
      const first = row++;
      while (row < count && offsets[row] - offsets[first] < SLICE_HITS) row++;
      const targets = this.sort(matches, first, row, time, used);
      const ends = targets.map((target) => target.hits);
      for (const target of targets) target.hits = 0;
      for (let i = 0, from = 0; i < targets.length; i++) {
        while (from < ends[i]) {
          const delivery = cutDelivery(sorted, from, ends[i], spans);
          targets[i].deliver(source, batch, delivery);
          from = delivery.to;
        }
      }
    }
  }

  /** A counting sort of some rows' hits. Returns the targets in order, each with `hits` at the end of its own. */
  private sort(
    { offsets, handles }: Matches,
    first: number,
    end: number,
    time: number,
    used?: Uint8Array,
  ): DeliveryTarget[] {
    const byHandle = this.byHandle as S[];
    const late = time < this.newest;
    const targets: DeliveryTarget[] = [];
    for (let hit = offsets[first]; hit < offsets[end]; hit++) {
      const subscription = byHandle[handles[hit]];
      if (late && time < subscription.since) continue;
      if (subscription.group.hits++ === 0) targets.push(subscription.group);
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
        const subscription = byHandle[handles[hit]];
        if (late && time < subscription.since) continue;
        const place = subscription.group.hits++;
        rows[place] = row;
        ids[place] = subscription.id;
        if (used !== undefined) used[row] = 1;
      }
    }
    return targets;
  }
}

/** Tells the subscriptions that had begun by `until`. */
export function reportGap(
  subscriptions: Iterable<IndexedSubscription>,
  reason: GapReason,
  until: number,
): void {
  const concerned = new Map<DeliveryTarget, Id[]>();
  for (const { id, group, since } of subscriptions) if (since <= until) listFor(concerned, group).push(id);
  for (const [target, ids] of concerned) target.gap(ids, reason);
}
