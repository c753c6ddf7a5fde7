import { allOf, listFor } from '../core/collect.js';
import type { MeshContext } from '../overlay/context.js';
import type { Member } from '../roster/roster.js';
import type { Routes } from '../roster/routes.js';
import { type CopyAnswer, type CopyRequest, takeCopies } from './copies.js';
import { isBucket, type Placement } from './placement.js';
import type { Replicator } from './replicator.js';
import type { Store, StoredValue } from './store.js';

const OFFER_PERIOD = 5000;
/** Each offer from a bucket's owner renews a replica's lease on it. Without one for this long, it is handed on and dropped. */
const LEASE = 3 * OFFER_PERIOD;

/** "You should hold these buckets as I do." The answer lists those that differ, or is false from a broker that is leaving. */
interface OfferRequest {
  t: 'offer';
  digests: [bucket: number, digest: number][];
  /** As in a `CopyRequest`. */
  lease?: number;
}

/**
 * Keeps each bucket on its owner and its replicas, through joins, leaves, crashes and healed splits, by comparing
 * digests and sending what differs. A bucket is dropped only after its owner has it.
 */
export class Handover {
  /** This broker is leaving, so it takes no more values: it could not answer for them. */
  retired = false;
  private offeredBy: Placement | undefined;
  private nextOffer = 0;
  private offering = false;
  /** How often values have turned up here that their owner may lack, and how many of those times are dealt with. */
  private strays = { found: 0, returned: 0, returnedAt: Number.NEGATIVE_INFINITY };

  /** @param diverged An owner was found to lack values, so views may be out of line. */
  constructor(
    private readonly context: MeshContext,
    private readonly routes: Pick<Routes, 'call'>,
    private readonly store: Store,
    private readonly replicator: Replicator,
    private readonly placement: () => Placement,
    private readonly diverged: () => void,
  ) {
    const { mesh } = context;
    mesh.serve<CopyRequest, CopyAnswer>('copy', (request, _from, reply) => {
      if (!this.retired) this.take(request);
      reply(!this.retired && (store.room > 0 || 'full'));
    });
    mesh.serve<OfferRequest, number[] | false>('offer', (request, _from, reply) =>
      reply(!this.retired && this.compare(request)),
    );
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
    const placement = this.placement();
    const now = this.context.clock.now();
    if (this.retired || placement.own < 0 || this.offering) return;
    if (placement === this.offeredBy && now < this.nextOffer) return;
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

  /** Brings replicas in line with what this broker owns, and returns to their owners the buckets that those may lack. */
  private offerAll(placement: Placement, done: (ok: boolean) => void): void {
    const { clock } = this.context;
    const now = clock.now();
    const owned: number[] = [];
    const returns = new Map<Member, number[]>();
    for (const [id, bucket] of this.store.buckets) {
      if (placement.owns(id)) {
        owned.push(id);
        bucket.leasedAt = now;
      } else if (bucket.dirty || now - bucket.leasedAt > LEASE)
        listFor(returns, placement.ownerOf(id) as Member).push(id);
      bucket.dirty = false;
    }
    const { strays } = this;
    const { found } = strays;
    const replicas = owned.length === 0 ? [] : placement.replicas;
    let pushed = false;
    const finish = allOf<boolean>(replicas.length + 1, true, done);
    const returned = allOf<boolean>(returns.size, true, (ok) => {
      if (ok && pushed && found > strays.returned) strays.returnedAt = clock.now();
      if (ok) strays.returned = found;
      finish(ok);
    });
    for (const replica of replicas) this.offer(replica, owned, placement.digest, finish);
    for (const [owner, ids] of returns) {
      const digests = ids.map((id) => this.store.buckets.get(id)?.digest);
      this.offer(owner, ids, undefined, (ok, differed) => {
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

  /**
   * Makes sure that a broker has all that this one holds in some buckets.
   * @param withExpiries It also gets their tombstones, which no digest shows. An owner that takes over needs them, since
   * a broker beyond a split may yet bring it an older value of such a key.
   */
  offer(
    to: Member,
    ids: readonly number[],
    lease: number | undefined,
    done: (ok: boolean, differed: boolean) => void,
    withExpiries = false,
  ): void {
    const digests = ids.map((id): [number, number] => [id, this.store.buckets.get(id)?.digest ?? 0]);
    const request: OfferRequest = { t: 'offer', digests, lease };
    this.routes.call<number[] | false>(to, request, this.context.timers.query, (outcome) => {
      const differing = 'answer' in outcome && outcome.answer;
      if (!Array.isArray(differing)) done(false, false);
      else {
        const items = this.itemsToSend(differing, withExpiries ? ids : []);
        this.replicator.push(to, items, lease, (ok) => done(ok, differing.length > 0));
      }
    });
  }

  private *itemsToSend(
    differing: readonly number[],
    withExpiries: readonly number[],
  ): Generator<StoredValue> {
    const itemsIn = (id: number): StoredValue[] => this.store.buckets.get(id)?.items ?? [];
    const whole = new Set(differing);
    for (const id of whole) yield* itemsIn(id);
    for (const id of withExpiries)
      if (!whole.has(id)) yield* itemsIn(id).filter(({ transient }) => transient);
  }

  private compare({ digests, lease }: OfferRequest): number[] {
    const differing: number[] = [];
    let diverged = false;
    for (const [id, digest] of digests) {
      if (!isBucket(id)) throw new Error('malformed offer');
      const bucket = this.store.buckets.get(id);
      if (lease !== undefined && bucket !== undefined) bucket.leasedAt = this.context.clock.now();
      if (bucket?.digest === digest) continue;
      differing.push(id);
      diverged ||= digest !== (bucket?.digest ?? 0);
      if (bucket !== undefined) bucket.dirty = true;
    }
    if (diverged) this.diverged();
    return differing;
  }

  private take(request: CopyRequest): void {
    const { clock, mesh } = this.context;
    const placement = this.placement();
    let changed = false;
    // By another roster, the sender may no longer be the owner.
    const leased = request.lease === placement.digest;
    const pass = (item: StoredValue, overruled: boolean): void => {
      if (leased && !overruled) return;
      const bucket = this.store.buckets.get(item.bucket);
      if (bucket !== undefined) bucket.dirty = true;
      if (!placement.owns(item.bucket)) this.strays.found++;
      changed = true;
    };
    mesh.versions.observe(takeCopies(this.store, request, clock.now(), pass));
    if (!changed) return;
    this.nextOffer = 0;
    this.diverged();
  }
}
