/** What a cursor group remembers in order to drop events that a publisher has sent twice. */

import { Generations } from '../../core/recent-map.js';
import { CLIENT_LIMITS } from '../limits.js';

/** The highest event number seen, by scope and key. Marks that are in use stay, and the rest age out. */
export class HighWaterMarks extends Generations<Map<string, Map<unknown, number>>> {
  constructor(capacity = CLIENT_LIMITS.highWaterMarks) {
    super(capacity, () => new Map());
  }

  /** Raises a mark, and returns what it was. Numbers start at 1, so 0 means none. */
  raise(scope: string, key: unknown, number: number): number {
    const table = this.young.get(scope);
    const young = table?.get(key);
    if (young !== undefined) {
      if (number > young) table?.set(key, number);
      return young;
    }
    const mark = this.old.get(scope)?.get(key) ?? 0;
    const tables = this.admit(1);
    if (!tables.has(scope)) tables.set(scope, new Map());
    tables.get(scope)?.set(key, Math.max(mark, number));
    return mark;
  }

  copy(): HighWaterMarks {
    const copy = new HighWaterMarks(this.capacity);
    for (const [scope, table] of this.young) copy.young.set(scope, new Map(table));
    // The old generation is only read.
    copy.old = this.old;
    copy.youngSize = this.youngSize;
    return copy;
  }
}

/**
 * The ids of the latest keyed events, to tell a duplicate from an event that a later one has overtaken. That
 * can happen when both sides of a split own its key. `add` is on the hot path, and `unseen` is rare.
 */
export class RecentNumbers extends Generations<{ publisher: string; numbers: readonly number[] }[]> {
  constructor() {
    super(CLIENT_LIMITS.keyedIds, () => []);
  }

  add(publisher: string, numbers: readonly number[]): void {
    this.admit(numbers.length).push({ publisher, numbers });
  }

  /** Those of a message's rising numbers that have not been added. */
  unseen(publisher: string, numbers: readonly number[]): Set<number> {
    const unseen = new Set(numbers);
    const [first, last] = [numbers[0], numbers[numbers.length - 1]];
    for (const generation of [this.old, this.young]) {
      for (const seen of generation) {
        if (seen.publisher !== publisher || seen.numbers[0] > last) continue;
        if (seen.numbers[seen.numbers.length - 1] >= first)
          for (const number of seen.numbers) unseen.delete(number);
      }
    }
    return unseen;
  }
}
