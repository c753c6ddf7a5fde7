/** A map that keeps at least the `size` entries used last, and at most twice as many. */
export class RecentMap<K, V> {
  private young = new Map<K, V>();
  private old = new Map<K, V>();

  constructor(private readonly size: number) {}

  get(key: K): V | undefined {
    return this.young.get(key) ?? this.old.get(key);
  }

  delete(key: K): void {
    this.young.delete(key);
    this.old.delete(key);
  }

  set(key: K, value: V): void {
    if (this.young.size >= this.size && !this.young.has(key)) this.age();
    this.young.set(key, value);
  }

  /** Forgets what has not been set since the last time. */
  age(): void {
    this.old = this.young;
    this.young = new Map();
  }
}
