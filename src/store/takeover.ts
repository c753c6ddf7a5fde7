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
  /** Members that have yet to hand over, and those to which a request is out. */
  private owed = new Set<Member>();
  private readonly asked = new Set<Member>();
  /** How often this broker has gained buckets. An answer from before the last time does not count. */
  private gains = 0;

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
      stateChanged.whenOrAt(clock, clock.now() + timers.repair, agrees, () => {
        const now = placement();
        const asker = now.owners.find(({ key }) => key === owner);
        if (!agrees() || asker === undefined) return reply(false);
        const ids = [...store.buckets.keys()].filter((id) => now.ownerOf(id) === asker);
        if (ids.length === 0) reply(true);
        else handover.offer(asker, ids, undefined, reply, true);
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
    for (const member of this.owed) if (!this.asked.has(member)) this.pull(member, placement);
  }

  private pull(member: Member, { owners, own, digest }: Placement): void {
    const { gains } = this;
    const request: PullRequest = { t: 'pull', owner: owners[own].key, roster: digest };
    this.asked.add(member);
    this.routes.call<boolean>(member, request, PULL_TIMEOUT, (outcome) => {
      this.asked.delete(member);
      if ('answer' in outcome && outcome.answer && gains === this.gains) this.owed.delete(member);
      if (this.owed.size === 0) this.context.stateChanged.notify();
    });
  }

  private follow(placement: Placement): void {
    const { seen, owed } = this;
    const self = placement.owners[placement.own];
    let gained = seen === undefined || seen.owners[seen.own] !== self;
    // Buckets come only from an owner that has gone.
    const owners = new Set(placement.owners);
    if (seen?.owners.some((owner) => !owners.has(owner)))
      for (let id = 0; id < BUCKETS && !gained; id++) gained = placement.owns(id) && !seen.owns(id);
    if (gained) this.gains++;
    const known = new Set(gained ? [] : seen?.members);
    const owes = (member: Member): boolean => member !== self && (!known.has(member) || owed.has(member));
    this.seen = placement;
    this.owed = new Set(self === undefined ? [] : placement.members.filter(owes));
  }
}
