/** When the mesh was disturbed, and so by when it should have caught up. */

import { REPLAY_WINDOW } from '../schedule/schedule.js';
import type { ClientRecord, History, Life, Span } from './history.js';

/** After a cut: a hanging dial times out, a probe gets through, and trees form again. */
export const HEALING = 5000;
/** After a start, a reconnect, or a death that shows at once. */
export const REPAIR = 2000;
/** An undisturbed mesh delivers anything within this. */
export const DELIVERY = 500;
/** Brokers notice that the journal was emptied, and store their values again. */
const RESTORING = 10_000;

export const overlaps = (span: Span, from: number, to = from) => span.from <= to && span.to >= from;

const extend = (spans: readonly Span[], ms: number) => spans.map(({ from, to }) => ({ from, to: to + ms }));

export function merge(spans: readonly Span[], slack = 0): Span[] {
  const merged: Span[] = [];
  for (const { from, to } of spans.toSorted((a, b) => a.from - b.from)) {
    const last = merged.at(-1);
    if (last && from <= last.to + slack) last.to = Math.max(last.to, to);
    else merged.push({ from, to });
  }
  return merged;
}

/** The first time by which `needed` ms in a row, from `from` on, have been outside these merged spans. */
export function clearOf(spans: readonly Span[], from: number, needed = DELIVERY): number {
  let start = from;
  for (const span of spans) if (overlaps(span, start, start + needed)) start = span.to;
  return start + needed;
}

function between(spans: readonly Span[]): Span[] {
  const merged = merge(spans);
  return [{ to: 0 }, ...merged]
    .map(({ to }, i) => ({ from: to, to: merged[i]?.from ?? Infinity }))
    .filter(({ from, to }) => from < to);
}

export class Timeline {
  /** Some broker was out of reach, and may have been alive. */
  readonly splits: Span[];
  /** A broker ran by itself, and nobody could know that there were two meshes. */
  readonly strays: Span[];
  readonly journalTroubles: Span[];
  /** All disturbances of the mesh, with the time to recover from them. */
  readonly unrest: Span[];
  private readonly byClient = new Map<ClientRecord, Span[]>();

  constructor(readonly history: History) {
    const { lives, cuts, journalTroubles } = history;
    const silences = lives
      .filter(({ end }) => end === 'vanish')
      .map(({ to, provedDeadAt }) => ({ from: to, to: Math.min(provedDeadAt, to + REPLAY_WINDOW) }));
    const starts = lives.filter(({ stray }) => stray).map(({ from }) => ({ from, to: from }));
    const apart = merge(extend([...cuts, ...silences, ...starts], HEALING));
    this.strays = starts.map(({ from }) => ({ from, to: clearOf(apart, from) }));
    this.splits = apart;
    this.journalTroubles = merge(extend(journalTroubles, HEALING));
    this.unrest = this.unrestWithout(undefined);
  }

  /** The mesh's unrest, leaving out one broker's end. */
  unrestWithout(spared: Life | undefined): Span[] {
    const { lives, upsets, journalLosses } = this.history;
    const changes = lives.flatMap((life) => [
      { from: life.from, to: life.from },
      ...(life.end && life !== spared ? [{ from: life.stoppingAt, to: life.to }] : []),
    ]);
    const wipes = journalLosses
      .filter(({ wiped }) => wiped)
      .map(({ at }) => ({ from: at, to: at + RESTORING }));
    const brief = extend([...changes, ...upsets, ...between(lives)], REPAIR);
    return merge([...this.splits, ...this.journalTroubles, ...wipes, ...brief], DELIVERY);
  }

  /** When a client had no connection to a broker that ran, or did not read. */
  away({ visits, stalls }: ClientRecord): Span[] {
    const served = visits.map(({ from, to, life }) => ({ from, to: Math.max(from, Math.min(to, life.to)) }));
    return extend([...between(served), ...stalls], REPAIR);
  }

  /** By when all that happened up to `time` should have reached a client, given `needed` ms of calm. */
  settledBy(client: ClientRecord, time: number, needed = DELIVERY): number {
    let spans = this.byClient.get(client);
    if (spans === undefined) {
      spans = merge([...this.unrest, ...this.away(client)]);
      this.byClient.set(client, spans);
    }
    return clearOf(spans, time, needed);
  }

  /** When a client could not hear from a broker. Cuts among other brokers do not count: the mesh goes round them. */
  outOfReach(client: ClientRecord, life: Life): Span[] {
    const cuts = this.history.cuts.filter((cut) =>
      client.visits.some(
        (visit) =>
          overlaps(visit, cut.from, cut.to) &&
          (cut.parts(life.name, visit.life.name) || cut.parts(client.name, visit.life.name)),
      ),
    );
    return merge([...extend(cuts, HEALING), ...this.strays, ...this.away(client)]);
  }

  /** The most by which brokers' times of day, and the true time, have differed up to a time. */
  skewUntil(time: number): number {
    const skews = this.history.skews.filter(({ at }) => at <= time).map(({ skew }) => skew);
    return Math.max(0, ...skews) - Math.min(0, ...skews);
  }
}
