/** What each key's value may be at any time, from when its writes were sent and acknowledged. */

import { REPLAY_WINDOW } from '../schedule/schedule.js';
import {
  allowed,
  describeWrite,
  type Failure,
  inside,
  type Life,
  type Query,
  seconds,
  type Write,
} from './history.js';
import { clearOf, merge, overlaps, REPAIR, type Timeline } from './timeline.js';

/** An owner and its replicas. */
const HOLDERS = 3;
/** Elapsed clocks drift, and a time to live is rounded on its way. */
const EARLY_MS = 100;

export class ValueOracle {
  readonly byKey = new Map<string, Write[]>();
  /** Brokers that may have taken the last copies of values with them. */
  private readonly fatal: Life[];

  constructor(private readonly timeline: Timeline) {
    const { writes, lives } = timeline.history;
    for (const write of writes)
      if (write.key !== undefined) this.byKey.set(write.key, [...(this.byKey.get(write.key) ?? []), write]);
    this.fatal = lives.filter((life) => life.lastCopies.size > 0 && this.mayLoseValues(life));
  }

  /** Whether `later` wins over `earlier` wherever the two meet. */
  replaces(later: Write, earlier: Write): boolean {
    if (later.publisher === earlier.publisher && earlier.failed === undefined) return later.n > earlier.n;
    if (later.sentAt <= earlier.ackedAt) return false;
    // An owner that has not seen the earlier write goes by the time of day.
    const unseen =
      this.timeline.splits.some((span) => overlaps(span, later.sentAt, later.answeredAt)) ||
      this.mayBeLost(earlier, later.answeredAt);
    // A write that was sent twice may be stamped by its second broker after the first has acknowledged it.
    const again = this.timeline.history.secondCopies.filter(
      ({ key, from }) => key === earlier.key && from >= earlier.sentAt && from <= earlier.ackedAt,
    );
    const stamped = Math.max(
      earlier.ackedAt,
      ...earlier.appends.map(({ at }) => at),
      ...again.map(({ to }) => to),
    );
    return !unseen || later.sentAt - stamped > this.timeline.skewUntil(later.answeredAt) + 1;
  }

  mayBeLost(write: Write, by: number): boolean {
    const { key, sentAt } = write;
    const fatal = (life: Life) => life.to >= sentAt && life.stoppingAt <= by && life.lastCopies.has(key);
    return this.fatal.some(fatal) || this.overwrittenByCopy(write, by);
  }

  /** In a split, an owner that had not seen another publisher's earlier write applied a copy of it over this one. */
  private overwrittenByCopy({ key, publisher, sentAt }: Write, by: number): boolean {
    const { history, splits } = this.timeline;
    const twice = (this.byKey.get(key) ?? [])
      .filter((other) => other.publisher !== publisher && other.appends.length > 1)
      .map(({ appends }) => ({ from: appends[0].at, to: appends.at(-1).at, key }));
    const deleted = history.secondCopies.filter(({ deletion, from }) => deletion && from < sentAt);
    return [...twice, ...deleted].some(
      (copies) =>
        copies.key === key &&
        copies.to >= sentAt &&
        copies.to <= by &&
        splits.some((span) => overlaps(span, copies.to)),
    );
  }

  /** This write is such a copy. What it replaced is gone, so it stands in for that when the split heals. */
  private overwroteAsCopy(copy: Write, by: number): boolean {
    const last = copy.appends.at(-1);
    const replaced = this.timeline.history.appends.findLast(
      ({ key, life, at, write }) =>
        key === copy.key && life === last.life && at <= last.at && write && write !== copy,
    );
    return (
      copy.appends.length > 1 &&
      replaced !== undefined &&
      replaced.write.publisher !== copy.publisher &&
      replaced.write.sentAt > copy.ackedAt &&
      this.overwrittenByCopy(replaced.write, by)
    );
  }

  /** The earliest that a value may expire. */
  expiresFrom({ sentAt, ttlMs = Infinity }: Write, by: number): number {
    return sentAt + ttlMs - EARLY_MS - this.reloadSkew(sentAt, by);
  }

  /** The time by which it must have. Expiry waits for brokers that are out of reach, and for the journal. */
  expiresBy({ ttlMs = Infinity, appends, sentAt }: Write, by: number): number {
    const { splits, journalTroubles } = this.timeline;
    const due = Math.max(sentAt, ...appends.map(({ at }) => at)) + ttlMs + this.reloadSkew(sentAt, by);
    return clearOf(merge([...splits, ...journalTroubles]), due, REPAIR);
  }

  /** An answer that is not partial must show each key in a state that it may have had while the query was open. */
  *judge({ client, box, askedAt, answeredAt, result }: Query): Generator<Failure> {
    if (result === undefined) return;
    const name = `a query of ${client.name} at ${seconds(askedAt)}`;
    const shows = ({ point }: Write) => point && allowed(client, point) && (!box || inside(box, point));
    const excused =
      result.partial || this.timeline.strays.some((span) => overlaps(span, askedAt, answeredAt));
    for (const [key, writes] of this.byKey) {
      const found = result.events
        .filter((event) => event.key === key)
        .map(({ n }) => this.timeline.history.writes[n]);
      const [value] = found;
      if ((found.length > 1 && !excused) || !found.every(shows))
        yield { kind: 'unwanted value', detail: `${name} has ${found.map(describeWrite)}` };
      if (excused) continue;
      const firm = writes.filter((write) => write.ackedAt < askedAt && !this.mayBeLost(write, answeredAt));
      const replacement = (write: Write) => firm.find((other) => this.replaces(other, write));
      if (value !== undefined) {
        const newer = replacement(value);
        if (newer && !this.overwroteAsCopy(value, answeredAt))
          yield {
            kind: 'stale value',
            detail: `${name} has ${describeWrite(value)}, not ${describeWrite(newer)}`,
          };
        else if (askedAt > this.expiresBy(value, answeredAt))
          yield { kind: 'expired value', detail: `${name} has ${describeWrite(value)}` };
        continue;
      }
      const hidden = (write: Write) =>
        !shows(write) ||
        this.expiresFrom(write, answeredAt) <= answeredAt ||
        this.mayBeLost(write, answeredAt);
      if (firm.length > 0 && !writes.some((w) => w.sentAt <= answeredAt && hidden(w) && !replacement(w)))
        yield { kind: 'missing value', detail: `${name} lacks ${describeWrite(firm.at(-1))}` };
    }
  }

  /** A value that is read back from the journal expires by the time of day. */
  private reloadSkew(from: number, to: number): number {
    const { lives, inventions } = this.timeline.history;
    const moved =
      inventions.some((time) => overlaps({ from, to }, time, time + REPAIR)) ||
      lives.some((life) => life.from > 0 && overlaps({ from, to }, life.from)) ||
      lives.some((life) => overlaps({ from, to }, life.to));
    const split = this.timeline.splits.some((span) => overlaps(span, from, to));
    return (moved || split) && lives.some(({ journalled }) => journalled) ? this.timeline.skewUntil(to) : 0;
  }

  /** The journal did not cover its end, and enough brokers went with it, or it was cut off. */
  mayLoseValues(life: Life): boolean {
    const { history, unrest, splits } = this.timeline;
    const span = unrest.find((each) => overlaps(each, life.to));
    const { from } = span;
    const covered =
      history.lives.every((other) => other.journalled || other.to < from - REPLAY_WINDOW) &&
      !history.journalLosses.some(({ at, wiped }) => wiped && overlaps(span, at));
    if (covered) return false;
    if (
      splits.some(
        (split) => overlaps(split, from, life.to) && history.cuts.some((cut) => overlaps(split, cut.from)),
      )
    )
      return true;
    if (this.timeline.strays.some((stray) => overlaps(stray, from, life.to))) return true;
    const ended = history.lives.filter((other) => other.to >= from && other.stoppingAt <= life.to);
    const stayed = history.lives.some(
      (other) => other.from < life.stoppingAt - REPAIR && other.stoppingAt > life.to,
    );
    return !stayed || (ended.length >= HOLDERS && ended.some(({ end }) => end !== 'drain'));
  }
}
