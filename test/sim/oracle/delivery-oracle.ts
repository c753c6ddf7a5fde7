/** Judges what a subscription received: nothing unwanted, repeated, out of order, or missing without cause. */

import { REPLAY_WINDOW } from '../schedule/schedule.js';
import { inAnotherMesh, mayBeMissed } from './causes.js';
import {
  allowed,
  describeWrite,
  type Failure,
  inForce,
  inside,
  type Life,
  type Subscription,
  seconds,
  type Write,
} from './history.js';
import { overlaps, type Timeline } from './timeline.js';
import type { ValueOracle } from './value-oracle.js';

export function* judgeSubscription(
  timeline: Timeline,
  values: ValueOracle,
  subscription: Subscription,
): Generator<Failure> {
  const { writes } = timeline.history;
  const { name, client, stream, received, gaps, filters, since, endedAt } = subscription;
  const failure = (kind: string, write: Write, more = '') => ({
    kind,
    detail: `${name}: ${describeWrite(write)}${more}`,
  });
  const arrivals = new Map<Write, number[]>();
  for (const { n, at } of received) {
    const write = writes[n];
    const { point } = write;
    const wanted =
      point && allowed(client, point) && inForce(subscription, at, at).some((box) => inside(box, point));
    if (!wanted || write.stream !== stream) yield failure('unwanted', write);
    const times = arrivals.get(write) ?? [];
    if (times.length >= (client.kind === 'library' ? 1 : copiesOf(write)))
      yield failure('repeated', write, ` came again at ${seconds(at)}`);
    if (times.length === 0) {
      // Whatever its version, a write comes after its publisher's last, and so after all that came before that.
      const before = [...arrivals.keys()];
      const last = before.findLastIndex((other) => follows(write, other));
      // That one may be outside the filter, and have been applied a second time.
      const passed = ({ appends }: Write) =>
        writes
          .flatMap((own) => (follows(write, own) ? own.appends.slice(1) : []))
          .some((a) => a.at <= at && appends.some((b) => a.source === b.source && a.seq > b.seq));
      const later = before.find(
        (other, i) =>
          mustPrecede(write, other, subscription) &&
          (other.publisher === write.publisher || (i > last && !passed(other))),
      );
      const warned = gaps.some((gap) => gap.at >= write.sentAt && gap.at <= at);
      const excused = warned && (write.key !== undefined || client.kind !== 'library');
      // Once a value is lost, its key's versions start afresh.
      const afresh = later && later.answeredAt < write.sentAt && values.mayBeLost(later, at);
      // The broker of a new connection does not know which keys the last one sent.
      const resumed =
        later?.publisher !== write.publisher &&
        client.visits.some(({ from }) => from > arrivals.get(later)?.[0] && from <= at) &&
        timeline.splits.some((span) => overlaps(span, write.sentAt, at));
      // A fast clock brings in an event from before `since`, without the later ones that link it to the rest.
      const early =
        since !== undefined && write.ackedAt < since && timeline.skewUntil(at) >= since - write.ackedAt;
      if (later && !excused && !afresh && !resumed && !early)
        yield failure('reordered', write, ` came after ${describeWrite(later)}`);
    }
    arrivals.set(write, [...times, at]);
  }

  const { answeredAt } = filters[0];
  const start =
    since === undefined ? answeredAt : Math.min(answeredAt, since + timeline.skewUntil(answeredAt) + 1);
  for (const write of writes) {
    const { point, sentAt, ackedAt } = write;
    if (!point || write.stream !== stream || ackedAt === Infinity || sentAt <= start) continue;
    if (arrivals.has(write) || !allowed(client, point) || answeredAt === Infinity) continue;
    const due = timeline.settledBy(client, Math.max(ackedAt, answeredAt));
    if (!inForce(subscription, sentAt, due).every((box) => inside(box, point))) continue;
    const overtakenBy = [...arrivals.keys()].filter((other) => follows(other, write));
    const hole = write.key === undefined && overtakenBy.length > 0 && write.appends.length === 1;
    if (endedAt <= due && !hole) continue;
    const warned = gaps.some((gap) => gap.at >= sentAt);
    // A gap for a source that has fallen silent takes the whole window to come.
    if (!warned && endedAt <= due + REPLAY_WINDOW && !hole) continue;
    // The library drops an event that a later one has overtaken on another source, in any of its subscriptions.
    const late =
      client.kind === 'library' &&
      timeline.history.subscriptions
        .flatMap((each) => (each.client === client && each.stream === stream ? each.received : []))
        .some(({ n }) => follows(writes[n], write) && mayOvertake(timeline, writes[n], write, subscription));
    if (!warned && write.appends.every((append) => inAnotherMesh(timeline, append, client))) continue;
    if (!warned) yield failure('lost in silence', write);
    else if (!late && !write.appends.every((append) => mayBeMissed(timeline, append, subscription)))
      yield failure('lost without cause', write);
  }
}

/** A plain client may get an event once from each broker that took it. A broker forgets a publisher in time. */
function copiesOf({ appends }: Write): number {
  return appends.filter(
    (a, i) => !appends.slice(0, i).some((b) => b.life === a.life && a.at - b.at < 2 * REPLAY_WINDOW),
  ).length;
}

const follows = (later: Write, write: Write) =>
  later.publisher === write.publisher && later.key === write.key && later.n > write.n;

function mustPrecede(write: Write, other: Write, { client }: Subscription): boolean {
  if (write.key !== other.key || write.ackedAt === Infinity) return false;
  if (write.publisher === other.publisher) {
    // After `hello`, numbers let a client put these right itself.
    const left = write.appends.length > 1 || (write.key !== undefined && client.kind !== 'bare');
    return other.n > write.n && (client.kind === 'library' || !left);
  }
  return (
    write.key !== undefined && write.appends.every((a) => other.appends.every((b) => a.version < b.version))
  );
}

function mayOvertake(timeline: Timeline, later: Write, write: Write, subscription: Subscription): boolean {
  // What a broker stored before it died out of reach is found in the journal only once its death is known.
  const diedUnseen = ({ stoppingAt, to }: Life) =>
    to < Infinity && timeline.splits.some((span) => overlaps(span, stoppingAt, to));
  if (write.key === undefined)
    return write.appends.some(
      (append) => diedUnseen(append.life) || mayBeMissed(timeline, append, subscription),
    );
  const elsewhere = later.appends.some((a) => write.appends.some((b) => a.life !== b.life));
  const due = timeline.settledBy(subscription.client, write.ackedAt);
  return (
    elsewhere && later.sentAt <= due && timeline.splits.some((span) => overlaps(span, write.sentAt, due))
  );
}
