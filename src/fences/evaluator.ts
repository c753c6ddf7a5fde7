import { randomId } from '../core/clock.js';
import { hashText } from '../core/hash.js';
import { isInside } from '../filter/evaluate.js';
import type { EventBlock } from '../match/event-block.js';
import type { MeshContext } from '../overlay/context.js';
import type { ExitReason, FenceChange } from '../protocol/messages.js';
import type { StoredValue } from '../store/store.js';
import type { Fence } from './fence.js';
import type { FenceSet } from './fence-set.js';
import { KeyVisits, type Visit } from './key-visits.js';

/** What has happened to some keys. `filter` stands for no write at all: their present values meet changed fences. */
export interface KeyUpdate {
  readonly set: FenceSet;
  readonly reason: ExitReason;
  /** The new values. Absent for deletions and expiries. */
  readonly events: EventBlock | undefined;
  /** By the hybrid clock. */
  readonly now: number;
  /** A row's own time, as JSON, if it has one. */
  timeOf?(row: number): string | undefined;
  /** A visit to a fence that is unknown is dropped if that is older than this version. Otherwise it is left alone. */
  readonly knownUpTo?: number;
}

/**
 * Works out what an update means to each fence, and puts the events in the key's outbox: its exits, then what it has
 * crossed, then its entries. It is called before the item gets its new value.
 */
export class FenceEvaluator {
  private readonly name: string;
  private numbered = 0;
  private readonly publishers = new WeakMap<FenceSet, string>();
  /** The last time that was written out, which a batch's events share. */
  private stamped = { ms: 0, json: '' };
  /** The key at hand has changed its state. */
  private changed = false;

  constructor(private readonly context: MeshContext) {
    this.name = `fences-${randomId(context.random)}`;
  }

  /** Returns whether the key's state has changed. */
  update(item: StoredValue, update: KeyUpdate, row: number): boolean {
    const { set, events, reason } = update;
    const state = KeyVisits.of(item);
    const { hits, crossings } = set;
    const plain = events !== undefined && crossings.size === 0;
    if (
      plain &&
      (state === undefined || state.settled !== undefined) &&
      set.hasSignature(events, row, state?.settled)
    )
      return false;
    const number = set.match(events, row);
    this.changed = false;
    if (state !== undefined && state.visits.length > 0) this.judgeVisits(item, state, update, row, number);
    if (reason === 'moved' && crossings.size > 0 && item.text !== undefined)
      this.findCrossings(item, item.text, update, row, number);
    else if (events === undefined && state?.fixes.length) this.change(item).fixes = [];
    for (const fence of hits) {
      if (fence.admittedAt !== number || fence.visitedAt === number || set.isIgnored(fence, number)) continue;
      const { id, to, version } = fence;
      this.change(item).visits.push({
        id,
        to,
        since: update.now,
        version,
        dwelt: false,
        idled: false,
        seenAt: 0,
        fence,
      });
      this.emit(item, update, row, fence, to, 'enter', reason, (events as EventBlock).sharedText(row));
    }
    const after = KeyVisits.of(item);
    if (after !== undefined)
      after.settled = plain && reason === 'moved' ? set.signature(events, row) : undefined;
    return this.changed;
  }

  /** Reports the stays that have lasted long enough. Returns whether the key's state has changed. */
  checkTimers(item: StoredValue, set: FenceSet, now: number): boolean {
    this.changed = false;
    for (const visit of KeyVisits.of(item)?.visits ?? []) {
      const fence = fenceOf(visit, set);
      if (fence?.removed === false) this.fireTimers(item, visit, fence, { set, now });
    }
    return this.changed;
  }

  private judgeVisits(
    item: StoredValue,
    state: KeyVisits,
    update: KeyUpdate,
    row: number,
    number: number,
  ): void {
    const { set, events, reason, knownUpTo = 0 } = update;
    const { visits } = state;
    let kept = 0;
    for (const visit of visits) {
      const fence = fenceOf(visit, set);
      if (fence === undefined || fence.version < visit.version) {
        // Another owner has judged it by a version that this broker has yet to read.
        if (fence !== undefined) fence.visitedAt = number;
        if (fence === undefined && visit.version < knownUpTo) this.change(item);
        else visits[kept++] = visit;
        continue;
      }
      const current = !fence.removed && fence.to === visit.to;
      const ignored = current && set.isIgnored(fence, number);
      if (current) fence.visitedAt = number;
      if (current && (fence.dwell < Infinity || fence.idle < Infinity))
        this.fireTimers(item, visit, fence, update);
      if (!current || (!ignored && fence.matchedAt !== number)) {
        this.change(item);
        const text = events?.sharedText(row);
        const shown = text !== undefined && isVisible(fence, text) ? text : (item.text ?? '{}');
        // A fence that another token has narrowed may not show even that.
        this.emit(
          item,
          update,
          row,
          fence,
          visit.to,
          'exit',
          current ? reason : 'filter',
          isVisible(fence, shown) ? shown : '{}',
        );
        continue;
      }
      visits[kept++] = visit;
      const seenAt =
        reason !== 'moved'
          ? visit.seenAt
          : ignored && fence.idle < Infinity
            ? visit.seenAt || item.version
            : 0;
      const idled = visit.idled && (ignored || reason !== 'moved');
      if (seenAt === visit.seenAt && idled === visit.idled && fence.version === visit.version) continue;
      this.change(item);
      Object.assign(visit, { seenAt, idled, version: fence.version });
    }
    if (kept < visits.length) visits.length = kept;
  }

  private fireTimers(
    item: StoredValue,
    visit: Visit,
    fence: Fence,
    { set, now }: Pick<KeyUpdate, 'set' | 'now'>,
  ): void {
    const [dwelt, idled] = [
      !visit.dwelt && now >= dwellAt(visit, fence),
      !visit.idled && now >= idleAt(visit, fence, item),
    ];
    if (!dwelt && !idled) return;
    this.change(item);
    visit.dwelt ||= dwelt;
    visit.idled ||= idled;
    for (const change of ['dwell', 'idle'] as const)
      if (change === 'dwell' ? dwelt : idled)
        this.emit(item, { set }, 0, fence, visit.to, change, undefined, item.text ?? '{}');
  }

  /** The line begins at the last position that the fence did not ignore. */
  private findCrossings(
    item: StoredValue,
    last: string,
    update: KeyUpdate,
    row: number,
    number: number,
  ): void {
    const { set } = update;
    const text = (update.events as EventBlock).sharedText(row);
    for (const [name, crossings] of set.crossings) {
      const fix = name === '' ? undefined : KeyVisits.of(item)?.fixes.find(([ignore]) => ignore === name);
      if (set.ignores.get(name)?.matchedAt === number) {
        if (fix === undefined) this.change(item).fixes.push([name, last]);
        continue;
      }
      if (fix !== undefined) {
        const state = this.change(item);
        state.fixes = state.fixes.filter((each) => each !== fix);
      }
      const from = fix?.[1] ?? last;
      for (const fence of crossings.crossed(from, text)) {
        if (fence.visitedAt === number || fence.admittedAt === number) continue;
        // A key's first fix may itself be one to ignore.
        if (fence.ignore !== undefined && isInside(fence.ignore.filter, from)) continue;
        if (isVisible(fence, from) && isVisible(fence, text))
          this.emit(item, update, row, fence, fence.to, 'cross', 'moved', text);
      }
    }
  }

  private change(item: StoredValue): KeyVisits {
    const state = KeyVisits.of(item) ?? new KeyVisits();
    item.extra = state;
    state.changed();
    this.changed = true;
    return state;
  }

  private emit(
    item: StoredValue,
    { set, timeOf }: Pick<KeyUpdate, 'set' | 'timeOf'>,
    row: number,
    fence: Fence,
    to: string,
    change: FenceChange,
    reason: ExitReason | undefined,
    value: string,
  ): void {
    if (!fence.detect.includes(change)) return;
    const time = (reason === 'moved' && timeOf?.(row)) || this.timeOfDay();
    const lifted = fence.lift?.text(value).slice(1, -1);
    const why = reason === undefined ? '' : `,"reason":"${reason}"`;
    const text = `{"fence":${fence.name},"change":"${change}"${why},"key":${JSON.stringify(item.key)},"time":${time},"event":${value},"meta":${fence.meta}${lifted ? `,${lifted}` : ''}}`;
    this.change(item).owe([
      to,
      this.publisherOf(set),
      ++this.numbered,
      this.context.mesh.versions.next(),
      text,
    ]);
  }

  /** One for each stream, since two streams may have the same key, and subscribers tell repeats by publisher and key. */
  private publisherOf(set: FenceSet): string {
    const publisher = this.publishers.get(set) ?? `${this.name}-${hashText(set.stream).toString(36)}`;
    this.publishers.set(set, publisher);
    return publisher;
  }

  private timeOfDay(): string {
    const ms = Math.floor(this.context.clock.wall());
    if (ms !== this.stamped.ms) this.stamped = { ms, json: JSON.stringify(new Date(ms)) };
    return this.stamped.json;
  }
}

/** When the key's next `dwell` or `idle` is due, if it reports nothing more. */
export function nextTimer(item: StoredValue, set: FenceSet): number {
  let due = Number.POSITIVE_INFINITY;
  for (const visit of KeyVisits.of(item)?.visits ?? []) {
    const fence = fenceOf(visit, set);
    if (fence === undefined || fence.removed) continue;
    if (!visit.dwelt) due = Math.min(due, dwellAt(visit, fence));
    if (!visit.idled) due = Math.min(due, idleAt(visit, fence, item));
  }
  return due;
}

function fenceOf(visit: Visit, set: FenceSet): Fence | undefined {
  if (visit.fence?.outdated !== false) visit.fence = set.byId.get(visit.id);
  return visit.fence;
}

function dwellAt({ since }: Visit, { dwell }: Fence): number {
  return since + dwell;
}

/** A value's version is the time of its last write, give or take microseconds. */
function idleAt({ seenAt }: Visit, { idle }: Fence, { version }: StoredValue): number {
  return (seenAt || version) + idle;
}

function isVisible({ confinement }: Fence, text: string): boolean {
  return confinement === undefined || isInside(confinement, text);
}
