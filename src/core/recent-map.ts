/**
 * A bounded cache in two generations. New entries go to the young one. When that is full it becomes the old
 * one, and the previous old one is dropped whole, so eviction needs no bookkeeping for each entry.
 */
export abstract class Generations<G> {
  protected young: G;
  /** Takes no new entries. */
  protected old: G;
  protected youngSize = 0;

  constructor(
    protected readonly capacity: number,
    private readonly create: () => G,
  ) {
    this.young = create();
    this.old = create();
  }

  /** Forgets what has not been added since the last time. */
  age(): void {
    this.old = this.young;
    this.young = this.create();
    this.youngSize = 0;
  }

  /** Counts new entries, and returns the generation that they belong in. */
  protected admit(count: number): G {
    if (this.youngSize >= this.capacity) this.age();
    this.youngSize += count;
    return this.young;
  }
}

/** A map that keeps at least the `size` entries set last, and at most twice as many. */
export class RecentMap<K, V> extends Generations<Map<K, V>> {
  constructor(size: number) {
    super(size, () => new Map());
  }

  /** A key that is in both generations counts twice. */
  get size(): number {
    return this.young.size + this.old.size;
  }

  get empty(): boolean {
    return this.size === 0;
  }

  /** Oldest first. A key that is in both generations comes twice. */
  entries(): [K, V][] {
    return [...this.old, ...this.young];
  }

  /** Removes all entries, and returns them. */
  drain(): [K, V][] {
    const entries = this.entries();
    this.age();
    this.age();
    return entries;
  }

  get(key: K): V | undefined {
    return this.young.get(key) ?? this.old.get(key);
  }

  delete(key: K): void {
    if (this.young.delete(key)) this.youngSize--;
    this.old.delete(key);
  }

  set(key: K, value: V): void {
    (this.young.has(key) ? this.young : this.admit(1)).set(key, value);
  }
}
