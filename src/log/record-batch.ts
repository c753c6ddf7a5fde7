/**
 * The unit that a source logs, the journal stores and a tree carries. A batch keeps its sequence numbers
 * when rows are pruned from it, so a receiver can tell what was left out on purpose from what was lost.
 */

import { Encoder } from 'cbor-x';
import { asBuffer } from '../core/bytes.js';
import type { EventBlock } from '../match/event-block.js';
import type { Peer } from '../overlay/peer.js';
import type { Position } from '../protocol/messages.js';
import type { SummaryCopy } from '../summary/summary-copy.js';
import { extentOf, type PackedBlock, packBlock, pickRows, uint32sOf, unpackBlock } from './block-bytes.js';

/** Batches are stored in the journal, so a change of layout needs a new number and a reader for the old. */
const BATCH_FORMAT = 1;
/** A larger publish becomes several batches, so that logs, links and replay handle pieces of one size. */
export const BATCH_BYTES = 512 * 1024;
/** The most regions in a summary from another broker, whose own budget may differ from this one's. */
export const MAX_REGIONS = 65_536;

const CBOR_UNDEFINED = Uint8Array.of(0xf7);

/** Stands in `previous` for a key that had no value. */
export const NO_VALUE = '{}';

/** What a key's owner adds to keyed events. Each list has one entry for each event. */
export interface KeyColumns {
  /** The attribute that holds the key. Absent for deletions and expiries, whose events are the last values. */
  readonly attribute: string | undefined;
  readonly keys: readonly string[];
  readonly versions: readonly number[];
  /** The publisher's numbers, which are not consecutive once a publish has been split among owners. */
  readonly numbers: readonly number[];
  /** The value that each event replaced, or `NO_VALUE`. Absent if all are new. */
  readonly previous: EventBlock | undefined;
  /** True for an event that is in its key's order but is no value, so that it changes no view. Absent if none is. */
  readonly unstored?: readonly boolean[];
}

/**
 * A position that must be delivered first. One marked `old` can be owed only to a reader of the journal,
 * so a broker that does not know its source need not wait.
 * It is `'unknown'` if the accepting broker did not know the source, which is then either old or beyond a split.
 */
export type Dependency = readonly [source: string, seq: number, old?: true | 'unknown'];

/** Events from one publisher, as a source takes them. */
export interface RecordDraft {
  readonly events: EventBlock;
  readonly publisher: string;
  /** The publisher's number for the event at offset 0. */
  readonly first: number;
  /** For unkeyed events: this broker took all of the publisher's numbers from this one up to `first`, if there are any. */
  readonly takenFrom?: number;
  readonly radius: number | undefined;
  /** Events of other sources that must be delivered before these. */
  readonly after: readonly Dependency[] | undefined;
  readonly keyed: KeyColumns | undefined;
  /** Whoever reads the batch gets a gap. */
  readonly gap?: boolean;
}

/** Consecutive events of one source, or those of them that a link's summary let through. */
export interface RecordBatch extends RecordDraft {
  /** When the source accepted it, by the source's clock. */
  readonly time: number;
  /** The sequence number of the event at offset 0. */
  readonly base: number;
  /** Each row's offset. Absent while no row has been pruned. */
  readonly at: Uint32Array | undefined;
  /** The encoded form, once there is one, so that a relay passes on the bytes that it got. */
  bytes: Uint8Array | undefined;
}

/** A range of one source's sequence numbers. `batch` holds every event in (from, to] that the receiver asked for. */
export interface Segment {
  readonly from: number;
  readonly to: number;
  readonly batch: RecordBatch | undefined;
}

type PackedKeyColumns = [
  string | undefined,
  readonly string[],
  readonly number[],
  readonly number[],
  PackedBlock?,
  (readonly boolean[])?,
];
type PackedBatch = [
  format: number,
  time: number,
  base: number,
  publisher: string,
  first: number,
  events: PackedBlock,
  at: Uint8Array | undefined,
  radius: number | undefined,
  after: readonly Dependency[] | undefined,
  keyed: PackedKeyColumns | undefined,
  takenFrom?: number,
  gap?: boolean,
];

/** For what brokers store and pass among themselves. */
export const internalCbor = new Encoder({ useRecords: false, tagUint8Array: false });

/** Builds every batch with its fields in one order, which keeps the code that reads them monomorphic. */
export function makeBatch(draft: RecordDraft, time: number, base: number, at?: Uint32Array): RecordBatch {
  const { events, publisher, first, takenFrom, radius, after, keyed, gap } = draft;
  return { events, publisher, first, takenFrom, radius, after, keyed, gap, time, base, at, bytes: undefined };
}

export function offsetOf(batch: RecordBatch, row: number): number {
  return batch.at === undefined ? row : batch.at[row];
}

/** The first row whose sequence number is above `seq`, or the number of rows. */
export function rowAfter(batch: RecordBatch, seq: number): number {
  const { count } = batch.events;
  if (batch.at === undefined) return Math.min(count, Math.max(0, seq + 1 - batch.base));
  let row = 0;
  while (row < count && batch.base + batch.at[row] <= seq) row++;
  return row;
}

export function encodeBatch(batch: RecordBatch): Uint8Array {
  if (batch.bytes) return batch.bytes;
  const { keyed } = batch;
  const packed: PackedBatch = [
    BATCH_FORMAT,
    batch.time,
    batch.base,
    batch.publisher,
    batch.first,
    packBlock(batch.events),
    batch.at && asBuffer(batch.at),
    batch.radius,
    batch.after,
    keyed && [
      keyed.attribute,
      keyed.keys,
      keyed.versions,
      keyed.numbers,
      keyed.previous && packBlock(keyed.previous),
    ],
  ];
  if (keyed?.unstored !== undefined) packed[9]?.push(keyed.unstored);
  if (batch.takenFrom !== undefined || batch.gap) packed.push(batch.takenFrom);
  if (batch.gap) packed.push(true);
  const bytes: Uint8Array = internalCbor.encode(packed);
  batch.bytes = bytes;
  return bytes;
}

/**
 * A keyed batch's bytes without the values that it replaced, which only pruning and views need. In the usual batch
 * those come last, so they are cut off and nothing is encoded again.
 */
export function encodeWithoutPrevious(batch: RecordBatch): Uint8Array {
  const bytes = encodeBatch(batch);
  const { keyed, takenFrom, gap } = batch;
  if (keyed?.previous === undefined || keyed.unstored !== undefined || takenFrom !== undefined || gap)
    return bytes;
  const tail = 1 + sizeOfByteString(extentOf(keyed.previous)) + sizeOfByteString(8 * keyed.previous.count);
  return Buffer.concat([bytes.subarray(0, bytes.length - tail), CBOR_UNDEFINED]);
}

function sizeOfByteString(length: number): number {
  return length + (length < 24 ? 1 : length < 0x100 ? 2 : length < 0x10000 ? 3 : 5);
}

export function decodeBatch(bytes: Uint8Array): RecordBatch {
  const [format, time, base, publisher, first, block, at, radius, after, k, takenFrom, gap] =
    internalCbor.decode(bytes) as PackedBatch;
  if (format !== BATCH_FORMAT)
    throw new Error(`events in format ${Number(format)}, but this broker reads ${BATCH_FORMAT}`);
  const events = unpackBlock(block);
  const keyed = k && {
    attribute: k[0],
    keys: k[1],
    versions: k[2],
    numbers: k[3],
    previous: k[4] && unpackBlock(k[4]),
    unstored: k[5],
  };
  const batch = makeBatch(
    { events, publisher, first, takenFrom, radius, after, keyed, gap },
    time,
    base,
    at && uint32sOf(at),
  );
  if (!isWellFormed(batch)) throw new Error('malformed record batch');
  batch.bytes = bytes;
  return batch;
}

/** One dependency that covers two on the same source. It is `old` only if both are. */
export function laterDependency(a: Dependency, b = a): Dependency {
  const seq = Math.max(a[1], b[1]);
  return a[2] && b[2] ? [a[0], seq, true] : [a[0], seq];
}

export function isPosition(value: unknown): value is Position {
  return Array.isArray(value) && typeof value[0] === 'string' && isSeq(value[1]);
}

export function isSeq(value: unknown): value is number {
  return Number.isSafeInteger(value) && (value as number) >= 0;
}

/** A batch may be delivered long after its link's frame was handled, so it is checked on arrival. */
function isWellFormed({
  events,
  time,
  base,
  first,
  takenFrom,
  publisher,
  at,
  after,
  keyed,
}: RecordBatch): boolean {
  const { count } = events;
  const column = (list: readonly unknown[], type: string): boolean =>
    list.length === count && list.every((entry) => typeof entry === type);
  return (
    Number.isFinite(time) &&
    isSeq(base) &&
    isSeq(first) &&
    isSeq(takenFrom ?? 0) &&
    typeof publisher === 'string' &&
    (at?.length ?? count) === count &&
    (after === undefined || after.every(isPosition)) &&
    (keyed === undefined ||
      (column(keyed.keys, 'string') &&
        column(keyed.versions, 'number') &&
        column(keyed.numbers, 'number') &&
        (keyed.unstored?.length ?? count) === count &&
        (keyed.previous?.count ?? count) === count))
  );
}

/** The rows that a summary lets through: by their value, or by the value that they replace. */
export function selectRows(batch: RecordBatch, wanted: SummaryCopy): number[] {
  const marks = new Uint8Array(batch.events.count);
  wanted.select(batch.events, marks);
  if (batch.keyed?.previous) wanted.select(batch.keyed.previous, marks);
  const rows: number[] = [];
  for (let row = 0; row < marks.length; row++) if (marks[row] === 1) rows.push(row);
  return rows;
}

/** The batch cut down to these rows. An empty one survives only to carry its `after`. */
export function pruneBatch(batch: RecordBatch, rows: readonly number[]): RecordBatch | undefined {
  if (rows.length === batch.events.count) return batch;
  if (rows.length === 0 && batch.after === undefined) return undefined;
  const pick = <T>(list: readonly T[]): T[] => rows.map((row) => list[row]);
  const at = new Uint32Array(rows.length);
  for (let i = 0; i < rows.length; i++) at[i] = offsetOf(batch, rows[i]);
  const keyed = batch.keyed && {
    attribute: batch.keyed.attribute,
    keys: pick(batch.keyed.keys),
    versions: pick(batch.keyed.versions),
    numbers: pick(batch.keyed.numbers),
    previous: batch.keyed.previous && pickRows(batch.keyed.previous, rows),
    unstored: batch.keyed.unstored && pick(batch.keyed.unstored),
  };
  return makeBatch({ ...batch, events: pickRows(batch.events, rows), keyed }, batch.time, batch.base, at);
}

/** Whether a broker is within the batch's `radius` of its origin, by their declared positions. This is RadGRPM's test. */
export function reaches(batch: RecordBatch, origin: Peer, broker: Peer, slack = 0): boolean {
  if (batch.radius === undefined) return true;
  const [x, y] = broker.position;
  return Math.hypot(x - origin.position[0], y - origin.position[1]) <= batch.radius + slack;
}
