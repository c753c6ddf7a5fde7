import { listFor } from '../core/collect.js';
import { hashText, mix } from '../core/hash.js';
import type { Member } from '../roster/roster.js';

/** Keys move between brokers in buckets. Every broker of a mesh must agree on the number. */
export const BUCKETS = 4096;
/** Copies beside the owner's. */
const REPLICAS = 2;

const BUCKET_SEEDS = Int32Array.from({ length: BUCKETS }, (_, bucket) => mix(bucket + 1));

/** Thirty bits, which V8 stores without a box. The lowest name the bucket. */
export function hashKey(streamHash: number, key: string): number {
  return hashText(key, streamHash) >>> 2;
}

export function bucketOf(hash: number): number {
  return hash & (BUCKETS - 1);
}

export function isBucket(value: unknown): value is number {
  return Number.isInteger(value) && (value as number) >= 0 && (value as number) < BUCKETS;
}

/**
 * Where buckets belong, by one roster. Each goes to the owner whose id scores highest with it (rendezvous hashing).
 * So shares are even wherever brokers stand, and one that comes or goes moves only its own.
 */
export class Placement {
  /** The members that are not leaving, in the order of their ids' hashes. */
  readonly owners: readonly Member[];
  /** Where this broker keeps copies of all that it owns, so that a batch need not be split for them. */
  readonly replicas: readonly Member[];
  /** This broker's place in `owners`, or -1. */
  readonly own: number;
  private table: Uint16Array | undefined;

  /** @param digest The roster's. Brokers with the same one have the same owners. */
  constructor(
    readonly members: readonly Member[],
    self: Member | undefined,
    readonly digest: number,
  ) {
    this.owners = members
      .filter(({ leaving }) => !leaving)
      .map((member) => ({ member, hash: hashText(member.peer.id) }))
      .sort((a, b) => a.hash - b.hash)
      .map(({ member }) => member);
    this.own = this.owners.indexOf(self as Member);
    this.replicas = this.own < 0 ? [] : replicasOf(this.owners[this.own], this.owners);
  }

  owns(bucket: number): boolean {
    return this.indexOf(bucket) === this.own;
  }

  /** Absent only while there are no owners. */
  ownerOf(bucket: number): Member | undefined {
    return this.owners[this.indexOf(bucket)];
  }

  /** The place of a bucket's owner in `owners`. */
  indexOf(bucket: number): number {
    this.table ??= assign(this.owners);
    return this.table[bucket];
  }
}

function assign(owners: readonly Member[]): Uint16Array {
  const table = new Uint16Array(BUCKETS);
  const best = new Int32Array(owners.length > 1 ? BUCKETS : 0).fill(-(2 ** 31));
  owners.forEach(({ peer }, index) => {
    const seed = hashText(peer.id);
    for (let bucket = 0; bucket < best.length; bucket++) {
      const score = mix(seed ^ BUCKET_SEEDS[bucket]);
      if (score <= best[bucket]) continue;
      best[bucket] = score;
      table[bucket] = index;
    }
  });
  return table;
}

/** The owners that stand at this one's place in the zones after its own, and then those after it in each zone. */
function replicasOf(owner: Member, owners: readonly Member[]): Member[] {
  const byZone = new Map<string, Member[]>();
  for (const member of owners) listFor(byZone, member.zone).push(member);
  const zones = [...byZone.keys()].sort();
  const [zone, place] = [zones.indexOf(owner.zone), listFor(byZone, owner.zone).indexOf(owner)];
  const holders = new Set([owner]);
  for (let step = 1; holders.size <= Math.min(REPLICAS, owners.length - 1); step++) {
    const members = listFor(byZone, zones[(zone + step) % zones.length]);
    holders.add(members[(place + Math.floor(step / zones.length)) % members.length]);
  }
  return [...holders].slice(1);
}
