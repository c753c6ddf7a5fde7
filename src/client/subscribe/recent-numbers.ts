import { CLIENT_LIMITS } from '../limits.js';

interface Seen {
  readonly publisher: string;
  readonly numbers: readonly number[];
}

/**
 * The ids of the latest keyed events, to tell a repeat from an event that a later one has overtaken. That can
 * happen when both sides of a split own its key. Noting is on the hot path, and asking is rare.
 */
export class RecentNumbers {
  private young: Seen[] = [];
  private old: Seen[] = [];
  private size = 0;

  note(publisher: string, numbers: readonly number[]): void {
    if (this.size >= CLIENT_LIMITS.keyedIds) {
      this.old = this.young;
      this.young = [];
      this.size = 0;
    }
    this.young.push({ publisher, numbers });
    this.size += numbers.length;
  }

  /** Those of a message's rising numbers that have not been noted. */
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
