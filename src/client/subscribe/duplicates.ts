/** What a group of subscriptions remembers in order to drop events that a publisher has sent twice. */

import { Generations } from '../../core/recent-map.js';
import type { EventsMessage } from '../../protocol/messages.js';
import { CLIENT_LIMITS } from '../limits.js';
import { numberOf } from './delivery.js';

/** Below every event number, of which 0 is one. */
export const NO_MARK = -1;

/** The highest event number seen, by scope and key. Marks that are in use stay, and the rest age out. */
export class HighWaterMarks extends Generations<Map<string, Map<unknown, number>>> {
  constructor(capacity = CLIENT_LIMITS.highWaterMarks) {
    super(capacity, () => new Map());
  }

  /** Raises a mark, and returns what it was. */
  raise(scope: string, key: unknown, number: number): number {
    const table = this.young.get(scope);
    const young = table?.get(key);
    if (young !== undefined) {
      if (number > young) table?.set(key, number);
      return young;
    }
    const mark = this.old.get(scope)?.get(key) ?? NO_MARK;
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
 * The latest event ids, to tell a repeat from an event that a later one has overtaken. For each publisher it
 * holds the first and last number of each range, in order of arrival. `add` is on the hot path, and `unseen` is rare.
 */
export class SeenIds extends Generations<Map<string, number[]>> {
  constructor(capacity = CLIENT_LIMITS.idRanges) {
    super(capacity, () => new Map());
  }

  add(publisher: string, message: EventsMessage): void {
    const { numbers, events } = message;
    // Unkeyed events come from one batch of consecutive numbers. The rest of those, and the numbers that their
    // broker took before, did not match. They count as seen, since a later filter may match their repeats.
    if (numbers === undefined) {
      this.addRange(publisher, message.takenFrom ?? message.first ?? 0, numberOf(message, events.length - 1));
      return;
    }
    for (let start = 0, end = 1; end <= numbers.length; end++) {
      if (end < numbers.length && numbers[end] === numbers[end - 1] + 1) continue;
      this.addRange(publisher, numbers[start], numbers[end - 1]);
      start = end;
    }
  }

  /** Those of one message's rising numbers that are in no range. */
  unseen(publisher: string, numbers: readonly number[]): Set<number> {
    const unseen = new Set(numbers);
    const [lowest, highest] = [numbers[0], numbers[numbers.length - 1]];
    for (const generation of [this.young, this.old]) {
      const bounds = generation.get(publisher) ?? [];
      // Newest first, since what is sent again is recent.
      for (let i = bounds.length - 2; i >= 0 && unseen.size > 0; i -= 2) {
        const last = Math.min(bounds[i + 1], highest);
        for (let number = Math.max(bounds[i], lowest); number <= last; number++) unseen.delete(number);
      }
    }
    return unseen;
  }

  copy(): SeenIds {
    const copy = new SeenIds(this.capacity);
    for (const [publisher, bounds] of this.young) copy.young.set(publisher, [...bounds]);
    // The old generation is only read.
    copy.old = this.old;
    copy.youngSize = this.youngSize;
    return copy;
  }

  private addRange(publisher: string, first: number, last: number): void {
    const bounds = this.young.get(publisher);
    const end = (bounds?.length ?? 0) - 1;
    if (bounds !== undefined && first <= bounds[end] + 1 && last >= bounds[end - 1] - 1) {
      bounds[end - 1] = Math.min(bounds[end - 1], first);
      bounds[end] = Math.max(bounds[end], last);
      return;
    }
    const before = this.young;
    const young = this.admit(1);
    if (bounds !== undefined && young === before) bounds.push(first, last);
    else young.set(publisher, [first, last]);
  }
}
