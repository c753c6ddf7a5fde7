import type { Filter } from '../filter/box.js';
import { checkPackedSize, type PackedFilter, packFilter, unpackFilter } from '../filter/packed.js';
import { extentOf, type PackedBlock, packBlock, pickRows, unpackBlock } from '../log/block-bytes.js';
import { isSeq } from '../log/record-batch.js';
import type { EventBlock } from '../match/event-block.js';
import type { ErrorCode } from '../protocol/errors.js';

/** Keyed events or deletions from one publisher, on their way to the keys' owners. */
export interface Write {
  readonly stream: string;
  readonly publisher: string;
  readonly keys: readonly string[];
  readonly numbers: readonly number[];
  /** Both absent for deletions. */
  readonly attribute: string | undefined;
  readonly events: EventBlock | undefined;
  /** None of the publisher's writes from this number on has been refused, so they have all been applied before this one. */
  readonly appliedFrom: number;
  /** A hybrid logical time, taken where the write enters, so that a delay on the way cannot make it look newer. */
  readonly stamp: number;
  /** Milliseconds. 0 is for ever. */
  readonly ttl: number;
  /** An event whose time in this attribute is older than its key's value does not replace it. */
  readonly order?: string;
  /** The events are JSON merge patches. */
  readonly merge?: boolean;
  /** A deletion leaves the values outside this alone. */
  readonly only?: Filter;
  /** The writer may only replace or delete values inside this. */
  readonly confinement: Filter | undefined;
}

/** `retry` means that some of it may have been applied, and that sending all of it again is safe. */
export type WriteOutcome = 'done' | 'retry' | { code: ErrorCode; message: string };

export type PackedWrite = Omit<Write, 'events' | 'confinement' | 'only'> & {
  only: PackedFilter | undefined;
  events: PackedBlock | undefined;
  confinement: PackedFilter | undefined;
};

export function packWrite(write: Write): PackedWrite {
  const { events, confinement, only } = write;
  return {
    ...write,
    events: events && packBlock(events),
    confinement: confinement && packFilter(confinement),
    only: only && packFilter(only),
  };
}

export function unpackWrite(packed: PackedWrite): Write {
  const { stream, publisher, keys, numbers, attribute, stamp, ttl, order, merge, appliedFrom = 0 } = packed;
  const events = packed.events && unpackBlock(packed.events);
  const valid =
    [stream, publisher, attribute ?? '', order ?? ''].every((text) => typeof text === 'string') &&
    keys.every((key) => typeof key === 'string') &&
    numbers.every(isSeq) &&
    numbers.length === keys.length &&
    (events?.count ?? keys.length) === keys.length &&
    isSeq(stamp) &&
    isSeq(appliedFrom) &&
    ttl >= 0;
  if (!valid) throw new Error('malformed write');
  const confinement = packed.confinement && unpackFilter(packed.confinement);
  const only = packed.only && unpackFilter(packed.only);
  return {
    stream,
    publisher,
    keys,
    numbers,
    attribute,
    events,
    appliedFrom,
    stamp,
    ttl,
    order,
    merge,
    only,
    confinement,
  };
}

export function pickWrite(write: Write, rows: readonly number[]): Write {
  if (rows.length === write.keys.length) return write;
  return {
    ...write,
    keys: rows.map((row) => write.keys[row]),
    numbers: rows.map((row) => write.numbers[row]),
    events: write.events && pickRows(write.events, rows),
  };
}

/** Roughly what a write takes in a queue or on a link. Throws if its confinement cannot travel. */
export function sizeOf({ stream, events, keys, confinement, only }: Write): number {
  const content = events ? extentOf(events) : keys.reduce((sum, key) => sum + key.length + 16, 0);
  return (
    256 +
    stream.length +
    content +
    (confinement ? checkPackedSize(confinement) : 0) +
    (only ? checkPackedSize(only) : 0)
  );
}

/** With a refused write between two, a retry of the first would seem overtaken by the second. */
export function mayGoTogether(a: Write, b: Write): boolean {
  return a.appliedFrom === b.appliedFrom && a.publisher === b.publisher;
}
