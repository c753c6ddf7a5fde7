import type { Registration } from '../broker/registration.js';
import { MESSAGE_BYTES } from '../broker/wire/send-buffer.js';
import { offsetOf, type RecordBatch } from '../log/record-batch.js';
import { type Matches, MatchIndex } from '../match/match-index.js';
import type { GapReason, Id } from '../protocol/messages.js';
import type { CursorGroup } from './cursor-group.js';
import { cutDelivery } from './delivery.js';

/** A run with more hits is dealt out in turns, which bounds the lists below. */
const TURN_HITS = 1 << 16;

/** The hits of one turn, sorted by group. All audiences share the lists, since none is interrupted. */
const sorted = { rows: new Uint32Array(0), ids: [] as Id[] };

/** The active subscriptions that one sequencer feeds. Matches events and deals them out to their groups. */
export class SubscriptionIndex {
  readonly index = new MatchIndex();
  private readonly byHandle: (Registration | undefined)[] = [];
  /** No subscription began after this, so a later event is owed to all that it matches. */
  private newest = Number.NEGATIVE_INFINITY;

  get members(): Registration[] {
    return this.byHandle.filter((subscription) => subscription !== undefined);
  }

  add(subscription: Registration): void {
    subscription.handle = this.index.add(subscription.filter);
    this.byHandle[subscription.handle] = subscription;
    this.newest = Math.max(this.newest, subscription.since);
  }

  remove(subscription: Registration): void {
    this.index.remove(subscription.handle);
    this.byHandle[subscription.handle] = undefined;
    subscription.handle = -1;
  }

  deliver(source: string, run: RecordBatch, after: number, time: number, used: Uint8Array | undefined): void {
    // Deletions concern tracking subscriptions only.
    if (this.index.size === 0 || (run.keyed !== undefined && run.keyed.attribute === undefined)) return;
    const { count } = run.events;
    const matches = this.index.match(run.events);
    const { offsets } = matches;
    let row = 0;
    while (row < count && run.base + offsetOf(run, row) <= after) row++;
    while (row < count) {
      const first = row++;
      while (row < count && offsets[row] - offsets[first] < TURN_HITS) row++;
      const groups = this.sort(matches, first, row, time, used);
      const ends = groups.map((group) => group.dealt);
      for (const group of groups) group.dealt = 0;
      for (let i = 0, from = 0; i < groups.length; i++) {
        while (from < ends[i]) {
          const parcel = cutDelivery(sorted, from, ends[i], run.events.spans, MESSAGE_BYTES);
          groups[i].sendParcel(source, run, parcel);
          from = parcel.to;
        }
      }
    }
  }

  /** A counting sort of some rows' hits. Returns the groups in order, each with `dealt` at the end of its own. */
  private sort(
    { offsets, handles }: Matches,
    first: number,
    end: number,
    time: number,
    used?: Uint8Array,
  ): CursorGroup[] {
    const byHandle = this.byHandle as Registration[];
    const late = time < this.newest;
    const groups: CursorGroup[] = [];
    for (let hit = offsets[first]; hit < offsets[end]; hit++) {
      const subscription = byHandle[handles[hit]];
      if (late && time < subscription.since) continue;
      if (subscription.group.dealt++ === 0) groups.push(subscription.group);
    }
    let total = 0;
    for (const group of groups) {
      total += group.dealt;
      group.dealt = total - group.dealt;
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
        const place = subscription.group.dealt++;
        rows[place] = row;
        ids[place] = subscription.id;
        if (used !== undefined) used[row] = 1;
      }
    }
    return groups;
  }
}

/** Tells the subscriptions that had begun by `until`. */
export function reportGap(subscriptions: Iterable<Registration>, reason: GapReason, until: number): void {
  const concerned = new Map<CursorGroup, Registration[]>();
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
