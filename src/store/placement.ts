import { hashText } from '../core/hash.js';
import { byDistance, nextHop } from '../overlay/greedy.js';
import type { Mesh } from '../overlay/mesh.js';
import { type Peer, type Point, pointFor } from '../overlay/peer.js';

/** Keys move between brokers in buckets. Every broker of a mesh must agree on the number. */
export const BUCKETS = 4096;
/** Copies beside the owner's. The first is on the next-nearest broker, which inherits the key. */
const REPLICAS = 2;

const points: Point[] = [];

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

export function pointOf(bucket: number): Point {
  points[bucket] ??= pointFor(`bucket ${bucket}`);
  return points[bucket];
}

const NO_REPLICAS: readonly Peer[] = [];
/** In a table of next hops, which otherwise holds a neighbour's index plus `FIRST_NEIGHBOR`. */
const UNKNOWN = 0;
const OWNED = 1;
const FIRST_NEIGHBOR = 2;

/** Where buckets belong, by one state of the neighbour table. Worked out as they are asked for. */
export class Placement {
  private readonly replicas = new Map<number, readonly Peer[]>();

  constructor(
    readonly self: Peer,
    readonly neighbors: readonly Peer[],
    private readonly hops = new Uint16Array(BUCKETS),
  ) {}

  /** This placement if it is still the mesh's, else a new one. */
  refresh({ self, neighbors }: Mesh): Placement {
    if (self === this.self && neighbors === this.neighbors) return this;
    const samePeers =
      self === this.self &&
      neighbors.length === this.neighbors.length &&
      neighbors.every((peer, i) => peer === this.neighbors[i]);
    return new Placement(self, neighbors, samePeers ? this.hops : undefined);
  }

  owns(bucket: number): boolean {
    return this.hopOf(bucket) === OWNED;
  }

  /** The neighbour toward the owner. Absent when this broker is the owner. */
  nextOf(bucket: number): Peer | undefined {
    return this.owns(bucket) ? undefined : this.neighbors[this.hops[bucket] - FIRST_NEIGHBOR];
  }

  /** Where this broker keeps copies, if it is the owner. */
  replicasOf(bucket: number): readonly Peer[] {
    if (!this.owns(bucket)) return NO_REPLICAS;
    let replicas = this.replicas.get(bucket);
    if (replicas === undefined) {
      replicas = this.neighbors.toSorted(byDistance(pointOf(bucket))).slice(0, REPLICAS);
      this.replicas.set(bucket, replicas);
    }
    return replicas;
  }

  private hopOf(bucket: number): number {
    if (this.hops[bucket] === UNKNOWN) {
      const next = nextHop(this.self, this.neighbors, pointOf(bucket));
      this.hops[bucket] = next === undefined ? OWNED : FIRST_NEIGHBOR + this.neighbors.indexOf(next);
    }
    return this.hops[bucket];
  }
}
