import { allOf, listFor } from '../core/collect.js';
import type { MeshContext } from '../overlay/context.js';
import type { Member, Roster } from '../roster/roster.js';
import type { Handover } from './handover.js';
import { Placement } from './placement.js';

/**
 * Hands a leaving broker's buckets to brokers that stay, and calls back when they have them or the whole mesh is
 * leaving. One that has retired takes none, and one that takes them hands them on when it retires in turn, so they
 * survive for as long as any broker does.
 */
export function retire(
  context: MeshContext,
  roster: Roster,
  handover: Pick<Handover, 'offer'>,
  buckets: readonly number[],
  done: () => void,
  failed: ReadonlySet<Member> = new Set(),
): void {
  const { clock, timers, mesh } = context;
  const others = roster.members.filter((member) => member.peer.id !== mesh.self.id);
  const placement = new Placement(
    others.filter((member) => !failed.has(member)),
    undefined,
    0,
  );
  const nobodyStays = roster.calm && mesh.missing.length === 0 && others.every(({ leaving }) => leaving);
  if (buckets.length === 0 || nobodyStays) done();
  else if (placement.owners.length === 0)
    clock.after(timers.repair, () => retire(context, roster, handover, buckets, done));
  else {
    const byOwner = new Map<Member, number[]>();
    for (const id of buckets) listFor(byOwner, placement.ownerOf(id) as Member).push(id);
    const refusing = new Set(failed);
    const finish = allOf(byOwner.size, true, () => {
      const left = [...refusing].flatMap((member) => byOwner.get(member) ?? []);
      retire(context, roster, handover, left, done, refusing);
    });
    for (const [owner, ids] of byOwner) {
      handover.offer(owner, ids, undefined, (ok) => {
        if (!ok) refusing.add(owner);
        finish(true);
      });
    }
  }
}
