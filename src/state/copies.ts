import type { JournalValue } from '../routing/journal.js';
import { internalCbor } from '../routing/run.js';
import type { Item, Value } from './store.js';

/** Values are stored in the journal, so a change of layout needs a new number and a reader for the old. */
const VALUE_FORMAT = 1;

/** An item on a link or in the journal. */
export type Copy = [
  stream: string,
  key: string,
  text: string | undefined,
  version: number,
  expires: number,
  publisher: string,
  number: number,
  source: string,
  seq: number,
];

export interface CopyRequest {
  t: 'copy';
  copies: Copy[];
  /** From the owner to a replica. Other copies are on their way to an owner. */
  leased: boolean;
}

export function copyOf({ table, key, text, version, expires, publisher, number, source, seq }: Item): Copy {
  return [table.stream, key, text, version, expires, publisher, number, source, seq];
}

export function valueIn([stream, key, text, version, expires, publisher, number, source, seq]: Copy): Value {
  const valid =
    typeof stream === 'string' &&
    typeof key === 'string' &&
    (text === undefined || typeof text === 'string') &&
    typeof publisher === 'string' &&
    typeof source === 'string' &&
    Number.isFinite(version + expires + number + seq);
  if (!valid) throw new Error('malformed copy of a value');
  return { text, version, expires, publisher, number, source, seq };
}

export function toJournal(item: Item): JournalValue {
  return {
    stream: item.table.stream,
    key: item.key,
    bytes: internalCbor.encode([VALUE_FORMAT, copyOf(item)]),
  };
}

export function fromJournal({ bytes }: JournalValue): Copy {
  const [format, copy] = internalCbor.decode(bytes) as [number, Copy];
  if (format !== VALUE_FORMAT)
    throw new Error(`a value in format ${Number(format)}, but this broker reads ${VALUE_FORMAT}`);
  return copy;
}
