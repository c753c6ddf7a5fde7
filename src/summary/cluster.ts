import type { Region } from './region.js';
import { type Footprint, UNSCALED } from './scale.js';

/** One distinct region that was put into a summary. */
export class Input {
  /** Adds less removals. */
  references = 1;
  cluster: Cluster | undefined;
  /** Its index in `cluster.members`. */
  slot = 0;
  /** The next input in its bucket of the input table. */
  next: Input | undefined;

  constructor(readonly region: Region) {}
}

/** One region of a summary's output, and the inputs that rely on it. It contains each of them. */
export class Cluster {
  readonly members: Input[] = [];
  /** The member whose region this is, if there is one: then the cluster holds no dead space. */
  head: Input | undefined;
  /** Members that left, and merges forced by an add, since the cluster was formed. */
  changes = 0;
  /** Grows by `changes` at each tidy, so that a much changed cluster is regrouped sooner. */
  wear = 0;
  /** Unwanted events that it has let through lately. */
  blame = 0;
  /** The region on the summary's scale, once there is one. */
  footprint: Footprint = UNSCALED;

  constructor(public region: Region) {}

  static of(input: Input): Cluster {
    const cluster = new Cluster(input.region);
    cluster.admit(input);
    cluster.head = input;
    return cluster;
  }

  admit(input: Input): void {
    input.cluster = this;
    input.slot = this.members.push(input) - 1;
  }

  release(input: Input): void {
    const last = this.members.pop();
    if (last && last !== input) {
      this.members[input.slot] = last;
      last.slot = input.slot;
    }
    if (this.head === input) this.head = undefined;
  }

  /** Takes over all the members of a cluster that is then discarded. */
  absorb(other: Cluster): void {
    for (const input of other.members) this.admit(input);
    other.members.length = 0;
    this.changes += other.changes;
  }
}
