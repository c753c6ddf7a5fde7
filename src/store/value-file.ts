/**
 * The files of a value log, as the journal stores them. A file holds either entries or a manifest, and never changes.
 * An expiry in it is a time of day.
 *
 *   file   the format as one byte, the length of the index as a big-endian u32, the index in CBOR, the batches' bytes
 */

import { asBuffer } from '../core/bytes.js';
import { internalCbor, isSeq } from '../log/record-batch.js';
import type { CopiedBatch } from './copies.js';
import type { PackedValue } from './packed-value.js';
import { isBucket } from './placement.js';

/** A change of layout needs a new number. Fields may be added at the end of a list. */
const FILE_FORMAT = 2;
const HEAD_BYTES = 5;
/** Commit 06d38f0 stored each value by itself, as the CBOR of `[1, value]`, which starts with these bytes. */
const SINGLE_VALUE = [0x82, 1];
const NAME = /^([a-z0-9-]+)_(\d+)(m?)$/;

/** A batch as its owner published it, or whole values. */
export type ValueEntry = CopiedBatch | PackedValue[];

/** Says which buckets a log has, and which files its earlier ones make needless for those buckets. */
export interface Manifest {
  readonly buckets: readonly number[];
  /** By log, the number of the last file that is superseded. */
  readonly supersedes: ReadonlyMap<string, number>;
}

export interface ValueFileName {
  readonly log: string;
  readonly number: number;
  readonly manifest: boolean;
}

type PackedEntry =
  | [values: PackedValue[]]
  | [
      stream: string,
      source: string,
      length: number,
      expires: number,
      appliedFrom: number,
      extras: CopiedBatch['extras'],
    ];

export function fileName({ log, number, manifest }: ValueFileName): string {
  return `${log}_${number}${manifest ? 'm' : ''}`;
}

export function parseFileName(name: string): ValueFileName {
  const match = NAME.exec(name);
  if (match === null) throw new Error(`the journal has a file of values with the unknown name ${name}`);
  return { log: match[1], number: Number(match[2]), manifest: match[3] === 'm' };
}

export function encodeEntries(entries: readonly ValueEntry[]): Uint8Array {
  const index = entries.map(
    (entry): PackedEntry =>
      Array.isArray(entry)
        ? [entry]
        : [entry.stream, entry.source, entry.bytes.length, entry.expires, entry.appliedFrom, entry.extras],
  );
  return encodeFile(
    index,
    entries.flatMap((entry) => (Array.isArray(entry) ? [] : [entry.bytes])),
  );
}

/** Oldest first. */
export function decodeEntries(file: Uint8Array): ValueEntry[] {
  if (SINGLE_VALUE.every((byte, i) => file[i] === byte)) return [[internalCbor.decode(file)[1]]];
  let [index, at] = decodeFile(file);
  return (index as PackedEntry[]).map((entry) => {
    if (entry.length === 1) return entry[0];
    const [stream, source, length, expires, appliedFrom, extras] = entry;
    at += length;
    return { stream, source, bytes: file.subarray(at - length, at), expires, appliedFrom, extras };
  });
}

export function encodeManifest({ buckets, supersedes }: Manifest): Uint8Array {
  return encodeFile([buckets, [...supersedes]], []);
}

export function decodeManifest(file: Uint8Array): Manifest {
  const [buckets, supersedes] = decodeFile(file)[0] as [number[], [string, number][]];
  if (!buckets.every(isBucket) || !supersedes.every(([, number]) => isSeq(number)))
    throw new Error('malformed manifest of values');
  return { buckets, supersedes: new Map(supersedes) };
}

function encodeFile(index: unknown, batches: readonly Uint8Array[]): Uint8Array {
  const encoded: Uint8Array = internalCbor.encode(index);
  const head = Buffer.allocUnsafe(HEAD_BYTES);
  head.writeUInt32BE(encoded.length, head.writeUInt8(FILE_FORMAT));
  return Buffer.concat([head, encoded, ...batches]);
}

function decodeFile(file: Uint8Array): [index: unknown, batchesAt: number] {
  if (file[0] !== FILE_FORMAT)
    throw new Error(`values in format ${file[0]}, but this broker reads up to ${FILE_FORMAT}`);
  const end = HEAD_BYTES + asBuffer(file).readUInt32BE(1);
  return [internalCbor.decode(file.subarray(HEAD_BYTES, end)), end];
}
