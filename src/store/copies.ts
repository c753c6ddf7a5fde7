/** How values travel between brokers, and how the receiver takes them. */

import { decodeBatch, isSeq } from '../log/record-batch.js';
import { localExpiry, type PackedValue, unpackValue } from './packed-value.js';
import { extraOf, type Store, type StoredValue, type ValueState } from './store.js';
import { classify, record } from './writers.js';

/** A batch of keyed events in the bytes that its owner published, less the old values, with what the values need besides. */
export interface CopiedBatch {
  stream: string;
  source: string;
  bytes: Uint8Array;
  /** As in a `PackedValue`. */
  expires: number;
  appliedFrom: number;
  /** For each row, if any has one. */
  extras: (string | undefined)[] | undefined;
}

/** Whether the copies were taken. `full`: they were, but the broker has no room for further growth. */
export type CopyAnswer = boolean | 'full';

export interface CopyRequest {
  t: 'copy';
  batches: CopiedBatch[];
  /** Values that no event carries: deletions, repeats, and all that is handed over. */
  copies: PackedValue[];
  /** From an owner to its replica: the digest of the owner's roster. Other copies are on their way to an owner. */
  lease?: number;
  /** The time of day by which the copies expire, so that the receiver need not have the same. */
  wall: number;
}

/** The keys of a batch, and the state that each row gave its key. A row that changed no value has none. */
export function statesOf(
  { stream, source, bytes, expires: expiresAt, appliedFrom, extras }: CopiedBatch,
  offset: number,
): { keys: readonly string[]; stateAt(row: number): ValueState | undefined } {
  const { keyed, events, publisher, base } = decodeBatch(bytes);
  const valid = typeof stream === 'string' && typeof source === 'string' && isSeq(appliedFrom);
  if (!valid || keyed === undefined || !Number.isFinite(expiresAt + offset))
    throw new Error('malformed copy of a batch');
  const { keys, versions, numbers, unstored } = keyed;
  const expires = localExpiry(expiresAt, offset);
  const stateAt = (row: number): ValueState | undefined =>
    unstored?.[row]
      ? undefined
      : {
          text: events.text(row),
          version: versions[row],
          expires,
          expired: false,
          extra: extraOf(extras?.[row]),
          publisher,
          number: numbers[row],
          source,
          seq: base + row,
          earlier: undefined,
          appliedFrom,
          earlierFrom: undefined,
        };
  return { keys, stateAt };
}

/** Merges the values into the store, and returns the highest version. `changed` hears of each item that this changes. */
export function takeCopies(
  store: Store,
  { batches, copies, wall }: CopyRequest,
  now: number,
  changed: (item: StoredValue, overruled: boolean) => void,
): number {
  const offset = wall - now;
  let highest = 0;
  for (const batch of batches) {
    const { keys, stateAt } = statesOf(batch, offset);
    const table = store.table(batch.stream);
    const hashes = store.prefetch(table, keys);
    for (let row = 0; row < keys.length; row++) {
      const state = stateAt(row);
      if (state === undefined) continue;
      const { version, publisher, number } = state;
      let item: StoredValue | undefined =
        table.items.get(keys[row], hashes[row]) ?? store.create(table, keys[row]);
      if (version > item.version && classify(item, publisher, number) === 'new') {
        record(item, publisher, number, state.appliedFrom);
        item.extra = state.extra;
        store.set(item, state.text, version, state.expires);
        item.source = state.source;
        item.seq = state.seq;
      } else item = store.merge(batch.stream, keys[row], state);
      if (item !== undefined) changed(item, item.version > version);
      if (version > highest) highest = version;
    }
  }
  for (const copy of copies) {
    const value = unpackValue(copy, offset);
    const item = store.merge(copy[0], copy[1], value);
    if (item !== undefined) changed(item, item.version > value.version);
    highest = Math.max(highest, value.version);
  }
  return highest;
}
