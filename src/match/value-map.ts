import type { Scalar } from '../filter/box.js';

const SHARD_BITS = 4;

/** A map in several parts, because growing one of a million strings would pause for too long. */
export class ValueMap<T> {
  private readonly shards: (Map<Scalar, T> | undefined)[] = [];

  get(value: Scalar): T | undefined {
    return this.shards[shardOf(value)]?.get(value);
  }

  set(value: Scalar, item: T): void {
    const shard = shardOf(value);
    this.shards[shard] = (this.shards[shard] ?? new Map()).set(value, item);
  }

  delete(value: Scalar): void {
    this.shards[shardOf(value)]?.delete(value);
  }
}

function shardOf(value: Scalar): number {
  let hash = typeof value === 'number' ? value | 0 : 0;
  if (typeof value === 'string') {
    for (let i = Math.min(value.length, 64) - 1; i >= 0; i--) hash = (hash * 31 + value.charCodeAt(i)) | 0;
  }
  return Math.imul(hash, 0x9e3779b1) >>> (32 - SHARD_BITS);
}
