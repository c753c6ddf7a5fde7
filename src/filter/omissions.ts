/** Finds conditions that are dropped from a filter, such as `undefined`. Each makes it match more. */

import { isRecord } from '../protocol/values.js';
import { show } from './refusal.js';

/** The key, in the object form, of a list of filters that must all hold. */
export const AND = '$and';

/** Different warnings that one process prints. */
const MAX_WARNINGS = 1000;
const printed = new Set<string>();

/** A phrase for each condition that JSON and the parser leave out. The filter must have no cycle. */
export function omissionsOf(filter: unknown): string[] {
  if (Array.isArray(filter)) {
    return filter.flatMap((item) =>
      typeof item === 'string' && item.trim() === '' ? 'a filter in a list is empty text' : omissionsOf(item),
    );
  }
  if (!isRecord(filter)) return [];
  const found = unsetIn(filter, '');
  for (const [name, condition] of Object.entries(filter)) {
    if (name === AND) found.push(...omissionsOf(condition));
    else if (name !== '$within' && isRecord(condition))
      found.push(...unsetIn(condition, ` of ${show(name)}`));
  }
  return found;
}

/** Programs pass `undefined` on purpose too, for an optional condition, so this is no error. */
export function warnOfOmissions(filter: unknown): void {
  for (const omission of omissionsOf(filter)) {
    if (printed.has(omission) || printed.size >= MAX_WARNINGS) continue;
    printed.add(omission);
    console.warn('rangecast:', `${omission}, so the filter does not test it`);
  }
}

/** Members that are `undefined`, and those that are inherited, as the getters of a class are. */
function unsetIn(object: Record<string, unknown>, owner: string): string[] {
  const found: string[] = [];
  for (const name of Object.keys(object))
    if (object[name] === undefined) found.push(`${show(name)}${owner} is undefined`);
  const parent = Object.getPrototypeOf(object);
  if (parent === null || parent === Object.prototype) return found;
  for (const [name, { enumerable, get }] of Object.entries(Object.getOwnPropertyDescriptors(parent))) {
    if ((enumerable || get) && name !== '__proto__' && !Object.hasOwn(object, name))
      found.push(`${show(name)}${owner} is inherited`);
  }
  return found;
}
