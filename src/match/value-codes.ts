import type { Scalar } from '../filter/box.js';

/** Growing one map of a million strings would pause for too long. */
const SHARD_BITS = 4;

/** Numbers the values that filters test for equality, which turns each such test into a range. */
export class ValueCodes {
  private readonly shards: (Map<Scalar, number> | undefined)[] = [];
  /** By code: how many entries use it. */
  private readonly uses: number[] = [];
  private readonly free: number[] = [];

  /** -1 for a value that is not in use. */
  codeOf(value: Scalar): number {
    return this.shards[shardOf(value)]?.get(value) ?? -1;
  }

  acquire(value: Scalar): number {
    let code = this.codeOf(value);
    if (code < 0) {
      code = this.free.pop() ?? this.uses.push(0) - 1;
      const shard = shardOf(value);
      this.shards[shard] = (this.shards[shard] ?? new Map()).set(value, code);
    }
    this.uses[code]++;
    return code;
  }

  release(value: Scalar): number {
    const code = this.codeOf(value);
    if (--this.uses[code] === 0) {
      this.shards[shardOf(value)]?.delete(value);
      this.free.push(code);
    }
    return code;
  }
}

function shardOf(value: Scalar): number {
  let hash = typeof value === 'number' ? value | 0 : 0;
  if (typeof value === 'string') {
    for (let i = Math.min(value.length, 64) - 1; i >= 0; i--) hash = (hash * 31 + value.charCodeAt(i)) | 0;
  }
  return Math.imul(hash, 0x9e3779b1) >>> (32 - SHARD_BITS);
}
