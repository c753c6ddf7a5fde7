/** Judges a view change by change, and at the end against the current values. */

import { REPLAY_WINDOW } from '../schedule/schedule.js';
import {
  type Append,
  allowed,
  type ClientRecord,
  describeWrite,
  type Failure,
  inForce,
  inside,
  mayBeUndone,
  type Payload,
  seconds,
  type View,
  type WireView,
  type Write,
} from './history.js';
import { DELIVERY, overlaps, type Timeline } from './timeline.js';
import type { ValueOracle } from './value-oracle.js';

/** The longest that the library waits before it asks for a snapshot. */
const RESYNC = 1000;

export class ViewOracle {
  constructor(
    private readonly timeline: Timeline,
    private readonly values: ValueOracle,
  ) {}

  /** Each key's changes alternate, and its values go forward. */
  *judgeOrder(view: View | WireView): Generator<Failure> {
    const { name, client, changes, gaps } = view;
    const open = new Set('resumed' in view ? view.resumed : []);
    const shown = new Set<string>();
    const latest = new Map<string, { write: Write; at: number }>();
    for (const { change, key, n, at } of changes) {
      const what = `${name}: ${change} of ${key} at ${seconds(at)}`;
      if (!open.delete(key) && (change === 'enter') === shown.has(key))
        yield { kind: 'change out of turn', detail: what };
      if (change === 'exit') shown.delete(key);
      else shown.add(key);
      if (n === undefined) continue;
      const [write, last] = [this.timeline.history.writes[n], latest.get(key)];
      if (write.key !== key || !allowed(client, write.point))
        yield { kind: 'unwanted change', detail: `${what} has ${describeWrite(write)}` };
      // The gap for a partial snapshot follows its changes.
      const warned = gaps.some((gap) => gap.at >= write.sentAt && gap.at <= at + DELIVERY);
      if (
        last &&
        this.values.replaces(last.write, write) &&
        !warned &&
        !this.mayGoBack(client, last, write, at)
      )
        yield {
          kind: 'view went backward',
          detail: `${what} has ${describeWrite(write)} after ${describeWrite(last.write)}`,
        };
      latest.set(key, { write, at });
    }
  }

  /** Keys enter by the filter, move within the margin, and exit only for a reason. */
  *judgeChanges(view: View): Generator<Failure> {
    const held = new Map<string, { write: Write; at: number }>();
    for (const { change, key, n, at } of view.changes) {
      const what = `${view.name}: ${change} of ${key} at ${seconds(at)}`;
      if (change === 'exit') {
        const last = held.get(key);
        if (last && !this.mayExit(view, last.write, at))
          yield { kind: 'false exit', detail: `${what}, holding ${describeWrite(last.write)}` };
        held.delete(key);
        continue;
      }
      const write = this.timeline.history.writes[n];
      const margin = change === 'enter' ? 0 : view.margin;
      if (!inForce(view, at, at).some((box) => inside(box, write.point, margin)))
        yield { kind: 'unwanted change', detail: `${what} has ${describeWrite(write)}` };
      held.set(key, { write, at });
    }
  }

  /** Each stay of a key inside the filter has its `enter`. Since changes alternate, the exits are there too. */
  *judgeEntries(view: View): Generator<Failure> {
    const { timeline } = this;
    const { client, filters, margin, gaps, changes, endedAt } = view;
    for (const key of this.values.byKey.keys()) {
      const appends = timeline.history.appends.filter((append) => append.key === key);
      for (const [i, { write, at }] of appends.entries()) {
        if (!write || write.ackedAt === Infinity || write.sentAt <= filters[0].answeredAt) continue;
        const [box] = inForce(view, at, at);
        const within = ({ write }: Append, margin: number) =>
          write && allowed(client, write.point) && inside(box, write.point, margin);
        if (!within(appends[i], 0) || (i > 0 && within(appends[i - 1], margin))) continue;
        const exit = appends.findIndex((append, j) => j > i && !within(append, margin));
        const stay = appends.slice(i, exit < 0 ? undefined : exit);
        const from = appends[i - 1]?.at ?? at;
        const due = timeline.settledBy(client, write.ackedAt);
        // The change before it may still have been on its way when the view began, changed or had a gap.
        const quietFrom = timeline.settledBy(client, from) < at ? at : from;
        // The library answers a gap by asking for a snapshot, which goes straight to the current values.
        const endOf = (gap) =>
          client.kind === 'library' ? timeline.settledBy(client, gap.at + RESYNC) : gap.at;
        const upset = gaps.some((gap) => endOf(gap) >= quietFrom && gap.at <= due + REPLAY_WINDOW);
        if (upset || endedAt <= due || inForce(view, quietFrom, due).length > 1) continue;
        // A second copy of a write that the view has had is a repeat.
        if (write.appends[0].at < at && changes.some((had) => had.n === write.n && had.at < at)) continue;
        if (this.mayHaveForked(appends, from, due)) continue;
        if (
          !changes.some(({ change, n }) => change === 'enter' && stay.some((append) => append.write.n === n))
        )
          yield { kind: 'entry missed', detail: `${view.name}: ${describeWrite(write)}` };
      }
    }
  }

  /** @param current Every key's value, once all is calm. */
  *judgeEnd(view: View, current: readonly Payload[]): Generator<Failure> {
    if (view.endedAt < Infinity) return;
    const { box } = view.filters.at(-1);
    const shown = new Map(view.changes.map(({ key, change, n }) => [key, change === 'exit' ? undefined : n]));
    for (const key of this.values.byKey.keys()) {
      const value = current.find((event) => event.key === key && allowed(view.client, event));
      const n = shown.get(key);
      const right =
        n === undefined ? !value || !inside(box, value) : n === value?.n && inside(box, value, view.margin);
      if (!right)
        yield {
          kind: 'wrong view',
          detail: `${view.name} has #${n} for ${key}, whose value is ${JSON.stringify(value)}`,
        };
    }
  }

  /** The store itself went back, and the view's broker could not know that the view had been further. */
  private mayGoBack(
    { visits }: ClientRecord,
    last: { write: Write; at: number },
    write: Write,
    at: number,
  ): boolean {
    if (last.write.ackedAt === Infinity || this.values.mayBeLost(last.write, at)) return true;
    if (last.at < last.write.ackedAt && mayBeUndone(last.write, at)) return true;
    const resumed = visits.some(({ from }) => from >= write.appends[0].at && from <= at);
    return (
      resumed && write.appends.filter((append) => append.at <= at).length > 1 && last.write.appends.length > 1
    );
  }

  private mayExit(view: View, held: Write, at: number): boolean {
    const { values, timeline } = this;
    const boxes = inForce(view, held.sentAt, at);
    const writes = values.byKey.get(held.key).filter(({ sentAt }) => sentAt <= at);
    const outside = ({ point }: Write) =>
      !point || !allowed(view.client, point) || boxes.some((box) => !inside(box, point, view.margin));
    const expired = (write: Write) => {
      const due = values.expiresFrom(write, at);
      const renewed = writes.some((other) => other.ackedAt < due && values.replaces(other, write));
      const unheard = timeline.splits.some(
        (span) => overlaps(span, due, at) && at - span.from >= REPLAY_WINDOW - 1000,
      );
      return due <= at && (!renewed || unheard);
    };
    return (
      view.gaps.some(
        (gap) => gap.at <= at + DELIVERY && at <= timeline.settledBy(view.client, gap.at, 5000),
      ) ||
      timeline.strays.some((span) => overlaps(span, at)) ||
      writes.some(
        (write) =>
          (write === held || held.ackedAt === Infinity || !values.replaces(held, write)) &&
          (outside(write) || expired(write) || values.mayBeLost(write, at)),
      ) ||
      mayBeUndone(held, at)
    );
  }

  /** Two owners may have changed the key without either seeing the other's write, so its changes have no one order. */
  private mayHaveForked(appends: readonly Append[], from: number, to: number): boolean {
    const { splits, history } = this.timeline;
    const split = splits.find((span) => overlaps(span, from, to));
    const near = appends.filter(({ at }) => at >= Math.min(from, split?.from) && at <= to);
    const died = history.lives.some(
      (life) => life.lastCopies.has(appends[0].key) && life.to >= from && life.to <= to,
    );
    return died || new Set(near.map(({ life }) => life)).size > 1;
  }
}
