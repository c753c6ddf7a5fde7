import { randomId } from '../core/clock.js';
import { RecentMap } from '../core/recent-map.js';
import type { LogContext } from '../log/journal.js';
import type { SourceTable } from '../log/source-table.js';
import { expire } from './expiry.js';
import { Handover } from './handover.js';
import { JournalLoader } from './journal-loader.js';
import { Owner } from './owner.js';
import { Placement } from './placement.js';
import { QueryService } from './query-service.js';
import { Replicator } from './replicator.js';
import { Store } from './store.js';
import { WriteRouter } from './write-router.js';

const COMPACTION_PERIOD = 1000;
/** Time for a hand-over to finish, and for one invalidation to stand for many. */
const INVALIDATION_DELAY = 500;
/** The message that invalidates every view in the mesh, as handshake version 1 spells it. */
const INVALIDATE = 'stir';

/** This broker's part of the current-value store. It acts as an owner only while it is `settled`. */
export class ValueService {
  readonly store: Store;
  readonly router: WriteRouter;
  readonly queries: QueryService;
  private readonly owner: Owner;
  private readonly handover: Handover;
  private readonly loader: JournalLoader;
  private current: Placement;
  /** The broker is leaving, and applies no more writes. */
  private retired = false;
  private nextCompaction = 0;
  private invalidateAt: number | undefined;
  private readonly invalidations = new RecentMap<string, true>(1000);

  /** @param invalidated Somewhere in the mesh, values have changed without an event that says so. */
  constructor(
    private readonly context: LogContext,
    sources: SourceTable,
    private readonly invalidated: () => void,
  ) {
    const { mesh, clock } = context;
    const placement = (): Placement => this.placement;
    const diverged = (): void => {
      this.invalidateAt ??= clock.now() + INVALIDATION_DELAY;
    };
    this.current = new Placement(mesh.self, mesh.neighbors);
    this.store = new Store(clock);
    this.owner = new Owner(context, sources, this.store, new Replicator(context, placement));
    this.handover = new Handover(context, this.store, placement, diverged);
    this.loader = new JournalLoader(context, this.store, placement, diverged);
    this.queries = new QueryService(context, this.store, placement, () => this.settled);
    this.router = new WriteRouter(context, placement, (writes, done) =>
      this.settled && !this.retired ? this.owner.apply(writes, done) : done('retry'),
    );
    mesh.handle<{ id: string }>(INVALIDATE, ({ id }) => this.invalidate(String(id)));
  }

  /** This broker holds all that it owns. While a lost neighbour's place is being filled, it seems to own too much. */
  get settled(): boolean {
    return this.handedOver && !this.context.mesh.repairing && this.loader.done;
  }

  get handedOver(): boolean {
    return this.context.mesh.joined && this.handover.settled;
  }

  /** Stops applying writes, and makes sure that the next owners have everything. */
  retire(done: () => void): void {
    this.retired = true;
    for (const bucket of this.store.buckets.values()) bucket.dirty = true;
    this.handover.offerAll(this.placement, done);
  }

  tick(): void {
    const { clock, random } = this.context;
    const now = clock.now();
    this.handover.tick();
    if (this.handedOver) this.loader.tick();
    if (this.settled && !this.retired) expire(this.context, this.store, this.placement, this.owner);
    if (this.invalidateAt !== undefined && now >= this.invalidateAt) this.invalidate(randomId(random));
    if (now < this.nextCompaction) return;
    this.nextCompaction = now + COMPACTION_PERIOD;
    this.store.compact();
  }

  private get placement(): Placement {
    this.current = this.current.refresh(this.context.mesh);
    return this.current;
  }

  /** Floods an invalidation. It also stands for this broker's own, if one was waiting. */
  private invalidate(id: string): void {
    if (this.invalidations.get(id)) return;
    this.invalidations.set(id, true);
    this.invalidateAt = undefined;
    for (const peer of this.context.mesh.neighbors) this.context.mesh.send(peer, { t: INVALIDATE, id });
    this.invalidated();
  }
}
