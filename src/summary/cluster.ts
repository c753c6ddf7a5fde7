import type { Region } from './region.js';
import { UNSCALED, type UnitBox } from './scale.js';

/** One distinct region that was put into a summary. */
export class SummaryInput {
  /** Times added, minus times removed. */
  references = 1;
  cluster: Cluster | undefined;
  /** Its index in `cluster.members`. */
  slot = 0;
  /** The next input in its bucket of the input table. */
  next: SummaryInput | undefined;

  constructor(readonly region: Region) {}
}

/** One region of a summary's output, and the inputs that rely on it. It contains each of them. */
export class Cluster {
  readonly members: SummaryInput[] = [];
  /** The member whose region this is, if there is one: then the cluster holds no dead space. */
  exactMember: SummaryInput | undefined;
  /** Members that left, and merges forced by an add, since the cluster was formed. */
  edits = 0;
  /** Grows with `edits` at each compaction. At 1 the cluster is split, so a much edited one is split sooner. */
  staleness = 0;
  /** A decaying count of the sampled events that it let through and that matched nobody. */
  deadEnds = 0;
  /** The region on the summary's scale, once there is one. */
  unitBox: UnitBox = UNSCALED;

  constructor(public region: Region) {}

  static of(input: SummaryInput): Cluster {
    const cluster = new Cluster(input.region);
    cluster.add(input);
    cluster.exactMember = input;
    return cluster;
  }

  add(input: SummaryInput): void {
    input.cluster = this;
    input.slot = this.members.push(input) - 1;
  }

  remove(input: SummaryInput): void {
    const last = this.members.pop();
    if (last && last !== input) {
      this.members[input.slot] = last;
      last.slot = input.slot;
    }
    if (this.exactMember === input) this.exactMember = undefined;
  }

  /** Takes over all the members of a cluster that is then discarded. */
  absorb(other: Cluster): void {
    for (const input of other.members) this.add(input);
    other.members.length = 0;
    this.edits += other.edits;
  }
}
