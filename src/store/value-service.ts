import { randomId, randomSeed } from '../core/clock.js';
import { RecentMap } from '../core/recent-map.js';
import type { FailureDetector } from '../log/failure-detector.js';
import type { LogContext } from '../log/journal.js';
import type { SourceTable } from '../log/source-table.js';
import type { Roster } from '../roster/roster.js';
import type { Routes } from '../roster/routes.js';
import { ExpirySweep } from './expiry.js';
import { Handover } from './handover.js';
import { JournalSync } from './journal-sync.js';
import { Owner, type WriteObserver } from './owner.js';
import { Placement } from './placement.js';
import { QueryService } from './query-service.js';
import { Replicator } from './replicator.js';
import { retire } from './retirement.js';
import { Store, type StoredValue } from './store.js';
import { Takeover } from './takeover.js';
import { WriteRouter } from './write-router.js';

const COMPACTION_PERIOD = 1000;
/** Time for a hand-over to finish, and for one invalidation to stand for many. */
const INVALIDATION_DELAY = 500;
/** The message that invalidates every view in the mesh. */
const INVALIDATE = 'invalidate';

/** What a layer above the store may do with the values that this broker owns. */
export type OwnedValues = Pick<
  ValueService,
  'store' | 'writable' | 'retired' | 'owns' | 'amend' | 'replicate'
>;

/** This broker's part of the current-value store. It applies writes only while it knows what it owns, and holds it. */
export class ValueService {
  readonly store: Store;
  readonly router: WriteRouter;
  readonly queries: QueryService;
  private readonly owner: Owner;
  private readonly replicator: Replicator;
  private readonly sweep: ExpirySweep;
  private readonly handover: Handover;
  private readonly takeover: Takeover;
  private readonly journal: JournalSync | undefined;
  private placement: Placement;
  /** The last sweep was left out because of a split, so expired values may remain. */
  private expiryHeld = false;
  private nextCompaction = 0;
  private invalidateAt: number | undefined;
  private readonly invalidations = new RecentMap<string, true>(1000);

  /**
   * @param invalidated Somewhere in the mesh, values have changed without an event that says so.
   * @param journalShared Another live mesh writes to the journal.
   */
  constructor(
    private readonly context: LogContext,
    private readonly roster: Roster,
    routes: Routes,
    sources: SourceTable,
    private readonly detector: Pick<FailureDetector, 'incomplete' | 'recentlySplit' | 'resolved'>,
    private readonly invalidated: () => void,
    journalShared: () => boolean,
  ) {
    const { mesh, clock, journal } = context;
    const placement = (): Placement => this.placement;
    const diverged = (): void => {
      this.invalidateAt ??= clock.now() + INVALIDATION_DELAY;
    };
    this.placement = new Placement([], undefined, 0);
    this.store = new Store(clock, context.memory, context.limits.valueBytes, randomSeed(context.random));
    const replicator = new Replicator(context, routes, sources, this.store, placement, (entries) =>
      this.journal?.logFor(entries),
    );
    this.owner = new Owner(context, sources, this.store, replicator);
    this.replicator = replicator;
    this.sweep = new ExpirySweep(
      context,
      this.store,
      placement,
      this.owner,
      () => this.writable && !this.expiryHeld,
    );
    this.handover = new Handover(context, routes, this.store, replicator, placement, diverged);
    this.takeover = new Takeover(context, routes, this.store, this.handover, placement);
    this.journal =
      journal &&
      new JournalSync(
        context,
        journal,
        this.store,
        replicator,
        placement,
        detector,
        diverged,
        () => this.owner.observer?.ready === false,
        () => detector.incomplete || journalShared(),
      );
    this.queries = new QueryService(context, roster, routes, this.store, {
      placement,
      complete: (stream) =>
        this.placement.own < 0 || (this.handedOver && this.journal?.isComplete(stream) !== false),
      holdsStrays: () => this.handover.holdsStrays,
      split: () => detector.incomplete || this.expiryHeld,
      positions: (stream) => sources.keyedPositions(stream),
    });
    this.router = new WriteRouter(context, routes, placement, (writes, done) => {
      if (this.writable) return this.owner.apply(writes, done);
      done('retry');
      return false;
    });
    roster.onChange(() => {
      this.placement = new Placement(roster.members, roster.self, roster.digest);
      routes.alsoLink(this.placement.replicas.map(({ peer }) => peer));
      this.journal?.follow();
      this.sync();
    });
    mesh.handle<{ id: string }>(INVALIDATE, ({ id }) => this.invalidate(String(id)));
  }

  /** This broker knows what it owns, and holds it. */
  get handedOver(): boolean {
    return this.context.mesh.joined && this.roster.self !== undefined && this.takeover.complete;
  }

  get retired(): boolean {
    return this.handover.retired;
  }

  get writable(): boolean {
    return this.handedOver && !this.handover.retired && this.journal?.writable !== false;
  }

  observe(observer: WriteObserver, onConflict: Store['onConflict']): void {
    this.owner.observer = observer;
    this.store.onConflict = onConflict;
  }

  /** The item is in the store, and this broker is its owner. */
  owns(item: StoredValue): boolean {
    return this.placement.owns(item.bucket) && item.table.items.get(item.key) === item;
  }

  /** Gives a new version to an owned item whose `extra` has changed. */
  amend(item: StoredValue): void {
    this.store.set(item, item.text, item.version + 2, item.expires, item.expired);
  }

  /** Sends amended items to the replicas and the journal. */
  replicate(items: StoredValue[], done: (ok: boolean) => void): void {
    this.replicator.replicate({ items, batches: [], others: items }, (outcome) => done(outcome === 'done'));
  }

  /** Stops applying writes, and makes sure that brokers that stay have everything. */
  retire(done: () => void): void {
    this.handover.retired = true;
    this.roster.links.leave();
    retire(this.context, this.roster, this.handover, [...this.store.buckets.keys()], done);
  }

  /** The journal has lost values, so all are stored again. */
  journalEmptied(): void {
    this.journal?.invalidate(true);
  }

  tick(): void {
    const { clock, random } = this.context;
    const now = clock.now();
    this.sync();
    // Across a split, a value may have been written again with a new `ttl`.
    this.expiryHeld = this.detector.recentlySplit;
    this.sweep.tick();
    if (this.invalidateAt !== undefined && now >= this.invalidateAt) this.invalidate(randomId(random));
    if (now < this.nextCompaction) return;
    this.nextCompaction = now + COMPACTION_PERIOD;
    this.store.compact();
    this.replicator.probe();
  }

  private sync(): void {
    this.takeover.tick();
    this.handover.tick();
    if (this.handedOver) this.journal?.tick();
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
