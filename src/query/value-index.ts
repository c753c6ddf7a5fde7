import type { Clock } from '../core/clock.js';
import type { Steps } from '../core/scheduler.js';
import { ColumnCache } from './column-cache.js';
import { type IndexDimension, sameDimension } from './dimension.js';
import { PlaneIndex } from './plane-index.js';
import { type Item, SlotTable } from './slot-table.js';
import { SortedKeys } from './sorted-keys.js';

const MAX_PLANES = 6;
/** An index unused for this long is dropped. */
const IDLE_MS = 300_000;
/** An index used this recently is not evicted for a new one: building each in turn is worse than scanning. */
const IN_USE_MS = 10_000;
/** Fewer values than this are scanned. */
const MIN_INDEXED = 128;

/** The indexes over one stream's current values on this broker. It holds nothing until a query comes. */
export class ValueIndex {
  planes: PlaneIndex[] = [];
  /** How many changes there have been. */
  revision = 0;
  private table: SlotTable | undefined;
  private order: SortedKeys | undefined;
  private cache: ColumnCache | undefined;
  private usedAt = 0;

  /** `items` iterates over the present items, and must stay valid as they change, as a Map's iterator does. */
  constructor(
    private readonly items: () => Iterable<Item>,
    private readonly clock: Clock,
  ) {}

  /** About what the indexes take. */
  get bytes(): number {
    if (this.table === undefined) return 0;
    const parts = [this.table, this.order, this.cache, ...this.planes];
    return parts.reduce((sum, part) => sum + (part?.bytes ?? 0), 0);
  }

  /** Call after every insert, update and delete. An item that leaves the store must lose its text. */
  touch(item: Item): void {
    this.revision++;
    if (this.table === undefined) return;
    if (this.order !== undefined) {
      if (item.text !== undefined && !this.table.holds(item)) this.order.add(item);
      // It keeps deleted items from being freed.
      if (this.order.entries > 2 * this.table.size + MIN_INDEXED) this.order = undefined;
    }
    const slot = this.table.update(item);
    if (slot < 0) return;
    for (const plane of this.planes) plane.touch(slot);
    this.cache?.touch(slot);
  }

  /** Drops what no query has used lately, and everything when most slots have fallen empty. */
  compact(): void {
    if (this.table === undefined) return;
    const idleSince = this.clock.now() - IDLE_MS;
    const sparse = this.table.items.length > 4 * this.table.size + MIN_INDEXED;
    if (sparse || this.usedAt < idleSince) this.table = undefined;
    this.dropUnusedSince(this.table === undefined ? Infinity : idleSince);
    this.cache?.compact(this.clock.now());
  }

  /** Frees the indexes. Queries under way finish in the ones that they have, and later ones build them again. */
  drop(): void {
    // A query is filling this table, and would never end if it had to begin again each time.
    if (this.table?.complete === false) return;
    this.table = undefined;
    this.dropUnusedSince(Infinity);
  }

  /** The slot table, once every item is in it. */
  *slots(): Steps<SlotTable> {
    for (;;) {
      this.usedAt = this.clock.now();
      this.table ??= new SlotTable(this.items()[Symbol.iterator]());
      if (this.table.backfill()) return this.table;
      yield;
    }
  }

  /** The plane on these dimensions, in either order, if one exists or is worth making. Call straight after `slots`. */
  plane(dimensions: readonly IndexDimension[]): PlaneIndex | undefined {
    const now = this.clock.now();
    let plane = this.planes.find(
      (each) =>
        each.dimensions.length === dimensions.length &&
        each.dimensions.every((a) => dimensions.some((b) => sameDimension(a, b))),
    );
    if (plane) {
      plane.usedAt = now;
      return plane;
    }
    if (this.table === undefined || this.table.size < MIN_INDEXED) return undefined;
    if (this.planes.length === MAX_PLANES) {
      const stalest = this.planes.reduce((a, b) => (b.usedAt < a.usedAt ? b : a));
      if (now - stalest.usedAt < IN_USE_MS) return undefined;
      this.retire((each) => each === stalest);
    }
    plane = new PlaneIndex(dimensions, this.table, now);
    this.planes.push(plane);
    return plane;
  }

  /** The items in key order, if there are enough to be worth it. Call straight after `slots`. */
  sortedKeys(): SortedKeys | undefined {
    if (this.table === undefined || this.table.size < MIN_INDEXED) return undefined;
    const now = this.clock.now();
    this.order ??= new SortedKeys(
      this.table.items.filter((item) => item !== undefined),
      now,
    );
    this.order.usedAt = now;
    return this.order;
  }

  /** The columns, once every item has a slot. */
  *columns(): Steps<ColumnCache> {
    const table = yield* this.slots();
    this.cache ??= new ColumnCache(table, this.usedAt);
    this.cache.usedAt = this.usedAt;
    return this.cache;
  }

  private dropUnusedSince(time: number): void {
    if (this.cache !== undefined && this.cache.usedAt < time) this.cache = undefined;
    if (this.order !== undefined && this.order.usedAt < time) this.order = undefined;
    this.retire((plane) => plane.usedAt < time);
  }

  private retire(unwanted: (plane: PlaneIndex) => boolean): void {
    for (const plane of this.planes) plane.retired = unwanted(plane);
    this.planes = this.planes.filter((plane) => !plane.retired);
  }
}
