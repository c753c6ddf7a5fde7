/** What brokers say to each other about a query, and how their replies merge. */

import type { Steps } from '../core/scheduler.js';
import type { PackedFilter } from '../filter/packed.js';
import { internalCbor, isPosition } from '../log/record-batch.js';
import type { Position } from '../protocol/messages.js';
import { mergeResults } from '../query/merge.js';
import { memoryOfRows, NO_ROWS, type PartialResult, type ResultRow } from '../query/partial-result.js';
import type { Query } from '../query/query.js';
import { BATCH_CHARACTERS, BATCH_ITEMS } from '../query/slot-table.js';

/** Packed rows take about this many times their size by the time that they have been unpacked. */
const UNPACKED_GROWTH = 3;

export interface QueryRequest {
  stream: string;
  query: Query;
  filter: PackedFilter;
  /** The asking broker has room for a large result. */
  permit: boolean;
}

/** The results of some brokers. */
export interface QueryReply {
  result: PartialResult;
  /** Between brokers, the result's rows. They are encoded in batches, so that no step has to decode them all. */
  packedRows?: Uint8Array[];
  /** A sum that comes to `WHOLE` when each bucket is among them once. */
  coverage: number;
  /** One of them knows of a broker that is out of reach, and may have values of its own. */
  split: boolean;
  /** The result needs a permit, and is left out. */
  cutShort: boolean;
  positions: Position[];
}

/** It covers no bucket, and so makes an answer partial. */
export const NO_REPLY: QueryReply = {
  result: NO_ROWS,
  coverage: 0,
  split: false,
  cutShort: false,
  positions: [],
};

type PackedRow = [key: string, text: string, version: number, rank?: number[]];

export function bytesOfReply({ result, packedRows = [] }: QueryReply): number {
  return packedRows.reduce((sum, { length }) => sum + UNPACKED_GROWTH * length, memoryOfRows(result.rows));
}

/** @param relayed The merged reply goes to another broker. */
export function* mergeReplies(
  query: Query,
  replies: readonly QueryReply[],
  relayed: boolean,
): Steps<QueryReply> {
  const cutShort = replies.some((reply) => reply.cutShort);
  const partials: PartialResult[] = [];
  for (const { result, packedRows } of cutShort ? [] : replies)
    partials.push(packedRows ? { ...result, rows: yield* unpackRows(packedRows) } : result);
  const result = cutShort ? NO_ROWS : yield* mergeResults(query, partials);
  return {
    ...(relayed ? { result: { ...result, rows: [] }, packedRows: yield* packRows(result.rows) } : { result }),
    coverage: replies.reduce((sum, { coverage }) => sum + coverage, 0),
    split: replies.some(({ split }) => split),
    cutShort,
    positions: replies.flatMap(({ positions }) => positions.filter(isPosition)),
  };
}

function* packRows(rows: readonly ResultRow[]): Steps<Uint8Array[]> {
  const packed: Uint8Array[] = [];
  for (let at = 0; at < rows.length; ) {
    if (at > 0) yield;
    const batch: PackedRow[] = [];
    for (
      let characters = 0;
      at < rows.length && batch.length < BATCH_ITEMS && characters < BATCH_CHARACTERS;
    ) {
      const { key, text, version, rank } = rows[at++];
      batch.push(rank ? [key, text, version, rank] : [key, text, version]);
      characters += key.length + text.length;
    }
    packed.push(internalCbor.encode(batch));
  }
  return packed;
}

function* unpackRows(packed: readonly Uint8Array[]): Steps<ResultRow[]> {
  const rows: ResultRow[] = [];
  for (const bytes of packed) {
    if (rows.length > 0) yield;
    for (const [key, text, version, rank] of internalCbor.decode(bytes) as PackedRow[])
      rows.push(rank ? { key, text, version, rank } : { key, text, version });
  }
  return rows;
}
