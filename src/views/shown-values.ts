import { KeyTable } from '../core/key-table.js';
import { bytesOfText, type MemoryBudget } from '../core/memory-budget.js';
import { HELD_BY_CLIENT, type ShownValue, type VersionedValue, type View } from './view.js';

/** In bytes: a key in one view, and a value beside its key and text, however many views have it. */
export const MEMBER_BYTES = 52;
export const SHOWN_BYTES = 360;

/**
 * The values that the views of one index have, by key. Views that have the same value of a key share one entry, so
 * an event replaces it for all at once. A key has several only while some views are ahead of others.
 */
export class ShownValues {
  private readonly byKey: KeyTable<ShownValue>;

  constructor(
    private readonly memory: MemoryBudget,
    seed: number,
  ) {
    this.byKey = new KeyTable(seed);
  }

  /** Readies the entries of some keys for their events. Returns the hashes for `get`. */
  prefetch(keys: readonly string[], first: number, end: number): number[] {
    return this.byKey.prefetch(keys, first, end, touchShown);
  }

  /** The first of the key's entries. */
  get(key: string, hash?: number): ShownValue | undefined {
    return this.byKey.get(key, hash);
  }

  /** The view must be in no entry of this key. */
  add(view: View, key: string, value: VersionedValue): void {
    const first = this.byKey.get(key);
    let shown = first;
    while (shown !== undefined && !standsFor(shown.value, value)) shown = shown.next;
    if (shown === undefined) {
      shown = { key: first?.key ?? key, value, views: [view], next: first };
      this.byKey.set(shown);
      this.memory.add('views', sizeOf(shown));
    } else shown.views.push(view);
    view.members.set(shown.key, shown);
    this.memory.add('views', MEMBER_BYTES);
  }

  /** Takes a view out of an entry, and leaves its `members` alone. */
  remove(view: View, shown: ShownValue): void {
    const { views } = shown;
    views[views.lastIndexOf(view)] = views[views.length - 1];
    this.keep(shown, views.length - 1);
  }

  /** Only the entry's first `count` views still have it. */
  keep(shown: ShownValue, count: number): void {
    const { views, key, next } = shown;
    if (count === views.length) return;
    this.memory.add('views', (count - views.length) * MEMBER_BYTES);
    views.length = count;
    if (count > 0) return;
    this.memory.add('views', -sizeOf(shown));
    let before = this.byKey.get(key) as ShownValue;
    if (before !== shown) {
      while (before.next !== shown) before = before.next as ShownValue;
      before.next = next;
    } else if (next === undefined) this.byKey.delete(key);
    else this.byKey.set(next);
  }

  /** Gives an entry's views a new value. They join `alike`, an entry that has it already. Returns where they are. */
  replace(shown: ShownValue, value: VersionedValue, alike: ShownValue | undefined): ShownValue {
    if (alike === undefined) {
      this.memory.add('views', bytesOfText(value.text) - bytesOfText(shown.value.text));
      shown.value = value;
      return shown;
    }
    for (const view of shown.views) {
      alike.views.push(view);
      view.members.set(alike.key, alike);
    }
    this.memory.add('views', shown.views.length * MEMBER_BYTES);
    this.keep(shown, 0);
    return alike;
  }
}

/** A value from an event can stand for the same one from a snapshot, which only lacks its write's id. */
function standsFor(held: VersionedValue, value: VersionedValue): boolean {
  if (held === value) return true;
  if (value.text === HELD_BY_CLIENT) return false;
  return value.publisher === undefined && held.version === value.version && held.text === value.text;
}

function touchShown(entries: readonly ShownValue[]): number {
  let sum = 0;
  for (const shown of entries) sum += shown.next === undefined ? 0 : 1;
  for (const { key, value, views } of entries) sum += key.length + (value.number ?? 0) + views.length;
  for (const { value, views } of entries) sum += value.version + value.text.length + views[0].serial;
  return sum;
}

function sizeOf({ key, value }: ShownValue): number {
  return SHOWN_BYTES + 2 * key.length + bytesOfText(value.text);
}
