import { randomId } from '../core/clock.js';
import { hashText } from '../core/hash.js';
import { RecentMap } from '../core/recent-map.js';
import type { Context } from '../log/context.js';
import type { Journal, JournalValue } from '../log/journal.js';
import type { Router } from '../routing/router.js';
import { Handover } from './handover.js';
import { Owner } from './owner.js';
import { fromJournal, valueIn } from './packed-value.js';
import { bucketOf, hashKey, Placement } from './placement.js';
import { QueryService } from './query-service.js';
import { Store } from './store.js';
import { WriteRouter } from './write-router.js';

const TIDY_PERIOD = 1000;
/** Time for a hand-over to finish, and for one notice to stand for many. */
const STIR_DELAY = 500;
const RESTORE_RETRY = 1000;

/** Joins the parts of the current-value store. */
export class ValueService {
  readonly store: Store;
  readonly dispatch: WriteRouter;
  readonly queries: QueryService;
  /** In the views of all streams. */
  readonly tracked = { keys: 0 };
  private readonly owner: Owner;
  private readonly handover: Handover;
  private current: Placement;
  private restoration: 'due' | 'running' | 'done';
  /** The broker is leaving, and applies no more writes. */
  private retired = false;
  private restoreAt = 0;
  private nextTidy = 0;
  private stirAt: number | undefined;
  private readonly stirs = new RecentMap<string, true>(1000);

  /** @param stirred Somewhere in the mesh, values have changed without an event that says so. */
  constructor(
    private readonly context: Context,
    router: Router,
    private readonly stirred: () => void,
  ) {
    const { mesh, clock, journal } = context;
    const placement = (): Placement => this.placement;
    this.current = new Placement(mesh.self, mesh.neighbors);
    this.restoration = journal === undefined ? 'done' : 'due';
    this.store = new Store(clock);
    this.owner = new Owner(context, router, this.store, placement);
    this.handover = new Handover(context, this.store, placement, () => this.diverged());
    this.queries = new QueryService(context, this.store, placement, () => this.settled);
    this.dispatch = new WriteRouter(context, placement, (writes, done) =>
      this.settled && !this.retired ? this.owner.apply(writes, done) : done('retry'),
    );
    mesh.handle<{ id: string }>('stir', ({ id }) => this.stir(String(id)));
  }

  /** This broker holds everything that belongs to it. Beside a hole in the mesh, too much seems to. */
  get settled(): boolean {
    return this.handedOver && !this.context.mesh.repairing && this.restoration === 'done';
  }

  get handedOver(): boolean {
    return this.context.mesh.joined && this.handover.settled;
  }

  /** Makes sure that the heirs have everything. */
  retire(done: () => void): void {
    this.retired = true;
    for (const bucket of this.store.buckets.values()) bucket.ahead = true;
    this.handover.offerAll(this.placement, done);
  }

  repair(): void {
    const { clock, random, journal } = this.context;
    const now = clock.now();
    this.handover.repair();
    if (journal && this.restoration === 'due' && this.handedOver && now >= this.restoreAt)
      this.restore(journal);
    if (this.settled && !this.retired) this.owner.expire();
    if (this.stirAt !== undefined && now >= this.stirAt) this.stir(randomId(random));
    if (now < this.nextTidy) return;
    this.nextTidy = now + TIDY_PERIOD;
    this.store.compact();
  }

  private get placement(): Placement {
    this.current = this.current.refresh(this.context.mesh);
    return this.current;
  }

  private diverged(): void {
    this.stirAt ??= this.context.clock.now() + STIR_DELAY;
  }

  /** Floods the notice. It also stands for this broker's own, if one was waiting. */
  private stir(id: string): void {
    if (this.stirs.get(id)) return;
    this.stirs.set(id, true);
    this.stirAt = undefined;
    const message = { t: 'stir', id };
    for (const peer of this.context.mesh.neighbors) this.context.mesh.send(peer, message);
    this.stirred();
  }

  /** Reads back the stored values that belong here. Those that the mesh holds in a newer version lose. */
  private restore(journal: Journal): void {
    const take = (values: JournalValue[]): void => {
      for (const stored of values) {
        const { stream, key } = stored;
        if (this.placement.of(bucketOf(hashKey(hashText(stream), key))).next !== undefined) continue;
        if (this.store.merge(stream, key, valueIn(fromJournal(stored)))) this.diverged();
      }
    };
    this.restoration = 'running';
    journal.loadValues(take).then(
      () => {
        this.restoration = 'done';
      },
      (error: unknown) => {
        this.context.log.warn({ cause: String(error) }, 'could not read current values from the journal');
        this.restoration = 'due';
        this.restoreAt = this.context.clock.now() + RESTORE_RETRY;
      },
    );
  }
}
