/** The options, limits, results and errors that all readers share. `docs/files.md` is the reference. */

import { DEFAULT_LIMITS } from '../protocol/limits.js';
import type { EventData } from '../protocol/messages.js';

/** What keeps the memory of `rangecast pub` constant. Lengths are in characters. */
export const INPUT_LIMITS = {
  /** One row of a table, or one point of GPX. It bounds what a quote that is never closed can swallow. */
  rowLength: 4 * 1024 * 1024,
  /** One JSON value. No frame could carry a longer event. */
  valueLength: DEFAULT_LIMITS.frameBytes,
  /** How far a file is read ahead to choose the types of its columns. */
  surveyRows: 250_000,
  /** The distinct whole numbers kept meanwhile, shared among the columns, to see which refer to others. */
  surveyNumbers: 1_000_000,
} as const;

/** The flags of `rangecast pub` that say how to read. Error messages name the one that helps. */
export interface ReadOptions {
  format?: 'json' | 'csv' | 'tsv' | 'gpx';
  encoding?: string;
  /** The attribute of a top-level JSON object whose array holds the events, or the element of GPX points. */
  each?: string;
  /** The attribute whose values are keys, which must stay as they are written. */
  key?: string;
  delimiter?: string;
  decimal?: DecimalMark;
  dates?: DateOrder;
  headerLine?: number;
  /** Names for a table that has no header. */
  columns?: string[];
  text?: string[];
  number?: string[];
  skipBadRows?: boolean;
}

export type DecimalMark = 'point' | 'comma';
export type DateOrder = 'dmy' | 'mdy' | 'ymd';

/** Tells the user of a choice that was made for them. */
export type Note = (message: string) => void;

export interface InputEvent {
  /** The line on which the event starts, from 1. */
  line: number;
  event: EventData;
}

/** Input that cannot be read. Thrown, it ends the reading; as a `ReadResult`, it spoils one row only. */
export class InputError extends Error {
  override readonly name = 'InputError';

  constructor(
    readonly line: number,
    reason: string,
  ) {
    super(`line ${line}: ${reason}`);
  }
}

export type ReadResult = InputEvent | InputError;

/** A piece of the input for a message: short, and with its control characters escaped. */
export function excerpt(text: string): string {
  return JSON.stringify(text.length > 40 ? `${text.slice(0, 40)}…` : text);
}

export function countNewlines(text: string): number {
  let count = 0;
  for (let at = text.indexOf('\n'); at >= 0; at = text.indexOf('\n', at + 1)) count++;
  return count;
}
