import { wallOffset } from '../core/clock.js';
import { allOf, listFor } from '../core/collect.js';
import type { MeshContext } from '../overlay/context.js';
import { nextHop } from '../overlay/greedy.js';
import { NeighborSync } from '../overlay/neighbor-sync.js';
import type { Peer } from '../overlay/peer.js';
import { type CopyRequest, unpackValue } from './packed-value.js';
import { isBucket, type Placement, pointOf } from './placement.js';
import type { Replicator } from './replicator.js';
import type { Store, StoredValue } from './store.js';

const OFFER_PERIOD = 5000;
/** Each offer from a bucket's owner renews a replica's lease on it. Without one for this long, it is handed on and dropped. */
const LEASE = 3 * OFFER_PERIOD;
/** A new neighbour's buckets may all have to cross the link in this time. */
const PULL_TIMEOUT = 60_000;

/** "You should hold these buckets as I do." The answer lists those that differ, or is false from a broker that is leaving. */
interface OfferRequest {
  t: 'offer';
  digests: [bucket: number, digest: number][];
  /** From the owner to a replica. Otherwise the buckets are on their way to an owner. */
  leased: boolean;
}

/** "Send me the buckets that are mine." With `wait`, not before the neighbour has pulled from its own. */
interface PullRequest {
  t: 'pull';
  wait: boolean;
}

/**
 * Keeps each bucket on its owner and its replicas, through joins, leaves, crashes and healed splits, by comparing
 * digests and sending what differs. A bucket is dropped only after the next broker toward its owner has it.
 */
export class Handover {
  /** This broker is leaving, so it takes no more values: it could not answer for them. */
  retired = false;
  private readonly sync: NeighborSync;
  /** Neighbours that have handed over what they held when asked. By id, since a neighbour may move. */
  private readonly pulled = new Set<string>();
  private offeredBy: Placement | undefined;
  private nextOffer = 0;
  private offering = false;
  /** How often values have turned up here that their owner may lack, and how many of those times are dealt with. */
  private strays = { found: 0, returned: 0, returnedAt: Number.NEGATIVE_INFINITY };

  /** @param diverged Two brokers were found to hold different values, so views may be out of line. */
  constructor(
    private readonly context: MeshContext,
    private readonly store: Store,
    private readonly replicator: Replicator,
    private readonly placement: () => Placement,
    private readonly diverged: () => void,
  ) {
    const { mesh } = context;
    mesh.serve<CopyRequest, boolean>('copy', (request, _from, reply) => {
      if (!this.retired) this.take(request);
      reply(!this.retired);
    });
    mesh.serve<OfferRequest, number[] | false>('offer', (request, _from, reply) =>
      reply(!this.retired && this.compare(request)),
    );
    mesh.serve<PullRequest, 'done' | 'again'>('pull', ({ wait }, from, reply) => {
      const deadline = context.clock.now() + (wait ? context.timers.request : 0);
      context.stateChanged.whenOrAt(
        context.clock,
        deadline,
        () => this.hasAllFor(from),
        () => this.serve(from, reply),
      );
    });
    mesh.onLinkDown((id) => this.pulled.delete(id));
    this.sync = new NeighborSync(context, (peer, done) => {
      this.pulled.delete(peer.id);
      this.pull(peer, false, done);
    });
  }

  /** Every neighbour has handed over what belongs here. Until then this broker does not act as an owner. */
  get settled(): boolean {
    return this.sync.complete;
  }

  /** This broker may hold a value that its owner lacks, or lacked when it answered the same query a moment ago. */
  get holdsStrays(): boolean {
    const { clock, timers } = this.context;
    const { found, returned, returnedAt } = this.strays;
    if (this.retired || this.store.buckets.size === 0) return false;
    return (
      found > returned || this.placement() !== this.offeredBy || clock.now() < returnedAt + timers.repair
    );
  }

  tick(): void {
    this.sync.tick();
    const placement = this.placement();
    const now = this.context.clock.now();
    if (this.retired || this.offering || (placement === this.offeredBy && now < this.nextOffer)) return;
    if (placement !== this.offeredBy) {
      for (const bucket of this.store.buckets.values()) bucket.dirty = true;
      this.strays.found++;
    }
    this.offeredBy = placement;
    this.nextOffer = now + OFFER_PERIOD;
    this.offering = true;
    this.offerAll(placement, (ok) => {
      this.offering = false;
      if (!ok) this.nextOffer = 0;
    });
  }

  /** Brings replicas in line with what this broker owns, and returns toward their owners the buckets that those may lack. */
  private offerAll(placement: Placement, done: (ok: boolean) => void): void {
    const { clock } = this.context;
    const now = clock.now();
    const leases = new Map<Peer, number[]>();
    const returns = new Map<Peer, number[]>();
    for (const [id, bucket] of this.store.buckets) {
      const next = placement.nextOf(id);
      for (const replica of placement.replicasOf(id)) listFor(leases, replica).push(id);
      if (next === undefined) bucket.leasedAt = now;
      else if (bucket.dirty || now - bucket.leasedAt > LEASE) listFor(returns, next).push(id);
      bucket.dirty = false;
    }
    const { strays } = this;
    const { found } = strays;
    let pushed = false;
    const finish = allOf<boolean>(leases.size + 1, true, done);
    const returned = allOf<boolean>(returns.size, true, (ok) => {
      if (ok && pushed && found > strays.returned) strays.returnedAt = clock.now();
      if (ok) strays.returned = found;
      finish(ok);
    });
    for (const [peer, ids] of leases) this.offer(peer, ids, true, finish);
    for (const [peer, ids] of returns) {
      const digests = ids.map((id) => this.store.buckets.get(id)?.digest);
      this.offer(peer, ids, false, (ok, differed) => {
        pushed ||= differed;
        ids.forEach((id, i) => {
          const bucket = this.store.buckets.get(id);
          if (bucket === undefined) return;
          if (!ok) bucket.dirty = true;
          const unneeded =
            now - bucket.leasedAt > LEASE && bucket.digest === digests[i] && placement === this.placement();
          if (ok && unneeded) this.store.evict(id, () => true);
        });
        returned(ok);
      });
    }
  }

  /** Makes sure that a broker has all that this one holds in some buckets. */
  offer(
    peer: Peer,
    ids: readonly number[],
    leased: boolean,
    done: (ok: boolean, differed: boolean) => void,
  ): void {
    const { mesh, timers } = this.context;
    const digests = ids.map((id): [number, number] => [id, this.store.buckets.get(id)?.digest ?? 0]);
    const request: OfferRequest = { t: 'offer', digests, leased };
    mesh.call<number[] | false>(peer, request, timers.query, (outcome) => {
      const differing = 'answer' in outcome && outcome.answer;
      if (!Array.isArray(differing)) done(false, false);
      else
        this.replicator.push(peer, this.itemsIn(differing), leased, (ok) => done(ok, differing.length > 0));
    });
  }

  private *itemsIn(ids: readonly number[]): Generator<StoredValue> {
    for (const id of ids) yield* this.store.buckets.get(id)?.items ?? [];
  }

  private compare({ digests, leased }: OfferRequest): number[] {
    const differing: number[] = [];
    for (const [id, digest] of digests) {
      if (!isBucket(id)) throw new Error('malformed offer');
      const bucket = this.store.buckets.get(id);
      if (leased && bucket !== undefined) bucket.leasedAt = this.context.clock.now();
      if (bucket?.digest === digest) continue;
      differing.push(id);
      if (bucket !== undefined) bucket.dirty = true;
    }
    if (differing.length > 0) this.diverged();
    return differing;
  }

  private take({ copies, leased, wall }: CopyRequest): void {
    const { clock, mesh } = this.context;
    const offset = wall === undefined ? wallOffset(clock) : wall - clock.now();
    let changed = false;
    for (const copy of copies) {
      const value = unpackValue(copy, offset);
      mesh.versions.observe(value.version);
      const item = this.store.merge(copy[0], copy[1], value);
      if (item === undefined || leased) continue;
      const bucket = this.store.buckets.get(item.bucket);
      if (bucket !== undefined) bucket.dirty = true;
      if (!this.placement().owns(item.bucket)) this.strays.found++;
      changed = true;
    }
    if (!changed) return;
    this.nextOffer = 0;
    this.diverged();
  }

  /**
   * When two brokers join side by side, one may get its keys only through the other. So a neighbour
   * is asked again until it has itself pulled from all of its own neighbours.
   */
  private pull(peer: Peer, wait: boolean, done: (ok: boolean) => void): void {
    const { mesh, stateChanged } = this.context;
    const request: PullRequest = { t: 'pull', wait };
    mesh.call<'done' | 'again'>(peer, request, PULL_TIMEOUT, (outcome) => {
      if ('answer' in outcome) this.pulled.add(peer.id);
      stateChanged.notify();
      if (!('answer' in outcome) || outcome.answer !== 'again') done('answer' in outcome);
      else if (!this.retired && mesh.neighbors.includes(peer)) this.pull(peer, true, done);
      else done(false);
    });
  }

  private hasAllFor(asker: Peer): boolean {
    return (
      this.settled || this.context.mesh.neighbors.every(({ id }) => id === asker.id || this.pulled.has(id))
    );
  }

  private serve(asker: Peer, reply: (answer: 'done' | 'again') => void): void {
    const { self, neighbors } = this.context.mesh;
    const complete = this.hasAllFor(asker);
    const around = [...neighbors.filter((peer) => peer.id !== asker.id), asker];
    const ids = [...this.store.buckets.keys()].filter((id) => nextHop(self, around, pointOf(id)) === asker);
    const finish = (ok: boolean): void => reply(ok && complete ? 'done' : 'again');
    if (ids.length === 0) finish(true);
    else this.offer(asker, ids, false, finish);
  }
}
