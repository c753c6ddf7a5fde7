import { closest, distance } from 'fastest-levenshtein';

/** A sentence, with a space before it, that names the known word which this one may be a slip for. Or nothing. */
export function didYouMean(word: string, known: readonly string[]): string {
  const nearest = closest(word, known);
  return nearest !== undefined && distance(word, nearest) <= 2 ? ` Did you mean "${nearest}"?` : '';
}
