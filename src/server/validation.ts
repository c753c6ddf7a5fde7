/** Checks of settings and claims, with messages that name the cause and never repeat a value. */

import { distance } from 'fastest-levenshtein';
import { z } from 'zod';

/** Settings that are wrong in themselves, whatever the state of the machine. */
export class SettingsError extends Error {
  override readonly name = 'SettingsError';
}

/** The known name that this one may be a misspelling of. */
export function nearName(name: string, known: readonly string[]): string | undefined {
  const away = (other: string): number => distance(name.toLowerCase(), other.toLowerCase());
  const nearest = known.reduce((best, other) => (away(other) < away(best) ? other : best));
  return away(nearest) <= Math.min(4, Math.max(2, name.length / 3)) ? nearest : undefined;
}

/** A sentence that offers the nearest known name, or all of them if none is near. */
export function suggest(name: string, known: readonly string[]): string {
  const near = nearName(name, known);
  return near === undefined ? `The known names are ${known.join(', ')}.` : `Did you mean "${near}"?`;
}

/** An object that refuses names that it does not know. */
export function closedObject<Shape extends z.ZodRawShape>(shape: Shape): z.ZodObject<Shape, z.core.$strict> {
  return z.strictObject(shape, {
    error(issue) {
      if (issue.code !== 'unrecognized_keys') return 'must be an object.';
      const name = issue.keys[0].slice(0, 80);
      return `has no ${JSON.stringify(name)}. ${suggest(name, Object.keys(shape))}`;
    },
  });
}

/** @throws SettingsError for the first fault. `whole` is what a message calls the input itself. */
export function validate<Schema extends z.ZodType>(
  schema: Schema,
  input: unknown,
  whole: string,
): z.output<Schema> {
  const result = schema.safeParse(input, {
    error: (issue) => (issue.code === 'invalid_type' ? `must be of type ${issue.expected}.` : undefined),
  });
  if (result.success) return result.data;
  const [{ path, message }] = result.error.issues;
  throw new SettingsError(`${path.length === 0 ? whole : `"${path.join('.')}"`} ${message}`);
}
