import { CLIENT_LIMITS } from '../limits.js';

type Generation = Map<string, Map<unknown, number>>;

/**
 * The highest event number seen, by scope and key, to drop what a publisher has sent twice. When the
 * young generation is full it becomes the old one, so marks that are in use stay and the rest go.
 */
export class HighWaterMarks {
  private young: Generation = new Map();
  private old: Generation = new Map();
  private size = 0;

  constructor(private readonly capacity = CLIENT_LIMITS.marks) {}

  /** Raises a mark, and returns what it was. Numbers start at 1, so 0 means none. */
  raise(scope: string, key: unknown, number: number): number {
    let table = this.young.get(scope);
    const young = table?.get(key);
    if (young !== undefined) {
      if (number > young) table?.set(key, number);
      return young;
    }
    const mark = this.old.get(scope)?.get(key) ?? 0;
    if (this.size >= this.capacity) {
      this.old = this.young;
      this.young = new Map();
      this.size = 0;
      table = undefined;
    }
    if (!table) {
      table = new Map();
      this.young.set(scope, table);
    }
    table.set(key, Math.max(mark, number));
    this.size++;
    return mark;
  }

  copy(): HighWaterMarks {
    const copyOf = (tables: Generation): Generation =>
      new Map(Array.from(tables, ([scope, table]) => [scope, new Map(table)]));
    const copy = new HighWaterMarks(this.capacity);
    copy.young = copyOf(this.young);
    // The old generation is only read.
    copy.old = this.old;
    copy.size = this.size;
    return copy;
  }
}
