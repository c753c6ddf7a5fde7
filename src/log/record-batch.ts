import { Encoder } from 'cbor-x';
import type { EventBlock } from '../match/event-block.js';
import type { Peer } from '../overlay/peer.js';
import type { Position } from '../protocol/messages.js';
import type { SummaryCopy } from '../summary/summary-copy.js';
import { bytesOf, type PackedBlock, packBlock, pickRows, uint32sOf, unpackBlock } from './block-bytes.js';

/** Runs are stored in the journal, so a change of layout needs a new number and a reader for the old. */
const BATCH_FORMAT = 1;

/** What a key's owner adds to keyed events. Each list has one entry for each event. */
export interface KeyColumns {
  /** The attribute that holds the key. Absent for deletions and expiries, whose events are the last values. */
  readonly attribute: string | undefined;
  readonly keys: readonly string[];
  readonly versions: readonly number[];
  /** The publisher's numbers, which are not consecutive once events have been dealt out to owners. */
  readonly numbers: readonly number[];
  /** The value that each event replaced, or `{}` for a new key. Absent if all are new. */
  readonly previous: EventBlock | undefined;
}

/**
 * A position that must be delivered first. A faint one is so old that only a reader of the journal can be
 * owed it, so a broker that does not know its source need not wait.
 */
export type Dependency = readonly [source: string, seq: number, faint?: true];

/** Events from one publisher, as a source takes them. */
export interface RecordDraft {
  readonly events: EventBlock;
  readonly publisher: string;
  /** The publisher's number for the event at offset 0. */
  readonly first: number;
  readonly radius: number | undefined;
  /** Events of other sources that must be delivered before these. */
  readonly after: readonly Dependency[] | undefined;
  readonly keyed: KeyColumns | undefined;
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

/** Says that `run` holds every event in (from, to] that the receiver asked for. */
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
];

/** For what brokers store and pass among themselves. */
export const internalCbor = new Encoder({ useRecords: false, tagUint8Array: false });

/** Builds every run with its fields in one order, which keeps the code that reads them monomorphic. */
export function makeBatch(draft: RecordDraft, time: number, base: number, at?: Uint32Array): RecordBatch {
  const { events, publisher, first, radius, after, keyed } = draft;
  return { events, publisher, first, radius, after, keyed, time, base, at, bytes: undefined };
}

export function offsetOf(run: RecordBatch, row: number): number {
  return run.at === undefined ? row : run.at[row];
}

export function encodeBatch(run: RecordBatch): Uint8Array {
  if (run.bytes) return run.bytes;
  const { keyed } = run;
  const packed: PackedBatch = [
    BATCH_FORMAT,
    run.time,
    run.base,
    run.publisher,
    run.first,
    packBlock(run.events),
    run.at && bytesOf(run.at),
    run.radius,
    run.after,
    keyed && [
      keyed.attribute,
      keyed.keys,
      keyed.versions,
      keyed.numbers,
      keyed.previous && packBlock(keyed.previous),
    ],
  ];
  const bytes: Uint8Array = internalCbor.encode(packed);
  run.bytes = bytes;
  return bytes;
}

export function decodeBatch(bytes: Uint8Array): RecordBatch {
  const [format, time, base, publisher, first, block, at, radius, after, k] = internalCbor.decode(
    bytes,
  ) as PackedBatch;
  if (format !== BATCH_FORMAT)
    throw new Error(`events in format ${Number(format)}, but this broker reads ${BATCH_FORMAT}`);
  const events = unpackBlock(block);
  const keyed = k && {
    attribute: k[0],
    keys: k[1],
    versions: k[2],
    numbers: k[3],
    previous: k[4] && unpackBlock(k[4]),
  };
  const run = makeBatch({ events, publisher, first, radius, after, keyed }, time, base, at && uint32sOf(at));
  if (!isWellFormed(run)) throw new Error('malformed run of events');
  run.bytes = bytes;
  return run;
}

export function isPosition(value: unknown): value is Position {
  return Array.isArray(value) && typeof value[0] === 'string' && isSeq(value[1]);
}

export function isSeq(value: unknown): value is number {
  return Number.isSafeInteger(value) && (value as number) >= 0;
}

/** A run may be delivered long after its link's frame was handled, so it is checked on arrival. */
function isWellFormed({ events, time, base, first, publisher, at, after, keyed }: RecordBatch): boolean {
  const { count } = events;
  const column = (list: readonly unknown[], type: string): boolean =>
    list.length === count && list.every((entry) => typeof entry === type);
  return (
    Number.isFinite(time) &&
    isSeq(base) &&
    isSeq(first) &&
    typeof publisher === 'string' &&
    (at?.length ?? count) === count &&
    (after === undefined || after.every(isPosition)) &&
    (keyed === undefined ||
      (column(keyed.keys, 'string') &&
        column(keyed.versions, 'number') &&
        column(keyed.numbers, 'number') &&
        (keyed.previous?.count ?? count) === count))
  );
}

/** The rows that a summary lets through: by their value, or by the value that they replace. */
export function selectRows(run: RecordBatch, wanted: SummaryCopy): number[] {
  const marks = new Uint8Array(run.events.count);
  wanted.select(run.events, marks);
  if (run.keyed?.previous) wanted.select(run.keyed.previous, marks);
  const rows: number[] = [];
  for (let row = 0; row < marks.length; row++) if (marks[row] === 1) rows.push(row);
  return rows;
}

/** The run cut down to these rows. An empty one survives only to carry its `after`. */
export function pruneBatch(run: RecordBatch, rows: readonly number[]): RecordBatch | undefined {
  if (rows.length === run.events.count) return run;
  if (rows.length === 0 && run.after === undefined) return undefined;
  const pick = <T>(list: readonly T[]): T[] => rows.map((row) => list[row]);
  const at = new Uint32Array(rows.length);
  for (let i = 0; i < rows.length; i++) at[i] = offsetOf(run, rows[i]);
  const keyed = run.keyed && {
    attribute: run.keyed.attribute,
    keys: pick(run.keyed.keys),
    versions: pick(run.keyed.versions),
    numbers: pick(run.keyed.numbers),
    previous: run.keyed.previous && pickRows(run.keyed.previous, rows),
  };
  return makeBatch({ ...run, events: pickRows(run.events, rows), keyed }, run.time, run.base, at);
}

/** RadGRPM's test, on declared positions. */
export function reaches(run: RecordBatch, origin: Peer, broker: Peer, slack = 0): boolean {
  if (run.radius === undefined) return true;
  const [x, y] = broker.position;
  return Math.hypot(x - origin.position[0], y - origin.position[1]) <= run.radius + slack;
}
