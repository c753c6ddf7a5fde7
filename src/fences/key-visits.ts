import type { Position } from '../protocol/messages.js';
import { PENDING, type StoredValue, type ValueExtra } from '../store/store.js';
import type { Fence } from './fence.js';

/** The state is stored in the journal, so a change of layout needs a new number. */
const STATE_FORMAT = 1;
/** Owners that a key remembers the last change of. */
const HISTORY = 4;
/** What the state takes in memory, and a visit or an unsent change beside its text. */
const STATE_BYTES = 640;
const ENTRY_BYTES = 200;

/** A key's stay in one fence. Times are those of the hybrid clock, in microseconds. */
export interface Visit {
  readonly id: string;
  readonly to: string;
  readonly since: number;
  /** The newest version of the fence that it has been judged by. */
  version: number;
  dwelt: boolean;
  idled: boolean;
  /** While its updates are ignored: when it last had one that was not. Otherwise 0. */
  seenAt: number;
  /** Looked up by `id`, and not stored. */
  fence: Fence | undefined;
}

/** An event that has not been published. Whoever publishes it gives it this id, so a repeat is known as one. */
export type UnsentVisit = readonly [
  to: string,
  publisher: string,
  number: number,
  version: number,
  text: string,
];

type PackedVisits = [
  format: number,
  visits: [
    id: string,
    to: string,
    since: number,
    version: number,
    dwelt: boolean,
    idled: boolean,
    seenAt: number,
  ][],
  outbox: UnsentVisit[],
  published: [to: string, ...Position][],
  history: [publisher: string, version: number][],
  fixes: [ignore: string, text: string][],
];

/**
 * What a key is inside of, and the events that its fences owe. It is part of the key's value, and so is copied, handed
 * over and journalled with it. An event leaves the outbox only after the copies have it there, so a change is published
 * at least once if its write survives, and never otherwise.
 */
export class KeyVisits implements ValueExtra {
  visits: Visit[] = [];
  outbox: UnsentVisit[] = [];
  /** For each stream, where its last event went, so that another owner's can follow it. */
  published: PackedVisits[3] = [];
  /** The last change that each of its latest owners has made, newest first. */
  history: PackedVisits[4] = [];
  /** While updates are ignored, the last value that was not, by the name of the `ignore` filter. For `cross`. */
  fixes: PackedVisits[5] = [];
  /** The copies and the journal have the outbox up to this version. This is not stored. */
  durableUpTo = 0;
  /** The `signature` of the last update, if another with the same would change nothing. This is not stored. */
  settled: string | undefined;
  /** The outbox has events. These two are fields, since every write reads them and the lists are seldom in the cache. */
  pending = false;
  private size = 0;
  private packed: string | undefined;

  /** The state of an item that has one. It is parsed once, and only on an owner. */
  static of(item: StoredValue): KeyVisits | undefined {
    const { extra } = item;
    if (extra === undefined || extra instanceof KeyVisits) return extra;
    const state = KeyVisits.parse(extra.text);
    item.extra = state;
    return state;
  }

  static parse(text: string): KeyVisits {
    const [format, visits, outbox, published, history, fixes] = JSON.parse(
      text.slice(text.indexOf('[')),
    ) as PackedVisits;
    if (format !== STATE_FORMAT)
      throw new Error(`visits in format ${Number(format)}, but this broker reads ${STATE_FORMAT}`);
    const state = Object.assign(new KeyVisits(), {
      outbox,
      published,
      history,
      fixes,
      pending: outbox.length > 0,
    });
    state.visits = visits.map(([id, to, since, version, dwelt, idled, seenAt]) => ({
      id,
      to,
      since,
      version,
      dwelt,
      idled,
      seenAt,
      fence: undefined,
    }));
    state.packed = text;
    return state;
  }

  /** Worked out when a copy or the journal needs it, and again only after a change. */
  get text(): string {
    if (this.packed !== undefined) return this.packed;
    const visits = this.visits.map(({ id, to, since, version, dwelt, idled, seenAt }): PackedVisits[1][0] => [
      id,
      to,
      since,
      version,
      dwelt,
      idled,
      seenAt,
    ]);
    const packed: PackedVisits = [
      STATE_FORMAT,
      visits,
      this.outbox,
      this.published,
      this.history,
      this.fixes,
    ];
    this.packed = (this.pending ? PENDING : '') + JSON.stringify(packed);
    return this.packed;
  }

  get bytes(): number {
    if (this.size > 0) return this.size;
    let bytes = STATE_BYTES + ENTRY_BYTES * this.visits.length;
    for (const unsent of this.outbox) bytes += ENTRY_BYTES + 2 * unsent[4].length;
    for (const fix of this.fixes) bytes += ENTRY_BYTES + 2 * fix[1].length;
    this.size = bytes;
    return bytes;
  }

  touch(): number {
    return this.size + (this.settled?.length ?? 0);
  }

  /** Call it before any change of the visits or the fixes. */
  changed(): void {
    this.packed = undefined;
    this.settled = undefined;
    this.size = 0;
  }

  /** The first events of the outbox have been published. */
  sent(count: number): void {
    this.outbox = this.outbox.slice(count);
    this.pending = this.outbox.length > 0;
    this.packed = undefined;
    this.size = 0;
  }

  owe(unsent: UnsentVisit): void {
    const [, publisher, , version] = unsent;
    const { history } = this;
    this.outbox.push(unsent);
    this.pending = true;
    if (history[0]?.[0] === publisher) history[0][1] = version;
    else
      this.history = [
        [publisher, version] as PackedVisits[4][0],
        ...history.filter(([name]) => name !== publisher),
      ].slice(0, HISTORY);
    this.changed();
  }

  /** Whether this state has taken in the other's last change. If not, two owners have each made changes of their own. */
  follows({ history: [last] }: KeyVisits): boolean {
    if (last === undefined) return true;
    const { history } = this;
    const known = history.find(([publisher]) => publisher === last[0]);
    return known === undefined
      ? history.length === HISTORY && last[1] < history[HISTORY - 1][1]
      : known[1] >= last[1];
  }
}
