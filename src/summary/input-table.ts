import type { SummaryInput } from './cluster.js';
import { equal, type Region } from './region.js';

/**
 * A summary's inputs, found by content. This is linear hashing, which grows and shrinks one bucket at
 * a time: a `Map` of a million entries stops the broker while it rehashes, and trusts ids not to clash.
 */
export class InputTable {
  /** One bucket per input, and one more. */
  private readonly buckets: (SummaryInput | undefined)[] = [undefined];

  get size(): number {
    return this.buckets.length - 1;
  }

  find(region: Region): SummaryInput | undefined {
    let input = this.buckets[this.bucketOf(region)];
    while (input && !equal(input.region, region)) input = input.next;
    return input;
  }

  insert(input: SummaryInput): void {
    // The new bucket takes its entries from the one whose index lacks only its top bit.
    const index = this.buckets.push(undefined) - 1;
    const sibling = index - 2 ** (31 - Math.clz32(index));
    const chain = this.buckets[sibling];
    this.buckets[sibling] = undefined;
    this.rehash(chain);
    this.rehash(input);
  }

  delete(input: SummaryInput): void {
    const index = this.bucketOf(input.region);
    let before = this.buckets[index];
    if (before === input) this.buckets[index] = input.next;
    while (before && before.next !== input) before = before.next;
    if (before) before.next = input.next;
    input.next = undefined;
    this.rehash(this.buckets.pop());
  }

  /** About `count` regions. Buckets are in hash order, so the first few are a fair sample. */
  sample(count: number): Region[] {
    const regions: Region[] = [];
    for (const first of this.buckets.slice(0, count + 1)) {
      for (let input = first; input; input = input.next) regions.push(input.region);
    }
    return regions;
  }

  private bucketOf(region: Region): number {
    const mask = -1 >>> Math.clz32(this.buckets.length);
    const index = region.id & mask;
    return index < this.buckets.length ? index : index & (mask >>> 1);
  }

  /** Puts each input of a chain into its bucket. */
  private rehash(chain: SummaryInput | undefined): void {
    for (let input = chain; input; ) {
      const { next } = input;
      const index = this.bucketOf(input.region);
      input.next = this.buckets[index];
      this.buckets[index] = input;
      input = next;
    }
  }
}
