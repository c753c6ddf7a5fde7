/** Finds columns of whole numbers that hold another column's ids. Where those are text, a filter needs both to be. */

/** A column, by the distinct whole numbers that it was seen to hold. */
export interface WholeNumbers {
  readonly name: string;
  /** Text where a number would be spelt another way. */
  readonly wholes: ReadonlySet<number | string>;
}

/** Names of columns that point at a row, as `parent`, `depotId` and `towed by` do. */
const POINTING = /(?:^| )(?:id|ref|key|code|parent|next|prev|previous|from|to|by)$|^parent /;
/** Ids that take up more of the numbers up to a column's largest would hold any count or measure by chance. */
const SPARSE = 0.1;

/** `perhaps` where the numbers are all among the ids, but chance could explain that. */
export function refersTo(column: WholeNumbers, ids: WholeNumbers): 'yes' | 'perhaps' | 'no' {
  let shared = 0;
  let largest = 0;
  for (const value of column.wholes) {
    if (ids.wholes.has(value)) shared++;
    largest = Math.max(largest, Number(value));
  }
  if (2 * shared <= column.wholes.size) return 'no';
  const name = wordsOf(column.name);
  if (POINTING.test(name) || ` ${name} `.includes(` ${wordsOf(ids.name)} `)) return 'yes';
  if (shared < column.wholes.size) return 'no';
  let below = 0;
  for (const id of ids.wholes) if (Number(id) <= largest) below++;
  return below <= SPARSE * largest ? 'yes' : 'perhaps';
}

function wordsOf(name: string): string {
  return name.replace(/(?<=\p{Ll})(?=\p{Lu})|[^\p{L}\d]+/gu, ' ').toLowerCase();
}
