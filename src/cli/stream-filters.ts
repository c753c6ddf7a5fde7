/** Turns `--stream-filter` into a token's entries. */

import type { FilterInput } from '../filter/parse.js';
import { covers, type StreamGrant } from '../server/token.js';
import { SettingsError } from '../server/validation.js';

export interface StreamFilter {
  /** A name, or a prefix followed by `*`. */
  stream: string;
  filter: string;
}

/** Reads each `STREAM=FILTER`. One that would confine nothing is refused, since its stream is probably misspelt. */
export function parseStreamFilters(texts: readonly string[], granted: readonly string[]): StreamFilter[] {
  return texts.map((text) => {
    const at = text.indexOf('=');
    if (at < 1)
      throw new SettingsError(`${JSON.stringify(text)} does not fit --stream-filter STREAM=FILTER.`);
    const stream = text.slice(0, at);
    if (!granted.some((each) => covers(each, stream) || covers(stream, each)))
      throw new SettingsError(
        `--stream-filter names ${JSON.stringify(stream)}, which no --publish or --subscribe grants.`,
      );
    return { stream, filter: text.slice(at + 1) };
  });
}

/**
 * A broker takes the first entry that fits a stream, and that entry's filter replaces the token's. So the narrowest
 * entries come first, and each holds every filter that applies to it.
 */
export function entriesFor(
  granted: readonly string[],
  own: readonly StreamFilter[],
  general: readonly string[],
): StreamGrant[] {
  const narrower = own
    .map(({ stream }) => stream)
    .filter((stream) => granted.some((each) => covers(each, stream)));
  const streams = [...new Set([...granted, ...narrower])];
  const breadth = (stream: string): number => streams.filter((other) => covers(stream, other)).length;
  return [...streams]
    .sort((a, b) => breadth(a) - breadth(b))
    .map((stream) => {
      const filters = own.filter((each) => covers(each.stream, stream)).map(({ filter }) => filter);
      return filters.length === 0 ? stream : { stream, filter: conjunctionOf([...general, ...filters]) };
    });
}

export function conjunctionOf(filters: readonly string[]): FilterInput {
  return filters.length > 1 ? { $and: filters } : filters[0];
}
