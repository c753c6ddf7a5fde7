import type { Clock } from '../core/clock.js';
import type { Steps } from '../core/scheduler.js';
import { type IndexDimension, sameDimension } from './dimension.js';
import { PlaneIndex } from './plane-index.js';
import { type Item, SlotTable } from './slot-table.js';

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
  private table: SlotTable | undefined;
  private usedAt = 0;

  /** `items` iterates over the present items, and must stay valid as they change, as a Map's iterator does. */
  constructor(
    private readonly items: () => Iterable<Item>,
    private readonly clock: Clock,
  ) {}

  /** Call after every insert, update and delete. An item that leaves the store must lose its text. */
  touch(item: Item): void {
    if (this.table === undefined) return;
    const slot = this.table.update(item);
    if (slot < 0) return;
    for (const plane of this.planes) plane.touch(slot);
  }

  /** Drops what no query has used lately, and everything when most slots have fallen empty. */
  compact(): void {
    if (this.table === undefined) return;
    const idleSince = this.clock.now() - IDLE_MS;
    const sparse = this.table.items.length > 4 * this.table.size + MIN_INDEXED;
    if (sparse || this.usedAt < idleSince) this.table = undefined;
    this.retire((plane) => this.table === undefined || plane.usedAt < idleSince);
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

  private retire(unwanted: (plane: PlaneIndex) => boolean): void {
    for (const plane of this.planes) plane.retired = unwanted(plane);
    this.planes = this.planes.filter((plane) => !plane.retired);
  }
}
