/**
 * Acknowledgements and heartbeats for the trees on one link, in a few bytes each. Numbers are varints.
 *
 *   list   count, entry...
 *   entry  8 × attachment + flags; the version, unless the entry before has the same; from and length, if any
 */

import { FieldReader, FieldWriter } from '../summary/delta-fields.js';

const ANY = Number.MAX_SAFE_INTEGER;
const [ALIVE, HAS_RANGE, HAS_VERSION, FLAGS] = [1, 2, 4, 8];

/** How far a tree has got without an event for the child. */
export interface TreeProgress {
  readonly attachment: number;
  /** The version last acknowledged let no event in (from, to] through. Absent if the child knows the position. */
  readonly range: readonly [from: number, to: number] | undefined;
  /** The version that is acknowledged from there on. */
  readonly version: number;
  /** It began at the source, which therefore lives. */
  readonly alive: boolean;
}

export function encodeProgress(entries: readonly TreeProgress[]): Uint8Array {
  const out = new FieldWriter(64);
  out.varint(entries.length);
  let last = 0;
  for (const { attachment, range, version, alive } of entries) {
    const flags = (alive ? ALIVE : 0) | (range ? HAS_RANGE : 0) | (version === last ? 0 : HAS_VERSION);
    out.varint(FLAGS * attachment + flags);
    if (version !== last) out.varint(version);
    last = version;
    if (range === undefined) continue;
    out.varint(range[0]);
    out.varint(range[1] - range[0]);
  }
  return out.finish();
}

/** Throws unless the bytes are one well-formed list. */
export function decodeProgress(bytes: Uint8Array): TreeProgress[] {
  const input = new FieldReader(bytes);
  let version = 0;
  const readRange = (): [number, number] => {
    const from = input.varint(ANY, 'a sequence number');
    return [from, from + input.varint(ANY - from, 'the length of a range')];
  };
  const entries = input.list(bytes.length, 'the number of trees', (): TreeProgress => {
    const head = input.varint(ANY, 'an attachment');
    const flags = head % FLAGS;
    if (flags & HAS_VERSION) version = input.varint(ANY, 'a version');
    const range = flags & HAS_RANGE ? readRange() : undefined;
    return { attachment: (head - flags) / FLAGS, range, version, alive: (flags & ALIVE) !== 0 };
  });
  input.end();
  return entries;
}
