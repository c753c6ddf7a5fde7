import { listFor } from '../core/collect.js';
import type { LogContext } from '../log/journal.js';
import { EXPIRY, type Owner } from './owner.js';
import { packValue, toJournal, versionOf } from './packed-value.js';
import type { Placement } from './placement.js';
import type { Store } from './store.js';

/** Values looked at in one sweep. */
const SWEEP_STEP = 50_000;

/** Deletes the owned values whose time is up, and forgets old tombstones. */
export function expire(context: LogContext, store: Store, placement: Placement, owner: Owner): void {
  const { clock, journal } = context;
  const now = clock.now();
  const due = new Map<string, string[]>();
  const visited: number[] = [];
  let allowance = SWEEP_STEP;
  for (const [id, bucket] of store.buckets) {
    if (bucket.nextExpiry > now) continue;
    const owned = placement.owns(id);
    const over = owned ? bucket.items.filter((item) => item.expires > 0 && item.expires <= now) : [];
    for (const { text, table, key } of over) if (text !== undefined) listFor(due, table.stream).push(key);
    const tombstones = over.filter((item) => item.text === undefined);
    if (tombstones.length > 0)
      journal
        ?.forgetValues(
          tombstones.map((item) => toJournal(packValue(item, 0))),
          versionOf,
        )
        .catch(() => {});
    visited.push(id);
    allowance -= bucket.items.length;
    if (allowance <= 0) break;
  }
  for (const [stream, keys] of due) {
    const numbers = keys.map(() => 0);
    const expiry = {
      stream,
      publisher: EXPIRY,
      keys,
      numbers,
      attribute: undefined,
      events: undefined,
      appliedFrom: 0,
      stamp: 0,
      ttl: 0,
      confinement: undefined,
    };
    // If it cannot be applied now, the values stay due.
    owner.apply([expiry], () => {});
  }
  for (const id of visited) store.evict(id, (item) => item.text === undefined && item.expires <= now);
}
