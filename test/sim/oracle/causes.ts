/** Which losses and which gaps the faults of a run explain. It goes by the schedule, never by a gap's reason. */

import { KEYED_STREAM, REPLAY_WINDOW, SOURCE_MEMORY } from '../schedule/schedule.js';
import type { Append, ClientRecord, Life, Subscription, View, Watch } from './history.js';
import { HEALING, merge, overlaps, REPAIR, type Timeline } from './timeline.js';

/** Whether an event, as one broker took it, may have been beyond a subscription's reach for good. */
export function mayBeMissed(timeline: Timeline, append: Append, subscription: Subscription): boolean {
  const { client, since, filters } = subscription;
  const { life, at } = append;
  const asked = since === undefined ? [] : [{ from: since, to: filters[0].askedAt }];
  const due = timeline.settledBy(client, Math.max(at, filters[0].askedAt));
  const apart = merge([...timeline.outOfReach(client, life), ...asked]).find((span) =>
    overlaps(span, at, at + REPAIR),
  );
  if (apart && apart.to - apart.from > SOURCE_MEMORY) return true;
  const logGone =
    (life.to <= due && !leftCleanly(timeline, life, subscription)) ||
    (apart && apart.to - at > REPLAY_WINDOW);
  const dropped = timeline.history.journalLosses.some(
    (loss) => loss.at <= due && (loss.dropped.get(append.source) ?? 0) >= append.seq,
  );
  const unread = timeline.journalTroubles.some(
    (span) => overlaps(span, at, due) && span.to - span.from > REPLAY_WINDOW,
  );
  return Boolean(logGone) && (dropped || unread || !sharesJournal(life, client, at, due));
}

/** Whether anything in the run accounts for a gap at this time. */
export function explainsGap(timeline: Timeline, watch: Subscription | View, at: number): boolean {
  const { lives, journalLosses, appends } = timeline.history;
  const { client, stream } = watch;
  const since = 'since' in watch ? watch.since : undefined;
  const { askedAt } = watch.filters[0];
  /** It happened before the gap, and the news need not have reached the client any earlier. */
  const fresh = (time: number, needed = REPAIR) => {
    const replayed = since !== undefined && time >= since - timeline.skewUntil(at) - REPAIR;
    return time <= at && at <= timeline.settledBy(client, replayed ? Math.max(time, askedAt) : time, needed);
  };

  const outages = merge([...timeline.splits, ...timeline.journalTroubles, ...timeline.away(client)]);
  const tooLong = outages.some(
    ({ from, to }) => to - from >= REPLAY_WINDOW && fresh(from + REPLAY_WINDOW - HEALING),
  );
  const died = lives.some((life) => {
    if (life.end === undefined) return false;
    // A broker that dies unseen may have begun any source.
    const unseen = timeline.splits.some((span) => overlaps(span, life.stoppingAt, life.to));
    if (unseen) return fresh(life.to, REPLAY_WINDOW + HEALING) || fresh(life.provedDeadAt);
    if (!fresh(life.to) || leftCleanly(timeline, life, watch)) return false;
    // So may one that dies together with those that would have noticed.
    if (
      lives.some((other) => other !== life && Math.abs(other.to - life.to) < REPAIR && other.end !== 'drain')
    )
      return true;
    const troubled = timeline.journalTroubles.some((span) => overlaps(span, life.to, at));
    return life.streams.has(stream) && (troubled || !sharesJournal(life, client, life.to, at));
  });
  const journalLost = journalLosses.some(
    (loss) => fresh(loss.at) || (loss.at <= at && lives.some((life) => life.to >= loss.at && fresh(life.to))),
  );
  // A mesh that has started afresh knows nothing of the time before, unless the journal tells it.
  const forgotten = lives.some(
    (life) =>
      (life.stray ||
        lives.every((other) => other.from >= life.from || other.stoppingAt <= life.from + REPAIR)) &&
      (life.from > 0 || since !== undefined) &&
      fresh(life.from) &&
      (life.from === 0 || life.stray || lives.some((other) => !other.journalled)),
  );
  const split = timeline.splits.find(({ from, to }) => from <= at && fresh(Math.min(to, at)));
  // On both sides of a split a key has an owner, and their events cannot be put in one order.
  const twoOwners =
    stream === KEYED_STREAM &&
    split !== undefined &&
    appends.some(
      (a) =>
        a.key !== undefined &&
        overlaps(split, a.at) &&
        a.at <= at &&
        appends.some((b) => b.key === a.key && b.life !== a.life && b.at <= at),
    );
  return (
    tooLong ||
    died ||
    journalLost ||
    forgotten ||
    twoOwners ||
    ('changes' in watch && mayBePartial(timeline, watch, at))
  );
}

/** A view takes a snapshot when it begins, changes its filter or reconnects, and that may lack a broker's share. */
function mayBePartial(timeline: Timeline, { client, filters }: View, at: number): boolean {
  const asked = [...filters.map(({ askedAt }) => askedAt), ...client.visits.map(({ from }) => from)];
  const lost = timeline.history.lives.some(
    (life) => life.end === 'vanish' && life.to <= at && at <= life.provedDeadAt + HEALING,
  );
  const short =
    lost || [...timeline.splits, ...timeline.journalTroubles].some((span) => overlaps(span, at - REPAIR, at));
  return short && asked.some((time) => time <= at && (lost || at <= timeline.settledBy(client, time)));
}

/** A broker that drains while all else is well stays until everyone has read its logs. */
function leftCleanly(timeline: Timeline, life: Life, watch: Watch): boolean {
  if (life.end !== 'drain' || ('since' in watch && watch.since !== undefined)) return false;
  const { visits } = watch.client;
  const movedOn = visits.some(
    (visit) => visit.life !== life && visit.from < life.to - 700 && visit.to > life.to,
  );
  return movedOn && !timeline.unrestWithout(life).some((span) => overlaps(span, life.stoppingAt, life.to));
}

/** Whether a broker wrote to the journal, and every broker that served the client in a span could read it. */
function sharesJournal(life: Life, { visits }: ClientRecord, from: number, to: number): boolean {
  return life.journalled && visits.every((visit) => !overlaps(visit, from, to) || visit.life.journalled);
}
