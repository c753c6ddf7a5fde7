/** Which writes a key has had, so that none is applied twice. This is the one rule for what a keyed repeat is. */

/** Publishers remembered for each key, beside the last. */
const EARLIER_WRITERS = 8;

/** A publisher's name, then the number of its last write, for each of several. The latest is first. */
export type Writers = (string | number)[];

export interface WriterState {
  /** The id of the last write. */
  publisher: string;
  number: number;
  /** That publisher's writes from this number up to the last were all applied. One before it may have been refused. */
  appliedFrom: number;
  /**
   * The same for other publishers, whose repeats must not undo what came after them. The last write's own publisher
   * is among them if the other side of a split has applied a later write of it. They change in place.
   */
  earlier: Writers | undefined;
  earlierFrom: number[] | undefined;
}

/** Whether a write is new, has been applied, or was `overtaken` by a later one and may never have been. */
export function classify(
  state: WriterState,
  publisher: string,
  number: number,
): 'new' | 'repeat' | 'overtaken' {
  if (number > lastOf(state, publisher)) return 'new';
  return number >= appliedFromOf(state, publisher) ? 'repeat' : 'overtaken';
}

/** Notes the id of a new write. */
export function record(state: WriterState, publisher: string, number: number, appliedFrom: number): void {
  const known = appliedFromOf(state, publisher);
  if (publisher !== state.publisher && state.publisher !== '') demote(state, publisher);
  state.publisher = publisher;
  state.number = number;
  // It never falls: a second connection cannot know that one of its writes has been overtaken by the first's.
  state.appliedFrom = Math.max(known, appliedFrom);
}

/** Notes the writes of a state that has lost to this one, so that they are not applied again. */
export function absorb(state: WriterState, loser: WriterState): void {
  const { earlier = [], earlierFrom } = loser;
  note(state, loser.publisher, loser.number, loser.appliedFrom);
  for (let at = 0; at < earlier.length; at += 2)
    note(state, earlier[at] as string, earlier[at + 1] as number, earlierFrom?.[at / 2] ?? 0);
}

/** 1 if a state has seen a later write of that publisher, 0 if it has seen that very one, and else -1. */
export function progress(state: WriterState, publisher: string, number: number): number {
  return Math.sign(lastOf(state, publisher) - number);
}

function note(state: WriterState, publisher: string, number: number, appliedFrom: number): void {
  if (publisher === '' || number <= lastOf(state, publisher)) return;
  const [earlier, earlierFrom] = listsOf(state);
  const at = earlier.includes(publisher) ? earlier.indexOf(publisher) : earlier.length;
  if (at === 2 * EARLIER_WRITERS) return;
  earlier[at] = publisher;
  earlier[at + 1] = number;
  earlierFrom[at / 2] = appliedFrom;
}

/** Puts the last write first among the earlier ones, in place of its own entry, that of `next`, or the oldest. */
function demote(state: WriterState, next: string): void {
  const { publisher } = state;
  const [number, appliedFrom] = [lastOf(state, publisher), appliedFromOf(state, publisher)];
  const [earlier, earlierFrom] = listsOf(state);
  let at = earlier.indexOf(publisher);
  if (at < 0) at = earlier.indexOf(next);
  if (at < 0) at = Math.min(earlier.length, 2 * EARLIER_WRITERS - 2);
  if (at === earlier.length) {
    earlier.push(publisher, number);
    earlierFrom.push(appliedFrom);
  }
  for (; at > 0; at -= 2) {
    earlier[at] = earlier[at - 2];
    earlier[at + 1] = earlier[at - 1];
    earlierFrom[at / 2] = earlierFrom[at / 2 - 1];
  }
  earlier[0] = publisher;
  earlier[1] = number;
  earlierFrom[0] = appliedFrom;
}

function listsOf(state: WriterState): [Writers, number[]] {
  state.earlier ??= [];
  state.earlierFrom ??= new Array<number>(state.earlier.length / 2).fill(0);
  return [state.earlier, state.earlierFrom];
}

/** The highest number of a publisher that the key has had, or -1. */
function lastOf({ publisher, number, earlier }: WriterState, name: string): number {
  const at = earlier?.indexOf(name) ?? -1;
  return Math.max(name === publisher ? number : -1, at < 0 ? -1 : (earlier?.[at + 1] as number));
}

function appliedFromOf({ publisher, appliedFrom, earlier, earlierFrom }: WriterState, name: string): number {
  const at = earlier?.indexOf(name) ?? -1;
  return Math.max(name === publisher ? appliedFrom : 0, at < 0 ? 0 : (earlierFrom?.[at / 2] ?? 0));
}
