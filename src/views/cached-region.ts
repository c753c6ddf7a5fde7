import type { Semaphore } from '../core/semaphore.js';
import type { Filter } from '../filter/box.js';
import type { Change, Id } from '../protocol/messages.js';
import { type Cause, type VersionedValue, View, type ViewSink } from './view.js';

/** What a region takes beside its values, and a value beside the characters of its key and text. */
const REGION_BYTES = 2048;
const VALUE_BYTES = 256;
const CHARACTER_BYTES = 2;
/** In pans saved: what a new region may spend on events before it has saved any, and the most that it can save up. */
const FIRST_CREDIT = 2;
const MAX_CREDIT = 4;

export interface RegionHost {
  /** The region has grown by this much, or shrunk. */
  resized(region: CachedRegion, bytes: number): void;
  drop(region: CachedRegion): void;
}

/** The memory that a value takes in a region, at most. */
export function cachedSize(key: string, { text }: VersionedValue): number {
  return VALUE_BYTES + CHARACTER_BYTES * (key.length + text.length);
}

/** The values inside a filter, kept current by a view that has no client. */
export class CachedRegion implements ViewSink {
  readonly view: View;
  readonly backlog = { pending: 0, reserved: 0, whenDrained: (task: () => void): void => task() };
  /** The clients' views whose last pan ended in it. */
  readonly users = new Set<View>();
  /** Its first snapshot has been taken. */
  loaded = false;
  /** Counts every value as the largest that it has had, which needs no look at the one that is replaced. */
  bytes = 0;
  private largest = 0;
  private keys = 0;
  /** The events that it may yet receive before they have cost more than it has saved. */
  private credit: number;

  /** @param panCost What one pan costs without it. */
  constructor(
    private readonly host: RegionHost,
    readonly filter: Filter,
    permits: Semaphore,
    panCost: number,
    public usedAt: number,
  ) {
    this.view = new View(0, this, permits, false, true);
    this.credit = FIRST_CREDIT * panCost;
  }

  saved(panCost: number): void {
    this.credit = Math.max(this.credit, Math.min(this.credit + panCost, MAX_CREDIT * panCost));
  }

  change(_id: Id, change: Change, key: string, value: VersionedValue, cause?: Cause): void {
    if (change === 'exit') this.keys--;
    else {
      if (change === 'enter') this.keys++;
      this.largest = Math.max(this.largest, cachedSize(key, value));
    }
    this.measure();
    if (cause !== undefined && --this.credit < 0) this.host.drop(this);
  }

  gap(): void {
    this.host.drop(this);
  }

  /** Tells the host of any change in its size. */
  measure(): void {
    const growth = REGION_BYTES + this.keys * this.largest - this.bytes;
    if (growth === 0 || this.view.closed) return;
    this.bytes += growth;
    this.host.resized(this, growth);
  }
}
