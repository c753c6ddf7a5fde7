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

export interface Place {
  /** The neighbour toward the owner. Absent when this broker is the owner. */
  readonly next: Peer | undefined;
  /** Where the owner keeps copies. */
  readonly replicas: readonly Peer[];
}

/** Where buckets belong, by one state of the neighbour table. Worked out as they are asked for. */
export class Placement {
  private readonly places: Place[] = [];

  constructor(
    readonly self: Peer,
    readonly neighbors: readonly Peer[],
  ) {}

  /** This placement if it is still the mesh's, else a new one. */
  refresh({ self, neighbors }: Mesh): Placement {
    return self === this.self && neighbors === this.neighbors ? this : new Placement(self, neighbors);
  }

  of(bucket: number): Place {
    this.places[bucket] ??= this.locate(pointOf(bucket));
    return this.places[bucket];
  }

  owns(bucket: number): boolean {
    return this.of(bucket).next === undefined;
  }

  private locate(point: Point): Place {
    const next = nextHop(this.self, this.neighbors, point);
    return { next, replicas: next ? [] : this.neighbors.toSorted(byDistance(point)).slice(0, REPLICAS) };
  }
}
