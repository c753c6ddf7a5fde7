/** Splits a stream's events among subscriptions that each take one share. */

import { hashText, mix } from '../core/hash.js';
import { offsetOf, type RecordBatch } from '../log/record-batch.js';
import type { Matches } from '../match/match-index.js';
import type { Share } from '../protocol/messages.js';

/** Keeps shares independent of the keys' owners. Subscribers on different brokers rely on it, so it never changes. */
const SEED = 0x5a4e;

/** A step's hits that are left. A delivery runs to its end before the next begins, so all share the lists. */
const kept = { offsets: new Uint32Array(0), handles: new Uint32Array(0) };

export type Hits = Pick<Matches, 'offsets' | 'handles'>;

/**
 * The hits of some rows, less those of subscriptions whose share the event is not in. The key decides, or else the
 * event's id, so an event is in the same share on every broker, in a replay, and when it is sent again.
 */
export function withinShares(
  { offsets, handles }: Hits,
  subscriptions: readonly ({ readonly share?: Share } | undefined)[],
  batch: RecordBatch,
  first: number,
  end: number,
): Hits {
  if (kept.offsets.length <= end) kept.offsets = new Uint32Array(2 * end + 1);
  if (kept.handles.length < offsets[end] - offsets[first])
    kept.handles = new Uint32Array(2 * (offsets[end] - offsets[first]));
  const { keyed } = batch;
  const publisher = hashText(batch.publisher, SEED);
  let count = 0;
  for (let row = first; row < end; row++) {
    kept.offsets[row] = count;
    let hash: number | undefined;
    for (let hit = offsets[row]; hit < offsets[row + 1]; hit++) {
      const share = subscriptions[handles[hit]]?.share;
      if (share !== undefined) {
        hash ??= keyed
          ? hashText(keyed.keys[row], SEED)
          : mix(publisher ^ (batch.first + offsetOf(batch, row))) >>> 0;
        if (hash % share[1] !== share[0]) continue;
      }
      kept.handles[count++] = handles[hit];
    }
  }
  kept.offsets[end] = count;
  return kept;
}
