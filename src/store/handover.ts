import { allOf, listFor } from '../core/collect.js';
import type { MeshContext } from '../overlay/context.js';
import { nextHop } from '../overlay/greedy.js';
import { NeighborSync } from '../overlay/neighbor-sync.js';
import type { Peer } from '../overlay/peer.js';
import { type CopyRequest, chunksOf, type PackedValue, unpackValue } from './packed-value.js';
import { isBucket, type Placement, pointOf } from './placement.js';
import type { Store, StoredValue } from './store.js';

const OFFER_PERIOD = 5000;
/** A bucket on which no owner has renewed its lease for this long is handed on and dropped. */
const LEASE = 3 * OFFER_PERIOD;
/** A new neighbour's buckets may all have to cross the link in this time. */
const PULL_TIMEOUT = 60_000;

/** "You should hold these buckets as I do." The answer lists those that differ. */
interface OfferRequest {
  t: 'offer';
  digests: [bucket: number, digest: number][];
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
  private readonly sync: NeighborSync;
  /** Neighbours that have handed over what they held when asked. By id, since a neighbour may move. */
  private readonly pulled = new Set<string>();
  private offeredBy: Placement | undefined;
  private nextOffer = 0;
  private offering = false;

  /** @param diverged Two brokers were found to hold different values, so views may be out of line. */
  constructor(
    private readonly context: MeshContext,
    private readonly store: Store,
    private readonly placement: () => Placement,
    private readonly diverged: () => void,
  ) {
    const { mesh } = context;
    mesh.serve<CopyRequest, true>('copy', (request, _from, reply) => {
      this.take(request);
      reply(true);
    });
    mesh.serve<OfferRequest, number[]>('offer', (request, _from, reply) => reply(this.compare(request)));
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

  tick(): void {
    this.sync.tick();
    const placement = this.placement();
    const now = this.context.clock.now();
    if (this.offering || (placement === this.offeredBy && now < this.nextOffer)) return;
    if (placement !== this.offeredBy) for (const bucket of this.store.buckets.values()) bucket.dirty = true;
    this.offeredBy = placement;
    this.nextOffer = now + OFFER_PERIOD;
    this.offering = true;
    this.offerAll(placement, (ok) => {
      this.offering = false;
      if (!ok) this.nextOffer = 0;
    });
  }

  /** Brings replicas in line with what this broker owns, and owners with what it may hold for them. */
  offerAll(placement: Placement, done: (ok: boolean) => void): void {
    const now = this.context.clock.now();
    const leases = new Map<Peer, number[]>();
    const returns = new Map<Peer, number[]>();
    for (const [id, bucket] of this.store.buckets) {
      const { next, replicas } = placement.of(id);
      for (const replica of replicas) listFor(leases, replica).push(id);
      if (next === undefined) bucket.leasedAt = now;
      else if (bucket.dirty || now - bucket.leasedAt > LEASE) listFor(returns, next).push(id);
      bucket.dirty = false;
    }
    const finish = allOf<boolean>(leases.size + returns.size, true, done);
    for (const [peer, ids] of leases) this.offer(peer, ids, true, finish);
    for (const [peer, ids] of returns) {
      const digests = ids.map((id) => this.store.buckets.get(id)?.digest);
      this.offer(peer, ids, false, (ok) => {
        ids.forEach((id, i) => {
          const bucket = this.store.buckets.get(id);
          if (bucket === undefined) return;
          if (!ok) bucket.dirty = true;
          const spare =
            now - bucket.leasedAt > LEASE && bucket.digest === digests[i] && placement === this.placement();
          if (ok && spare) this.store.evict(id, () => true);
        });
        finish(ok);
      });
    }
  }

  private offer(peer: Peer, ids: readonly number[], leased: boolean, done: (ok: boolean) => void): void {
    const { mesh, timers } = this.context;
    const digests = ids.map((id): [number, number] => [id, this.store.buckets.get(id)?.digest ?? 0]);
    const request: OfferRequest = { t: 'offer', digests, leased };
    mesh.call<number[]>(peer, request, timers.query, (outcome) => {
      if ('answer' in outcome && Array.isArray(outcome.answer))
        this.push(peer, chunksOf(this.itemsIn(outcome.answer)), leased, done);
      else done(false);
    });
  }

  /** One chunk at a time, so that a large hand-over neither fills the link nor holds up events. */
  private push(
    peer: Peer,
    chunks: Iterator<PackedValue[]>,
    leased: boolean,
    done: (ok: boolean) => void,
  ): void {
    const chunk = chunks.next();
    if (chunk.done) {
      done(true);
      return;
    }
    const request: CopyRequest = { t: 'copy', copies: chunk.value, leased };
    this.context.mesh.call(peer, request, this.context.timers.query, (outcome) => {
      if ('answer' in outcome) this.push(peer, chunks, leased, done);
      else done(false);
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

  private take({ copies, leased }: CopyRequest): void {
    let changed = false;
    for (const copy of copies) {
      const item = this.store.merge(copy[0], copy[1], unpackValue(copy));
      if (item === undefined || leased) continue;
      const bucket = this.store.buckets.get(item.bucket);
      if (bucket !== undefined) bucket.dirty = true;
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
      else if (mesh.neighbors.includes(peer)) this.pull(peer, true, done);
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
