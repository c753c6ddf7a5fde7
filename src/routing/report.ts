/**
 * What a child tells a parent, for all the trees on their link. A region is spelled once, however many
 * summaries it joins or leaves. Numbers are varints.
 *
 *   report  number; version; a delta with all the regions; count, update...; 0, or 1 and a digest
 *   update  summary id; flags; then each list that the flags name, as a count and its entries
 */

import { MAX_REGIONS } from '../log/record-batch.js';
import { readDelta, writeDelta } from '../summary/delta.js';
import { FieldReader, FieldWriter } from '../summary/delta-fields.js';
import { addToDigest, Hasher } from '../summary/hash.js';
import { equal, type Region } from '../summary/region.js';

const ANY = Number.MAX_SAFE_INTEGER;
const MAX_SOURCE_ID = 64;
const [WIDENED, ADDED, REMOVED, ATTACHED, DETACHED] = [1, 2, 4, 8, 16];

/** The changes of one summary, and of the trees that use it. The first update of a summary adds all of it. */
export interface SummaryUpdate {
  readonly summary: number;
  /** It holds events that it did not, so each of its trees must be acknowledged. */
  widened: boolean;
  added: Region[];
  removed: Pick<Region, 'id'>[];
  /** Trees that use it from now on. An attachment is a number for one tree's stay on this link. */
  readonly attached: [attachment: number, source: string][];
  readonly detached: number[];
}

export interface Report {
  /** Counts the reports on the link. At 0 the parent discards what it held. */
  readonly number: number;
  /** Of all the child's summaries, as this report leaves them. */
  readonly version: number;
  readonly updates: readonly SummaryUpdate[];
  /** Of all that the parent should then hold. See `addAttachment`. */
  readonly digest: number | undefined;
}

/** Adds one tree, with the digest of its summary, to the digest of a link. */
export function addAttachment(digest: number, attachment: number, source: string, summary: number): number {
  const hasher = new Hasher();
  hasher.number(attachment);
  hasher.text(source);
  hasher.number(summary);
  return addToDigest(digest, hasher.wide());
}

export function encodeReport({ number, version, updates, digest }: Report): Uint8Array {
  const out = new FieldWriter(128);
  const added = tableOf(updates.flatMap((update) => update.added));
  const removedIds = [...new Set(updates.flatMap((update) => update.removed.map(({ id }) => id)))];
  const removed = new Map(removedIds.map((id, place) => [id, place]));
  const list = <T>(items: readonly T[], write: (item: T) => void): void => {
    if (items.length > 0) out.varint(items.length);
    for (const item of items) write(item);
  };
  out.varint(number);
  out.varint(version);
  writeDelta(out, added.regions, removedIds);
  out.varint(updates.length);
  for (const update of updates) {
    out.varint(update.summary);
    out.varint(flagsOf(update));
    list(update.added, (region) => out.varint(added.places.get(region) as number));
    list(update.removed, ({ id }) => out.varint(removed.get(id) as number));
    list(update.attached, ([attachment, source]) => {
      out.varint(attachment);
      out.text(source);
    });
    list(update.detached, (attachment) => out.varint(attachment));
  }
  out.varint(Number(digest !== undefined));
  if (digest !== undefined) out.id(digest);
  return out.finish();
}

/** Throws unless the bytes are one well-formed report. */
export function decodeReport(bytes: Uint8Array): Report {
  const input = new FieldReader(bytes);
  const number = input.varint(ANY, 'the number of a report');
  const version = input.varint(ANY, 'a version');
  const { added, removedIds } = readDelta(input, bytes.length);
  const attachment = (): number => input.varint(ANY, 'an attachment');
  const pick = <T>(table: readonly T[]): T => table[input.varint(table.length - 1, 'the place of a region')];
  const updates = input.list(bytes.length, 'the number of updates', (): SummaryUpdate => {
    const summary = input.varint(ANY, 'the id of a summary');
    const flags = input.varint(2 * DETACHED - 1, 'the form of an update');
    const list = <T>(flag: number, limit: number, read: () => T): T[] =>
      flags & flag ? input.list(limit, 'the length of a list', read) : [];
    return {
      summary,
      widened: (flags & WIDENED) !== 0,
      added: list(ADDED, MAX_REGIONS, () => pick(added)),
      removed: list(REMOVED, MAX_REGIONS, () => ({ id: pick(removedIds) })),
      attached: list(ATTACHED, bytes.length, () => [attachment(), input.text(MAX_SOURCE_ID)]),
      detached: list(DETACHED, bytes.length, attachment),
    };
  });
  const digest = input.varint(1, 'whether there is a digest') === 1 ? input.id() : undefined;
  input.end();
  return { number, version, updates, digest };
}

function flagsOf({ widened, added, removed, attached, detached }: SummaryUpdate): number {
  const flag = (list: readonly unknown[], bit: number): number => (list.length > 0 ? bit : 0);
  const lists =
    flag(added, ADDED) | flag(removed, REMOVED) | flag(attached, ATTACHED) | flag(detached, DETACHED);
  return lists | (widened ? WIDENED : 0);
}

/** The distinct regions, and the place of each given one among them. */
function tableOf(all: readonly Region[]): { regions: Region[]; places: Map<Region, number> } {
  const regions: Region[] = [];
  const places = new Map<Region, number>();
  const byId = new Map<number, number>();
  for (const region of all) {
    let place = places.get(region) ?? byId.get(region.id);
    if (place === undefined || !equal(regions[place], region)) place = regions.push(region) - 1;
    byId.set(region.id, place);
    places.set(region, place);
  }
  return { regions, places };
}
