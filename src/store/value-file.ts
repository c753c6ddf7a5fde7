/**
 * The files of a value log, as the journal stores them. A file holds either entries or a manifest, and never changes.
 * An expiry in it is a time of day.
 */

import { internalCbor, isSeq } from '../log/record-batch.js';
import type { CopiedBatch } from './copies.js';
import type { PackedValue } from './packed-value.js';
import { isBucket } from './placement.js';

/** A change of layout needs a new number. Fields may be added at the end of a list. */
const FILE_FORMAT = 2;
/** One value in a message of its own, as commit 06d38f0 stored them. It is only read. */
const SINGLE_VALUE_FORMAT = 1;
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
      bytes: Uint8Array,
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
  const packed = entries.map(
    (entry): PackedEntry =>
      Array.isArray(entry)
        ? [entry]
        : [entry.stream, entry.source, entry.bytes, entry.expires, entry.appliedFrom, entry.extras],
  );
  return internalCbor.encode([FILE_FORMAT, packed]);
}

/** Oldest first. */
export function decodeEntries(bytes: Uint8Array): ValueEntry[] {
  const [format, content] = internalCbor.decode(bytes) as [number, unknown];
  if (format === SINGLE_VALUE_FORMAT) return [[content as PackedValue]];
  checkFormat(format);
  return (content as PackedEntry[]).map((entry) => {
    if (entry.length === 1) return entry[0];
    const [stream, source, batch, expires, appliedFrom, extras] = entry;
    return { stream, source, bytes: batch, expires, appliedFrom, extras };
  });
}

export function encodeManifest({ buckets, supersedes }: Manifest): Uint8Array {
  return internalCbor.encode([FILE_FORMAT, buckets, [...supersedes]]);
}

export function decodeManifest(bytes: Uint8Array): Manifest {
  const [format, buckets, supersedes] = internalCbor.decode(bytes) as [number, number[], [string, number][]];
  checkFormat(format);
  if (!buckets.every(isBucket) || !supersedes.every(([, number]) => isSeq(number)))
    throw new Error('malformed manifest of values');
  return { buckets, supersedes: new Map(supersedes) };
}

function checkFormat(format: number): void {
  if (format !== FILE_FORMAT)
    throw new Error(`values in format ${Number(format)}, but this broker reads up to ${FILE_FORMAT}`);
}
