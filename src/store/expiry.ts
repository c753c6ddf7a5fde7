import { listFor } from '../core/collect.js';
import type { Steps } from '../core/scheduler.js';
import type { LogContext } from '../log/journal.js';
import { EXPIRY, type Owner } from './owner.js';
import type { Placement } from './placement.js';
import type { Store, StoredValue } from './store.js';

/** Values looked at in one step. One that is due counts several times. */
const STEP_ITEMS = 20_000;
const DUE_WEIGHT = 10;
/** After a sweep, the next waits a millisecond for so many values that it looked at and left. */
const ITEMS_PER_PAUSE_MS = 2000;
/** When tombstones take more than this share of `valueBytes`, those of expiries are forgotten early. */
const TOMBSTONE_SHARE = 1 / 8;

/**
 * Deletes the owned values whose time is up, and forgets old tombstones. An expiry ends only the version that it
 * saw, and every copy of that version expires by itself, so its tombstone can go whenever room is short.
 */
export class ExpirySweep {
  private running = false;
  private nextAt = 0;

  /** @param allowed Whether values may be deleted now. */
  constructor(
    private readonly context: LogContext,
    private readonly store: Store,
    private readonly placement: () => Placement,
    private readonly owner: Owner,
    private readonly allowed: () => boolean,
  ) {}

  tick(): void {
    const { clock, scheduler } = this.context;
    if (this.running || clock.now() < this.nextAt || this.store.buckets.size === 0) return;
    this.running = true;
    scheduler.run(this.sweep(), (left) => {
      this.running = false;
      this.nextAt = clock.now() + left / ITEMS_PER_PAUSE_MS;
    });
  }

  /** Returns how many values it looked at and left. */
  private *sweep(): Steps<number> {
    const { clock, timers, memory, limits } = this.context;
    const { store } = this;
    const short = memory.used.tombstones > TOMBSTONE_SHARE * limits.valueBytes || store.room <= 0;
    // Even then a tombstone stays until it has reached the replicas and the journal.
    const early = short ? Math.max(0, timers.tombstone - timers.request) : 0;
    const ids = [...store.buckets.keys()];
    let left = 0;
    for (let next = 0; next < ids.length && this.allowed(); ) {
      const now = clock.now();
      const isOver = ({ text, expires, expired, extra }: StoredValue): boolean =>
        expires > 0 && expires <= (expired ? now + early : now) && (text !== undefined || !extra?.pending);
      const [visited, owned]: [number[], StoredValue[]] = [[], []];
      for (let work = 0; next < ids.length && work < STEP_ITEMS; next++) {
        const bucket = store.buckets.get(ids[next]);
        if (bucket === undefined || bucket.nextExpiry > now + early) continue;
        const over = bucket.items.filter(isOver);
        if (over.length > 0 || bucket.nextExpiry <= now) visited.push(ids[next]);
        if (this.placement().owns(ids[next])) for (const item of over) owned.push(item);
        left += bucket.items.length - over.length;
        work += bucket.items.length + DUE_WEIGHT * over.length;
      }
      this.end(owned);
      for (const id of visited) store.evict(id, (item) => item.text === undefined && isOver(item));
      if (next < ids.length) yield;
    }
    return left;
  }

  private end(items: readonly StoredValue[]): void {
    const due = new Map<string, string[]>();
    for (const { text, table, key } of items) if (text !== undefined) listFor(due, table.stream).push(key);
    for (const [stream, keys] of due) {
      const expiry = {
        stream,
        publisher: EXPIRY,
        keys,
        numbers: keys.map(() => 0),
        attribute: undefined,
        events: undefined,
        appliedFrom: 0,
        stamp: 0,
        ttl: 0,
        confinement: undefined,
      };
      // If it cannot be applied now, the values stay due.
      this.owner.apply([expiry], () => {});
    }
  }
}
