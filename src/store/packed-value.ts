/** Values on a link and in the journal. There, an expiry is a time of day by the clock of whoever packed it. */

import { extraOf, type StoredValue, type ValueState } from './store.js';
import type { Writers } from './writers.js';

/** Characters in one message of copies. */
const CHUNK_SIZE = 512 * 1024;
/** What a copy takes beside its stream, key and text, with room for the names of its writers. */
export const COPY_OVERHEAD = 128;

/** Values are stored in the journal, so fields may only be added at the end. */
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
  appliedFrom?: number,
  earlierFrom?: number[],
  expired?: boolean,
  extra?: string,
];

/** @param offset The `wallOffset` of this broker's clock. */
export function packValue(item: StoredValue, offset: number): PackedValue {
  const {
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
    appliedFrom,
    earlierFrom,
  } = item;
  return [
    table.stream,
    key,
    text,
    version,
    expires && expires + offset,
    publisher,
    number,
    source,
    seq,
    earlier?.slice(),
    appliedFrom,
    earlierFrom?.slice(),
    item.expired,
    item.extra?.text,
  ];
}

/** @param offset The packer's time of day, less this broker's elapsed time. */
export function unpackValue(packed: PackedValue, offset: number): ValueState {
  const [
    stream,
    key,
    text,
    version,
    expiresAt,
    publisher,
    number,
    source,
    seq,
    earlier,
    appliedFrom = 0,
    earlierFrom,
    expired,
    extra,
  ] = packed;
  const valid =
    typeof stream === 'string' &&
    typeof key === 'string' &&
    (text === undefined || typeof text === 'string') &&
    typeof publisher === 'string' &&
    typeof source === 'string' &&
    Number.isFinite(version + expiresAt + number + seq + appliedFrom + offset) &&
    Array.isArray(earlier ?? []) &&
    Array.isArray(earlierFrom ?? []);
  if (!valid) throw new Error('malformed copy of a value');
  const expires = localExpiry(expiresAt, offset);
  return {
    text,
    version,
    expires,
    expired: expired === true,
    extra: extraOf(extra),
    publisher,
    number,
    source,
    seq,
    earlier,
    appliedFrom,
    earlierFrom,
  };
}

/** An expiry time on this broker's clock, which is `offset` behind the wall clock. Only "never" gives 0. */
export function localExpiry(expiresAt: number, offset: number): number {
  return expiresAt && Math.max(expiresAt - offset, Number.MIN_VALUE);
}

export function bytesOfCopy(value: PackedValue): number {
  return (
    COPY_OVERHEAD + value[0].length + value[1].length + (value[2]?.length ?? 0) + (value[13]?.length ?? 0)
  );
}

/** The same, without packing it. */
export function bytesWhenCopied({ table, key, text, extra }: StoredValue): number {
  return COPY_OVERHEAD + table.stream.length + key.length + (text?.length ?? 0) + (extra?.text.length ?? 0);
}

/** Takes values as they are needed, and gives them in chunks that fit a message. */
export function* chunksOf(values: Iterable<PackedValue>): Generator<PackedValue[]> {
  let copies: PackedValue[] = [];
  let size = 0;
  for (const value of values) {
    copies.push(value);
    size += bytesOfCopy(value);
    if (size < CHUNK_SIZE) continue;
    yield copies;
    copies = [];
    size = 0;
  }
  if (copies.length > 0) yield copies;
}

/** The sources that published the values. */
export function* sourcesOf(values: readonly PackedValue[]): Generator<string> {
  for (const value of values) yield value[7];
}
