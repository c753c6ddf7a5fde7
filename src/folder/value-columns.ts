/** Turns values into the form in which they pass between threads, and back. */

import type { JournalValue } from '../log/journal.js';
import type { ValueColumns } from './types.js';

export function nameOf({ stream, key }: JournalValue): string {
  return JSON.stringify([stream, key]);
}

/** The bytes get a buffer of their own, since cloning a view copies all of the buffer behind it. */
export function toColumns(names: string[], values: readonly { bytes: Uint8Array }[]): ValueColumns {
  const bytes = new Uint8Array(values.reduce((sum, value) => sum + value.bytes.length, 0));
  let end = 0;
  const ends = values.map((value) => {
    bytes.set(value.bytes, end);
    end += value.bytes.length;
    return end;
  });
  return { names, ends, bytes };
}

export function bytesAt({ ends, bytes }: ValueColumns, index: number): Uint8Array {
  return bytes.subarray(index === 0 ? 0 : ends[index - 1], ends[index]);
}

export function fromColumns(columns: ValueColumns): JournalValue[] {
  return columns.names.map((name, i) => {
    const [stream, key] = JSON.parse(name) as [string, string];
    return { stream, key, bytes: bytesAt(columns, i) };
  });
}
