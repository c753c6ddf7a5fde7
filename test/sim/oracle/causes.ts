/** Which losses and which gaps the faults of a run explain. It goes by the schedule, never by a gap's reason. */

import { KEYED_STREAM, REPLAY_WINDOW, SOURCE_MEMORY } from '../schedule/schedule.js';
import {
  type Append,
  type ClientRecord,
  type Life,
  mayBeUndone,
  type Subscription,
  type View,
  type Watch,
} from './history.js';
import { DELIVERY, HEALING, merge, overlaps, REPAIR, type Timeline } from './timeline.js';

/** Whether an event, as one broker took it, may have been beyond a subscription's reach for good. */
export function mayBeMissed(timeline: Timeline, append: Append, subscription: Subscription): boolean {
  const { client, since, filters } = subscription;
  const { life, at } = append;
  // No replay begins before the subscription is answered.
  const asked = since === undefined ? [] : [{ from: since, to: filters[0].answeredAt }];
  const due = timeline.settledBy(client, Math.max(at, filters[0].askedAt));
  const apart = merge([...timeline.outOfReach(client, life), ...asked]).findLast((span) =>
    overlaps(span, at, at + REPAIR),
  );
  if (apart && apart.to - apart.from > SOURCE_MEMORY) return true;
  // A resume that needs the journal waits for it, and the logs do not.
  const heldUp = timeline.journalTroubles.some(
    (span) =>
      span.from <= due &&
      span.to - at > REPLAY_WINDOW &&
      client.visits.slice(1).some(({ from, life }) => life.journalled && overlaps(span, from) && from <= due),
  );
  const logGone =
    heldUp ||
    (life.to <= due && !leftCleanly(timeline, life, subscription)) ||
    (apart && apart.to - at > REPLAY_WINDOW);
  const dropped = timeline.history.journalLosses.some(
    (loss) => loss.at <= due && (loss.dropped.get(append.source) ?? 0) >= append.seq,
  );
  const unread = timeline.journalTroubles.some(
    (span) => overlaps(span, at, due) && span.to - span.from > REPLAY_WINDOW,
  );
  // A cursor from a broker without the journal has only a time of day to search it by. A brief visit brings no new one.
  const issuer = client.visits.findLast(({ from, to }) => from <= at && to - from > DELIVERY);
  const unmarked =
    [issuer, client.visits.findLast(({ from }) => from <= at)].some(
      (visit) => visit?.life.journalled === false,
    ) && timeline.skewUntil(due) > REPAIR;
  return Boolean(logGone) && (dropped || unread || unmarked || !sharesJournal(life, client, at, due));
}

/**
 * A mesh wholly without the journal took the event, between two runs of a mesh with it, and the client met only
 * that one. To the journal and to every broker that uses it, this is the same as a pause.
 */
export function inAnotherMesh(
  { history: { lives } }: Timeline,
  { life, at }: Append,
  { visits }: ClientRecord,
): boolean {
  // A visit of a few milliseconds ends before any subscription is answered.
  const next = visits.find(({ from, to }) => to > at && to - from > 20)?.life;
  if (!next?.journalled || !lives.some(({ journalled, to }) => journalled && to < at)) return false;
  return lives.every((other) => !overlaps(other, at, life.to) || (!other.journalled && other.to < next.from));
}

/** Whether anything in the run accounts for a gap at this time. */
export function explainsGap(timeline: Timeline, watch: Subscription | View, at: number): boolean {
  const since = 'since' in watch ? watch.since : undefined;
  const fresh = (time: number, needed = REPAIR) => {
    const replayed = since !== undefined && time >= since - timeline.skewUntil(at) - REPAIR;
    const heardFrom = replayed ? Math.max(time, watch.filters[0].askedAt) : time;
    return time <= at && at <= timeline.settledBy(watch.client, heardFrom, needed);
  };
  const causes = [
    longOutage,
    death,
    inventedDeath,
    journalLoss,
    freshMesh,
    twoOwners,
    undoneWrite,
    twoCopies,
    refusedButTaken,
    slowView,
    partialSnapshot,
  ];
  return causes.some((cause) => cause(timeline, { watch, at, fresh }));
}

interface Gap {
  watch: Subscription | View;
  at: number;
  /** Whether a time is before the gap, and its news need not have come earlier, given `needed` ms of calm to detect it. */
  fresh(time: number, needed?: number): boolean;
}

function longOutage(timeline: Timeline, { watch, fresh }: Gap): boolean {
  const outages = merge([...timeline.splits, ...timeline.journalTroubles, ...timeline.away(watch.client)]);
  return outages.some(({ from, to }) => to - from >= REPLAY_WINDOW && fresh(from + REPLAY_WINDOW - HEALING));
}

function death(timeline: Timeline, { watch, at, fresh }: Gap): boolean {
  const { lives } = timeline.history;
  return lives.some((life) => {
    if (life.end === undefined) return false;
    // A broker that dies unseen may have begun any source.
    if (timeline.splits.some((span) => overlaps(span, life.stoppingAt, life.to)))
      return fresh(life.to, REPLAY_WINDOW + HEALING) || fresh(life.provedDeadAt);
    if (!fresh(life.to) || leftCleanly(timeline, life, watch)) return false;
    // So may one that dies together with those that would have noticed.
    const withIt = (other: Life) => other !== life && Math.abs(other.to - life.to) < REPAIR;
    if (lives.some((other) => withIt(other) && other.end !== 'drain')) return true;
    const troubled = timeline.journalTroubles.some((span) => overlaps(span, life.to, at));
    return life.streams.has(watch.stream) && (troubled || !sharesJournal(life, watch.client, life.to, at));
  });
}

/**
 * A publisher's new broker refused an event that it sent again, and took a later one. The first had also reached the
 * old broker, by the connection that was given up, and a split kept it from subscribers until after the later one.
 */
function refusedButTaken({ splits, history: { writes } }: Timeline, { watch, fresh }: Gap): boolean {
  const taken = writes.filter(
    ({ key, stream, appends }) => key === undefined && stream === watch.stream && appends.length > 0,
  );
  return taken.some(
    ({ n, publisher, failed, sentAt, appends: [{ life, at }] }) =>
      failed === 'rate_limited' &&
      fresh(at) &&
      splits.some((split) => overlaps(split, sentAt, at)) &&
      taken.some((later) => later.publisher === publisher && later.n > n && later.appends[0].life !== life),
  );
}

/** An invented neighbour at an address that is out of reach cannot be told from one that died while cut off. */
function inventedDeath({ splits, history }: Timeline, { at, fresh }: Gap): boolean {
  return splits.some(
    (span) =>
      history.inventions.some((time) => time <= at && overlaps(span, time, time + REPAIR)) &&
      fresh(span.from),
  );
}

/** What the journal has dropped is missed at once, or when the broker that still had it has gone. */
function journalLoss({ history: { journalLosses, lives } }: Timeline, { fresh }: Gap): boolean {
  return journalLosses.some(({ at }) => fresh(at) || lives.some(({ to }) => to >= at && fresh(to)));
}

/** A mesh that has started afresh knows nothing of the time before, unless the journal tells it. */
function freshMesh({ history: { lives } }: Timeline, { watch, fresh }: Gap): boolean {
  return lives.some(({ from, stray }) => {
    if (!fresh(from)) return false;
    if (from === 0) return 'since' in watch && watch.since !== undefined;
    const first = lives.every((other) => other.from >= from || other.stoppingAt <= from + REPAIR);
    return stray || (first && lives.some(({ journalled }) => !journalled));
  });
}

/** On both sides of a split a key has an owner, and their events cannot be put in one order. */
function twoOwners({ splits, history: { appends } }: Timeline, { watch, at, fresh }: Gap): boolean {
  const split = splits.find(({ from, to }) => from <= at && fresh(Math.min(to, at)));
  if (split === undefined || watch.stream !== KEYED_STREAM) return false;
  const keyed = appends.filter((append) => append.key !== undefined && append.at <= at);
  return keyed.some((a) => overlaps(split, a.at) && keyed.some((b) => b.key === a.key && b.life !== a.life));
}

/** A view may have had a write that died with its owner, so that the heir's changes do not follow from it. */
function undoneWrite({ history: { writes } }: Timeline, { watch, at, fresh }: Gap): boolean {
  return (
    'changes' in watch &&
    watch.changes.some(
      ({ n }) =>
        n !== undefined && mayBeUndone(writes[n], at) && writes[n].appends.some(({ life }) => fresh(life.to)),
    )
  );
}

/** The library takes an event's second copy for a late event, if the filter ruled the first out. */
function twoCopies({ history: { writes } }: Timeline, { watch, at, fresh }: Gap): boolean {
  const { client, stream, filters } = watch;
  return writes.some(
    (write) =>
      client.kind === 'library' &&
      write.stream === stream &&
      write.appends.slice(1).some((copy) => fresh(copy.at)) &&
      filters.some(({ askedAt, answeredAt }) => askedAt <= at && answeredAt >= write.sentAt),
  );
}

/** The views of a client that could not keep up skip ahead. */
function slowView(_: Timeline, { watch, fresh }: Gap): boolean {
  return 'changes' in watch && watch.client.closedAsSlow.some((time) => fresh(time));
}

/** A view takes a snapshot when it begins, changes its filter or reconnects, and that may lack a broker's share. */
function partialSnapshot(timeline: Timeline, { watch, at }: Gap): boolean {
  if (!('changes' in watch)) return false;
  const { client, filters } = watch;
  const { lives } = timeline.history;
  const lost = lives.some(
    ({ end, to, provedDeadAt }) => end === 'vanish' && to <= at && at <= provedDeadAt + HEALING,
  );
  const loading = lives.some(({ journalled, to }) => journalled && to <= at && at <= to + HEALING);
  const cut = [...timeline.splits, ...timeline.journalTroubles].some((span) =>
    overlaps(span, at - REPAIR, at),
  );
  const asked = [...filters.map(({ askedAt }) => askedAt), ...client.visits.map(({ from }) => from)];
  return (
    lost || ((loading || cut) && asked.some((time) => time <= at && at <= timeline.settledBy(client, time)))
  );
}

/** A broker that drains while all else is well stays until everyone has read its logs. */
function leftCleanly(timeline: Timeline, life: Life, watch: Watch): boolean {
  if (life.end !== 'drain' || ('since' in watch && watch.since !== undefined)) return false;
  const { visits, stalls } = watch.client;
  // A stalled client learns only afterwards that its connection had ended.
  const stall = merge(stalls).find((span) => overlaps(span, life.stoppingAt, life.to));
  const until = Math.max(life.to, stall ? stall.to + DELIVERY : 0);
  const movedOn = visits.some(
    (visit) => visit.life !== life && visit.from < life.to - 700 && visit.to > until,
  );
  return movedOn && !timeline.unrestWithout(life).some((span) => overlaps(span, life.stoppingAt, life.to));
}

/** Whether a broker wrote to the journal, and every broker that served the client in a span could read it. */
function sharesJournal(life: Life, { visits }: ClientRecord, from: number, to: number): boolean {
  return life.journalled && visits.every((visit) => !overlaps(visit, from, to) || visit.life.journalled);
}
