import { Semaphore } from '../core/semaphore.js';
import type { Filter } from '../filter/box.js';
import { isInside } from '../filter/evaluate.js';
import { MatchIndex } from '../match/match-index.js';
import type { MeshContext } from '../overlay/context.js';
import type { Position } from '../protocol/messages.js';
import type { Interest } from '../routing/interest.js';
import { CachedRegion, cachedSize, type RegionHost } from './cached-region.js';
import { bestPadding, meshPanCost } from './pan-cost.js';
import { boundedRanges, covers, panLength, regionAround } from './pan-geometry.js';
import { compareRanks } from './past-values.js';
import { distribute, Snapshot } from './snapshot.js';
import { isSmallFilter } from './snapshot-queries.js';
import type { Snapshots } from './snapshots.js';
import type { SnapshotOrigin, View } from './view.js';
import type { ViewIndex } from './view-index.js';

/** Of one stream. A pan that leaves its region looks at each. */
const MAX_CACHED_REGIONS = 4096;
/** A region that has had no pan for this long is dropped, even if no events arrive for it. */
const IDLE_MS = 60_000;
/** After a region has proved too large, no other is begun for this long. */
const PAUSE_MS = 1000;

/** The live reader and the routing of the stream. */
export interface RegionSource {
  readonly interest: Pick<Interest, 'add' | 'remove' | 'whenActive'>;
  /** No broker is out of reach, no tree is silent, and the reader is behind on nothing. */
  readonly current: boolean;
  hasRead(positions: readonly Position[]): boolean;
}

/** `cached`: a region holds the new filter, and its events already come here. `loading`: one soon will. */
export type PanPlan = 'cached' | 'loading';

/**
 * The regions of one stream in which this broker's views pan. A region is a view in the same index as theirs, so it
 * has had exactly the events that they have. It is used until a fault invalidates it, and never repaired.
 */
export class RegionCache implements RegionHost {
  private readonly regions = new Set<CachedRegion>();
  private readonly regionOf = new Map<View, CachedRegion>();
  private readonly permits: Semaphore;
  private matcher: MatchIndex | undefined;
  private pausedUntil = Number.NEGATIVE_INFINITY;

  /** @param usage Counts the regions of all streams. */
  constructor(
    private readonly context: MeshContext,
    private readonly source: RegionSource,
    private readonly index: ViewIndex,
    private readonly snapshots: Snapshots,
    private readonly usage: { cacheBytes: number },
  ) {
    this.permits = new Semaphore(context.clock, MAX_CACHED_REGIONS);
  }

  /** Finds a region for a view's next filter, or begins one if that pays. Without one, the pan goes to the mesh. */
  plan(view: View, from: Filter, to: Filter): PanPlan | undefined {
    const events = view.eventsSincePan;
    view.eventsSincePan = 0;
    const length = this.context.mesh.neighbors.length === 0 ? 0 : panLength(from, to);
    if (length === 0 || !isSmallFilter(to) || !this.source.current) return undefined;
    const region = this.find(view, to) ?? this.begin(view, to, length, events);
    if (region !== this.regionOf.get(view)) this.release(view);
    if (region === undefined || region.view.closed) return undefined;
    region.users.add(view);
    region.usedAt = this.context.clock.now();
    this.regionOf.set(view, region);
    return region.loaded ? 'cached' : 'loading';
  }

  /** The values inside the filter, if the view's region can stand in for the mesh. */
  read(view: View, filter: Filter): Snapshot | undefined {
    const region = this.regionOf.get(view);
    if (region === undefined || !this.source.current) return undefined;
    if (!covers(region.filter, filter) || !this.serves(region, view)) return undefined;
    const origin = region.view.origin as SnapshotOrigin;
    if (!isNoOlder(origin, view.origin as SnapshotOrigin) && !agrees(region, view)) {
      this.drop(region);
      return undefined;
    }
    const snapshot = new Snapshot(filter, origin);
    this.matcher ??= new MatchIndex();
    const { members } = region.view;
    distribute(
      [...members.keys()],
      Array.from(members.values(), ({ value }) => value),
      [snapshot],
      this.matcher,
    );
    region.saved(meshPanCost(this.brokers(view), snapshot.values.size));
    this.context.counters.cachedPans++;
    return snapshot;
  }

  /** The view has closed, or left its region. */
  release(view: View): void {
    const region = this.regionOf.get(view);
    if (region === undefined) return;
    this.regionOf.delete(view);
    region.users.delete(view);
    if (region.users.size === 0) this.drop(region);
  }

  tick(): void {
    const { clock, memory } = this.context;
    // Regions give way to what clients ask for.
    const idleSince = memory.room < this.usage.cacheBytes ? Number.POSITIVE_INFINITY : clock.now() - IDLE_MS;
    for (const region of this.regions)
      if (region.usedAt < idleSince || (region.loaded && !this.snapshots.isSound(region.view)))
        this.drop(region);
  }

  resized(region: CachedRegion, bytes: number): void {
    this.usage.cacheBytes += bytes;
    if (this.usage.cacheBytes > this.context.limits.cacheBytes) this.refuse(region);
  }

  drop(region: CachedRegion): void {
    if (!this.regions.delete(region)) return;
    const { interest } = this.source;
    region.view.closed = true;
    this.usage.cacheBytes -= region.bytes;
    for (const view of region.users) this.regionOf.delete(view);
    // The index may be in the middle of an event.
    this.context.clock.soon(() => {
      this.index.remove(region.view);
      // Filters inside it were answered without waiting for the trees, so it stays until those have them.
      interest.whenActive(() => interest.remove(region));
    });
  }

  private find(view: View, filter: Filter): CachedRegion | undefined {
    const own = this.regionOf.get(view);
    if (own && covers(own.filter, filter) && (!own.loaded || this.serves(own, view))) return own;
    for (const region of this.regions)
      if (covers(region.filter, filter) && this.serves(region, view)) return region;
    return undefined;
  }

  /** A snapshot may be ahead of the events. A region with an older one would then take the view back. */
  private serves({ view: cached }: CachedRegion, view: View): boolean {
    if (!this.snapshots.isSound(cached) || !this.snapshots.isSound(view)) return false;
    const [ours, theirs] = [cached.origin, view.origin] as SnapshotOrigin[];
    return isNoOlder(ours, theirs) || this.source.hasRead(theirs.positions);
  }

  /** Its snapshot is asked for in the same tick as the view's, so the two share a query. */
  private begin(view: View, filter: Filter, length: number, events: number): CachedRegion | undefined {
    const { clock, limits, memory } = this.context;
    if (this.regions.size >= MAX_CACHED_REGIONS || clock.now() < this.pausedUntil) return undefined;
    const [sample] = view.members.values();
    const room = Math.min(limits.cacheBytes - this.usage.cacheBytes, memory.room / 2);
    const maxKeys = Math.min(limits.trackedKeys, room / (sample ? cachedSize(sample.key, sample.value) : 1));
    const [brokers, keys] = [this.brokers(view), view.members.size];
    const padding = bestPadding({ brokers, keys, events, length, ranges: boundedRanges(filter) }, maxKeys);
    if (padding === undefined) return undefined;
    const around = regionAround(filter, padding);
    const region = new CachedRegion(this, around, this.permits, meshPanCost(brokers, keys), clock.now());
    const { interest } = this.source;
    this.regions.add(region);
    interest.add(region);
    region.measure();
    interest.whenActive(() => this.load(region));
    return region;
  }

  private load(region: CachedRegion): void {
    const { view, filter } = region;
    if (view.closed) return;
    this.index.add(view);
    this.snapshots.align(view, { inner: filter, outer: filter }, (outcome) => {
      if (outcome === undefined) region.loaded = true;
      else if (!view.closed) this.refuse(region);
    });
  }

  private refuse(region: CachedRegion): void {
    this.pausedUntil = this.context.clock.now() + PAUSE_MS;
    this.drop(region);
  }

  /** About how many a query asks. Each owner that has published lately has a position in a snapshot. */
  private brokers({ origin }: View): number {
    return Math.max(this.context.mesh.neighbors.length + 1, origin?.positions.length ?? 0);
  }
}

function isNoOlder(a: SnapshotOrigin, b: SnapshotOrigin): boolean {
  return a === b || a.asked > b.answered;
}

/**
 * Whether the region has each of the view's values, or a later one. It may not if a value has changed without an
 * event, as in a hand-over, and the invalidation for that has yet to come.
 */
function agrees({ view: cached, filter }: CachedRegion, view: View): boolean {
  for (const { key, value: shown } of view.members.values()) {
    const value = cached.members.get(key)?.value;
    if (value === undefined ? isInside(filter, shown.text) : compareRanks(shown, value) > 0) return false;
  }
  return true;
}
