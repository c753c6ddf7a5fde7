import { MatchIndex } from '../match/match-index.js';
import type { GapReason } from '../protocol/messages.js';
import { offsetOf, type Run } from '../routing/run.js';
import type { Group } from './group.js';
import { roomFor } from './json-parcel.js';
import { MESSAGE_BYTES } from './outbox.js';
import type { Subscription } from './subscription.js';

/** The active subscriptions that one sequencer feeds. Matches events and deals them out to their groups. */
export class Audience {
  readonly index = new MatchIndex();
  private readonly byHandle: (Subscription | undefined)[] = [];
  /** No subscription began after this, so a later event is owed to all that it matches. */
  private newest = Number.NEGATIVE_INFINITY;

  get members(): Subscription[] {
    return this.byHandle.filter((subscription) => subscription !== undefined);
  }

  add(subscription: Subscription): void {
    subscription.handle = this.index.add(subscription.filter);
    this.byHandle[subscription.handle] = subscription;
    this.newest = Math.max(this.newest, subscription.since);
  }

  remove(subscription: Subscription): void {
    this.index.remove(subscription.handle);
    this.byHandle[subscription.handle] = undefined;
    subscription.handle = -1;
  }

  deliver(source: string, run: Run, after: number, time: number, used: Uint8Array | undefined): void {
    // Deletions concern tracking subscriptions only.
    if (this.index.size === 0 || (run.keyed !== undefined && run.keyed.attribute === undefined)) return;
    const { count, spans } = run.events;
    const { offsets, handles } = this.index.match(run.events);
    const late = time < this.newest;
    const touched: Group[] = [];
    let row = 0;
    while (row < count && run.base + offsetOf(run, row) <= after) row++;
    for (; row < count; row++) {
      for (let hit = offsets[row]; hit < offsets[row + 1]; hit++) {
        const { id, group, since } = this.byHandle[handles[hit]] as Subscription;
        if (late && time < since) continue;
        let { parcel } = group;
        if (parcel === undefined) touched.push(group);
        if (parcel === undefined || parcel.rows[parcel.rows.length - 1] !== row) {
          if (parcel === undefined || parcel.bytes > MESSAGE_BYTES) parcel = group.nextParcel(source, run);
          parcel.rows.push(row);
          parcel.ends.push(0);
          parcel.bytes += spans[row * 2 + 1] - spans[row * 2];
          if (used !== undefined) used[row] = 1;
        }
        parcel.ends[parcel.ends.length - 1] = parcel.ids.push(id);
        parcel.bytes += roomFor(id);
      }
    }
    for (const group of touched) group.sendParcel(source, run);
  }
}

/** Tells the subscriptions that had begun by `until`. */
export function reportGap(subscriptions: Iterable<Subscription>, reason: GapReason, until: number): void {
  const concerned = new Map<Group, Subscription[]>();
  for (const subscription of subscriptions) {
    if (subscription.since > until) continue;
    const list = concerned.get(subscription.group);
    if (list === undefined) concerned.set(subscription.group, [subscription]);
    else list.push(subscription);
  }
  for (const [group, list] of concerned)
    group.sendGap(
      list.map(({ id }) => id),
      reason,
    );
}
