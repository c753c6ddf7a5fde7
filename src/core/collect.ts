/** Sorting work into lists, and collecting the outcomes. */

export function listFor<K, V>(lists: Map<K, V[]>, key: K): V[] {
  let list = lists.get(key);
  if (list === undefined) {
    list = [];
    lists.set(key, list);
  }
  return list;
}

/** Returns a callback for `count` outcomes. Then `done` gets the first that is not `success`, or that. */
export function allOf<T>(count: number, success: T, done: (outcome: T) => void): (outcome: T) => void {
  let open = count;
  let result = success;
  if (open === 0) done(result);
  return (outcome) => {
    if (result === success) result = outcome;
    if (--open === 0) done(result);
  };
}

/** Whether two lists hold the very same items in the same order. */
export function isSameList<T>(a: readonly T[], b: readonly T[]): boolean {
  return a.length === b.length && a.every((item, i) => item === b[i]);
}
