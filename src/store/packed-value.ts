import type { JournalValue } from '../log/journal.js';
import { internalCbor } from '../log/record-batch.js';
import type { StoredValue, ValueState, Writers } from './store.js';

/** Values are stored in the journal, so a change of layout needs a new number and a reader for the old. */
const VALUE_FORMAT = 1;

/** Characters in one message of copies. */
const CHUNK_SIZE = 512 * 1024;
/** What a copy takes beside its stream, key and text, with room for the names of its writers. */
const COPY_OVERHEAD = 128;

/** An item on a link or in the journal. */
export type PackedValue = [
  stream: string,
  key: string,
  text: string | undefined,
  version: number,
  expires: number,
  publisher: string,
  number: number,
  source: string,
  seq: number,
  earlier: Writers | undefined,
];

export interface CopyRequest {
  t: 'copy';
  copies: PackedValue[];
  /** From the owner to a replica. Other copies are on their way to an owner. */
  leased: boolean;
}

function packValue({
  table,
  key,
  text,
  version,
  expires,
  publisher,
  number,
  source,
  seq,
  earlier,
}: StoredValue): PackedValue {
  return [table.stream, key, text, version, expires, publisher, number, source, seq, earlier];
}

/** Copies of the items as they are when each chunk is asked for, in chunks that fit a message. */
export function* chunksOf(items: Iterable<StoredValue>): Generator<PackedValue[]> {
  let copies: PackedValue[] = [];
  let size = 0;
  for (const item of items) {
    copies.push(packValue(item));
    size += COPY_OVERHEAD + item.table.stream.length + item.key.length + (item.text?.length ?? 0);
    if (size < CHUNK_SIZE) continue;
    yield copies;
    copies = [];
    size = 0;
  }
  if (copies.length > 0) yield copies;
}

export function unpackValue([
  stream,
  key,
  text,
  version,
  expires,
  publisher,
  number,
  source,
  seq,
  earlier,
]: PackedValue): ValueState {
  const valid =
    typeof stream === 'string' &&
    typeof key === 'string' &&
    (text === undefined || typeof text === 'string') &&
    typeof publisher === 'string' &&
    typeof source === 'string' &&
    Number.isFinite(version + expires + number + seq) &&
    (earlier === undefined || Array.isArray(earlier));
  if (!valid) throw new Error('malformed copy of a value');
  return { text, version, expires, publisher, number, source, seq, earlier };
}

export function toJournal(item: StoredValue): JournalValue {
  return {
    stream: item.table.stream,
    key: item.key,
    bytes: internalCbor.encode([VALUE_FORMAT, packValue(item)]),
  };
}

export function fromJournal({ bytes }: Pick<JournalValue, 'bytes'>): PackedValue {
  const [format, copy] = internalCbor.decode(bytes) as [number, PackedValue];
  if (format !== VALUE_FORMAT)
    throw new Error(`a value in format ${Number(format)}, but this broker reads ${VALUE_FORMAT}`);
  return copy;
}

export function versionOf(bytes: Uint8Array): number {
  return fromJournal({ bytes })[3];
}
