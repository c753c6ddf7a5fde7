import { allOf, listFor } from '../core/collect.js';
import type { MeshContext } from '../overlay/context.js';
import { byDistance } from '../overlay/greedy.js';
import { isPeer, type Peer } from '../overlay/peer.js';
import { ScatterGather } from '../overlay/scatter-gather.js';
import type { Handover } from './handover.js';
import { pointOf } from './placement.js';

/** Brokers that a search returns. */
const MAX_STAYING = 8;

/** Some brokers that are not leaving. The search is `unsure` if the mesh changed under it. */
interface Staying {
  peers: Peer[];
  unsure: boolean;
}

/**
 * Hands a leaving broker's values to brokers that stay. One that has retired takes none, and one that takes them
 * hands them on when it retires in turn, so they survive for as long as any broker does.
 */
export class Retirement {
  private readonly search: ScatterGather<null, Staying>;

  constructor(
    private readonly context: MeshContext,
    private readonly handover: Handover,
  ) {
    const { mesh } = context;
    this.search = new ScatterGather<null, Staying>(context, 'staying', {
      answer: (_request, done) => done({ peers: handover.retired ? [] : [mesh.self], unsure: false }),
      merge: (_request, answers) => ({
        peers: answers.flatMap(({ peers }) => peers.filter(isPeer)).slice(0, MAX_STAYING),
        unsure: mesh.repairing || answers.some(({ unsure }) => unsure),
      }),
    });
  }

  /** Calls back once every bucket is with a broker that stays, or the whole mesh is leaving. */
  start(buckets: readonly number[], done: () => void): void {
    this.handover.retired = true;
    this.offer(buckets, this.context.mesh.neighbors, done);
  }

  /** Each bucket goes to the nearest of the brokers. If that one is leaving too, it goes to the next. */
  private offer(buckets: readonly number[], peers: readonly Peer[], done: () => void): void {
    if (buckets.length === 0) done();
    else if (peers.length === 0) this.lookFurther(buckets, done);
    else {
      const byPeer = new Map<Peer, number[]>();
      for (const id of buckets) listFor(byPeer, peers.toSorted(byDistance(pointOf(id)))[0]).push(id);
      const failed = new Set<Peer>();
      const finish = allOf(byPeer.size, true, () => {
        const left = [...failed].flatMap((peer) => byPeer.get(peer) ?? []);
        this.offer(
          left,
          peers.filter((peer) => !failed.has(peer)),
          done,
        );
      });
      for (const [peer, ids] of byPeer) {
        this.handover.offer(peer, ids, false, (ok) => {
          if (!ok) failed.add(peer);
          finish(true);
        });
      }
    }
  }

  private lookFurther(buckets: readonly number[], done: () => void): void {
    const { clock, timers, mesh } = this.context;
    this.search.ask(null, ({ peers, unsure }) => {
      if (peers.length === 0 && !unsure && mesh.missing.length === 0) done();
      else clock.after(timers.repair, () => this.offer(buckets, peers, done));
    });
  }
}
