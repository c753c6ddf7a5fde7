/**
 * Lists that are too long for an entry for each value. A box gets one entry for its list's code instead, and an event
 * is looked up under the code of each list that holds its value. Each box has a second entry under `ANY_LIST`, whose
 * list is tested afterwards. That way is taken while it costs less, as where the other dimensions leave few boxes.
 */

import type { Scalar } from '../filter/box.js';
import { ValueMap } from './value-map.js';

export const ANY_LIST = 0;

/** Up to this many lists are tested one by one, which spares a query or a snapshot the work of entering its own. */
const FEW_LISTS = 4;
/** A test of a list costs about as much as this many look-ups under a code. */
const TEST_COST = 2;
/** For each test that a look-up under `ANY_LIST` takes, this many others pass before it is tried again. */
const TRIAL_INTERVAL = 32;
/** Tests are averaged over about this many such look-ups. */
const TRIALS = 128;
const ANY = [ANY_LIST];
const NO_CODES: readonly number[] = [];

/** Equal lists are one array. */
type List = readonly Scalar[];

/** A list that `holders` knows, and how many `ListCodes` need it to. */
interface EnteredList {
  readonly values: List;
  users: number;
}

/** One for all indexes, because the memory budget counts a list once however many streams use it. */
const holders = new ValueMap<EnteredList | EnteredList[]>();
const entered = new Map<List, EnteredList>();
/** An index may be dropped with filters still in it. */
const dropped = new FinalizationRegistry<Map<EnteredList, number>>((codes) => {
  for (const list of codes.keys()) leave(list);
});

/** Numbers the lists that one index has for one attribute. */
export class ListCodes {
  /** Of these lists, lately. Whoever tests one counts it. */
  tests = 0;
  /** The look-ups under `ANY_LIST` that led to them. */
  private trials = 0;
  private sinceTrial = 0;
  private values: readonly (Scalar | undefined)[] = [];
  /** By row, unless they are unlikely to be wanted: the lists that hold the value. */
  private held: (EnteredList | EnteredList[] | undefined)[] | undefined;
  private readonly lists = new Map<List, { readonly code: number; uses: number }>();
  private readonly free: number[] = [];
  /** Of all the lists, once there have been more than a few. */
  private codes: Map<EnteredList, number> | undefined;

  acquire(values: List): number {
    let known = this.lists.get(values);
    if (known === undefined) {
      known = { code: this.free.pop() ?? this.lists.size + 1, uses: 0 };
      this.lists.set(values, known);
      if (this.codes !== undefined) this.codes.set(enter(values), known.code);
      else if (this.lists.size > FEW_LISTS) {
        this.codes = new Map([...this.lists].map(([each, { code }]) => [enter(each), code]));
        this.tests = 0;
        dropped.register(this, this.codes);
      }
    }
    known.uses++;
    return known.code;
  }

  release(values: List): number {
    const known = this.lists.get(values) as { code: number; uses: number };
    if (--known.uses === 0) {
      this.lists.delete(values);
      this.free.push(known.code);
      const list = entered.get(values);
      if (list !== undefined && this.codes?.delete(list)) leave(list);
    }
    return known.code;
  }

  /** Takes a block's values. Looking them all up in one loop lets the cache misses overlap. */
  load(values: readonly (Scalar | undefined)[]): void {
    this.values = values;
    const wanted = this.codes !== undefined && this.tests >= this.trials;
    this.held = wanted
      ? values.map((value) => (value === undefined ? value : holders.get(value)))
      : undefined;
  }

  /** The codes to look a row of the block up under. */
  codesAt(row: number): readonly number[] {
    const { codes } = this;
    const value = this.values[row];
    if (value === undefined) return NO_CODES;
    if (codes === undefined) return ANY;
    const tests = this.tests / (this.trials || 1);
    if (tests < 1 || ++this.sinceTrial > TRIAL_INTERVAL * tests) return this.trial();
    const held = this.held ? this.held[row] : holders.get(value);
    if (held === undefined) return NO_CODES;
    const lists = Array.isArray(held) ? held : [held];
    if (lists.length > TEST_COST * tests) return this.trial();
    const found: number[] = [];
    for (const list of lists) {
      const code = codes.get(list);
      if (code !== undefined) found.push(code);
    }
    return found;
  }

  private trial(): readonly number[] {
    this.sinceTrial = 0;
    if (++this.trials === 2 * TRIALS) {
      this.trials /= 2;
      this.tests /= 2;
    }
    return ANY;
  }
}

function enter(values: List): EnteredList {
  const list = entered.get(values) ?? { values, users: 0 };
  if (list.users++ > 0) return list;
  entered.set(values, list);
  for (const value of values) {
    const held = holders.get(value);
    if (held === undefined) holders.set(value, list);
    else if (!Array.isArray(held)) holders.set(value, [held, list]);
    // Pushing to a short array would leave room for 16 more.
    else if (held.length < 16) holders.set(value, held.concat(list));
    else held.push(list);
  }
  return list;
}

function leave(list: EnteredList): void {
  if (--list.users > 0) return;
  entered.delete(list.values);
  for (const value of list.values) {
    const held = holders.get(value);
    if (!Array.isArray(held)) {
      holders.delete(value);
      continue;
    }
    held[held.indexOf(list)] = held[held.length - 1];
    held.pop();
    if (held.length === 1) holders.set(value, held[0]);
  }
}
