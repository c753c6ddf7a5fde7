import { DEFAULT_LIMITS } from '../protocol/limits.js';

/** What keeps the memory of `rangecast pub` constant. Lengths are in characters. */
export const INPUT_LIMITS = {
  /** One row of a table. It bounds what a quote that is never closed can swallow. */
  rowLength: 4 * 1024 * 1024,
  /** One JSON value. No frame could carry a longer event. */
  valueLength: DEFAULT_LIMITS.frameBytes,
  /** How far a file is read ahead to choose the types of its columns. */
  surveyRows: 250_000,
} as const;
