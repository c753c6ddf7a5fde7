import type { MeshContext } from '../overlay/context.js';
import type { Member } from '../roster/roster.js';
import type { Routes } from '../roster/routes.js';
import type { Handover } from './handover.js';
import { BUCKETS, type Placement } from './placement.js';
import type { Store } from './store.js';

/** All of a broker's share may have to cross a link in this time. */
const PULL_TIMEOUT = 60_000;

/** "Once you have my roster, send me what you hold of my buckets." The answer says whether that has been done. */
interface PullRequest {
  t: 'pull';
  /** The asker's key. */
  owner: string;
  roster: number;
}

/**
 * Collects a broker's share before it acts as its owner. It asks every member when it gains a bucket, and otherwise
 * each new one. A member answers only by the same roster, so by then it has stopped writing those buckets itself.
 */
export class Takeover {
  private seen: Placement | undefined;
  /** Members that have yet to hand over. The object's identity tells attempts apart. */
  private owed = new Map<Member, { asked: boolean }>();

  constructor(
    private readonly context: MeshContext,
    private readonly routes: Pick<Routes, 'call'>,
    store: Store,
    handover: Pick<Handover, 'offer'>,
    private readonly placement: () => Placement,
  ) {
    const { mesh, clock, timers, stateChanged } = context;
    mesh.serve<PullRequest, boolean>('pull', ({ owner, roster }, _from, reply) => {
      const agrees = (): boolean => placement().digest === roster;
      stateChanged.whenOrAt(clock, clock.now() + timers.request, agrees, () => {
        const now = placement();
        const asker = now.owners.find(({ key }) => key === owner);
        const ids = [...store.buckets.keys()].filter((id) => now.ownerOf(id) === asker);
        if (!agrees() || asker === undefined) reply(false);
        else if (ids.length === 0) reply(true);
        else handover.offer(asker, ids, undefined, reply);
      });
    });
  }

  /** Every member has handed over what belongs here. */
  get complete(): boolean {
    return this.seen === this.placement() && this.owed.size === 0;
  }

  /** Starts the pulls that are missing or have failed. */
  tick(): void {
    const placement = this.placement();
    if (placement !== this.seen) this.follow(placement);
    for (const [member, attempt] of this.owed) {
      if (attempt.asked) continue;
      attempt.asked = true;
      const request: PullRequest = {
        t: 'pull',
        owner: placement.owners[placement.own].key,
        roster: placement.digest,
      };
      this.routes.call<boolean>(member, request, PULL_TIMEOUT, (outcome) => {
        attempt.asked = false;
        if ('answer' in outcome && outcome.answer && this.owed.get(member) === attempt)
          this.owed.delete(member);
        this.context.stateChanged.notify();
      });
    }
  }

  private follow(placement: Placement): void {
    const { seen, owed } = this;
    const self = placement.owners[placement.own];
    let gained = seen === undefined || seen.owners[seen.own] !== self;
    for (let id = 0; id < BUCKETS && !gained; id++) gained = placement.owns(id) && !seen?.owns(id);
    const known = new Set(gained ? [] : seen?.members);
    const owing = placement.members.filter(
      (member) => self !== undefined && member !== self && (!known.has(member) || owed.has(member)),
    );
    this.seen = placement;
    this.owed = new Map(owing.map((member) => [member, { asked: false }]));
    this.context.stateChanged.notify();
  }
}
