/** A fence as it is stored, and as owners evaluate it. */

import { hashText } from '../core/hash.js';
import { intersect, widen } from '../filter/algebra.js';
import type { Filter } from '../filter/box.js';
import { parseFilter } from '../filter/parse.js';
import { Projection } from '../match/projection.js';
import { parseJson, stringifyJson } from '../protocol/json.js';
import type { FenceChange, ListedFence } from '../protocol/messages.js';

/** Fences are the current values of this stream, which no client may name. */
export const FENCE_STREAM = '\u0000fences';
/** Records are stored in the journal, so a change of layout needs a new number. */
const RECORD_FORMAT = 1;

/** The current value that stores a fence. */
export interface FenceRecord {
  readonly format: number;
  /** Its key, from `fenceId`. */
  readonly id: string;
  readonly stream: string;
  readonly scope: string;
  /** Random. Brokers compare the mean of a stream's, to see whether they have the same fences. */
  readonly stamp: number;
  /** A removed fence stays for a while, so that any owner can give its keys their exits. */
  readonly removed: boolean;
  readonly fence: ListedFence;
}

export function fenceId({
  stream,
  scope = '',
  name,
}: Pick<ListedFence, 'stream' | 'scope' | 'name'>): string {
  return JSON.stringify([stream, scope, name]);
}

/** Names the fences of the tokens that have this filter, as they spell it. */
export function scopeOf(confinement: unknown): string {
  const text = stringifyJson(confinement);
  return [1, 2, 3].map((seed) => hashText(text, seed).toString(36).padStart(7, '0')).join('');
}

export function recordText(fence: ListedFence, stamp: number, removed: boolean): string {
  const { stream, scope = '' } = fence;
  const record: FenceRecord = {
    format: RECORD_FORMAT,
    id: fenceId(fence),
    stream,
    scope,
    stamp,
    removed,
    fence,
  };
  return stringifyJson(record);
}

export function readRecord(text: string): FenceRecord {
  const record = parseJson(text) as FenceRecord;
  if (record.format !== RECORD_FORMAT)
    throw new Error(`a fence in format ${Number(record.format)}, but this broker reads ${RECORD_FORMAT}`);
  return record;
}

/** One version of a fence, compiled. It keeps none of its definition's filters as they were written. */
export class Fence {
  readonly id: string;
  readonly stream: string;
  readonly scope: string;
  readonly to: string;
  readonly stamp: number;
  readonly removed: boolean;
  /** Keys enter by `inner`, and stay while inside `outer`. Both are within the confinement. */
  readonly inner: Filter;
  readonly outer: Filter;
  /** The filter as it was given, for `cross`. */
  readonly shape: Filter;
  readonly confinement: Filter | undefined;
  /** Fences with the same `name` here ignore the same updates. */
  readonly ignore: { readonly name: string; readonly filter: Filter } | undefined;
  readonly detect: readonly FenceChange[];
  /** In microseconds, as versions are. Infinite unless it is detected. */
  readonly dwell: number;
  readonly idle: number;
  readonly lift: Projection | undefined;
  /** As JSON. */
  readonly name: string;
  readonly meta: string;
  /** Another version has taken its place, or it has been forgotten. */
  outdated = false;
  /** Scratch space of the evaluator: the last update that lay inside `outer`, that may yet enter, and that it has dealt with. */
  matchedAt = 0;
  admittedAt = 0;
  visitedAt = 0;

  /** @throws RangecastError for a filter or a margin that is not valid. */
  constructor(
    { id, stream, scope, stamp, removed, fence }: FenceRecord,
    readonly version: number,
  ) {
    const {
      name,
      to,
      filter,
      margin,
      ignore,
      confine = [],
      detect = [],
      dwell = 0,
      idle = 0,
      lift,
      meta = {},
    } = fence;
    const confinement =
      confine.length === 0 ? undefined : confine.map((each) => parseFilter(each)).reduce(intersect);
    const confined = (asked: Filter): Filter =>
      confinement === undefined ? asked : intersect(asked, confinement);
    this.id = id;
    this.stream = stream;
    this.scope = scope;
    this.to = to;
    this.stamp = stamp;
    this.removed = removed;
    this.shape = parseFilter(filter);
    this.inner = confined(this.shape);
    this.outer = margin === undefined ? this.inner : confined(widen(this.shape, margin));
    this.confinement = confinement;
    // A value that leaves the confinement exits, whatever else it holds.
    this.ignore =
      ignore === undefined
        ? undefined
        : { name: scopeOf([ignore, confine]), filter: confined(parseFilter(ignore)) };
    this.detect = detect;
    this.dwell = detect.includes('dwell') ? dwell * 1e6 : Number.POSITIVE_INFINITY;
    this.idle = detect.includes('idle') ? idle * 1e6 : Number.POSITIVE_INFINITY;
    this.lift = lift?.length ? Projection.of(lift) : undefined;
    this.name = JSON.stringify(name);
    this.meta = stringifyJson(meta);
  }

  /** The same fence, for one whose record has gone. */
  asRemoved(): Fence {
    return Object.assign(Object.create(Fence.prototype), this, { removed: true, outdated: false });
  }

  /** All that it holds of filters. */
  get filters(): Filter[] {
    return [...new Set([this.shape, this.inner, this.outer, this.ignore?.filter ?? []])];
  }
}
