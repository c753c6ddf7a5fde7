/** JSON lines, arrays, GeoJSON and runs of pretty-printed objects to events. */

import { isRecord } from '../protocol/values.js';
import { isLocalDate, looksOrdered } from './cells.js';
import { JsonSplitter } from './json-splitter.js';
import { excerpt, type InputEvent, type Note, type ReadOptions, type ReadResult } from './reading.js';

/** Whole numbers in quotes are left alone: they are usually ids. */
const QUOTED_FRACTION = /^-?\d+\.\d+$/;

export async function* readJson(
  text: AsyncIterable<string>,
  options: ReadOptions,
  note: Note,
): AsyncGenerator<ReadResult[]> {
  const splitter = new JsonSplitter(options, note);
  let count = 0;
  let first: InputEvent | undefined;
  for await (const chunk of text) {
    const entries = splitter.push(chunk);
    count += entries.length;
    if (!first) {
      first = entries.find((entry) => 'event' in entry);
      if (first) noteQuotedValue(first, note);
    }
    yield entries;
    splitter.checkRecoverable();
  }
  yield splitter.end();
  splitter.checkRecoverable();
  if (first && count === 1 && options.each === undefined) noteWrapper(first, note);
}

function noteQuotedValue({ event, line }: InputEvent, note: Note): void {
  for (const [name, value] of Object.entries(event)) {
    if (
      typeof value === 'string' &&
      (QUOTED_FRACTION.test(value) || isLocalDate(value) || looksOrdered(value))
    ) {
      const remark = 'stays text; range filters match only numbers and ISO 8601 times';
      note(`line ${line}: ${excerpt(value)} in attribute ${excerpt(name)} ${remark}`);
    }
  }
}

function noteWrapper({ event }: InputEvent, note: Note): void {
  const list = Object.entries(event).find(([, value]) => Array.isArray(value) && isRecord(value[1]));
  if (list)
    note(`the input is one event; --each ${excerpt(list[0])} reads the objects in that array instead`);
}
