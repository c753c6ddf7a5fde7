/** How many of the rising `keys` are at most `key`. */
export function countAtMost(keys: readonly number[], key: number): number {
  let from = 0;
  for (let to = keys.length; from < to; ) {
    const middle = (from + to) >>> 1;
    if (keys[middle] <= key) from = middle + 1;
    else to = middle;
  }
  return from;
}
