/** Puts a whole history before the oracles. */

import { explainsGap } from './causes.js';
import { judgeSubscription } from './delivery-oracle.js';
import { judgeFences } from './fence-oracle.js';
import { allowed, describeWrite, type Failure, type History, type Payload, seconds } from './history.js';
import { overlaps, Timeline } from './timeline.js';
import { ValueOracle } from './value-oracle.js';
import { ViewOracle } from './view-oracle.js';

/** Refusals that a client brings on itself. */
const OWN_FAULT = ['rate_limited', 'forbidden', 'token_expired', 'unknown'];

/** @param current Every key's value at the end, by a query that is itself in the history. */
export function* judge(history: History, current: readonly Payload[] | undefined): Generator<Failure> {
  const timeline = new Timeline(history);
  const values = new ValueOracle(timeline);
  const views = new ViewOracle(timeline, values);
  yield* history.failures;
  yield* judgeAnswers(timeline);
  for (const query of history.queries) yield* values.judge(query);
  for (const subscription of history.subscriptions) yield* judgeSubscription(timeline, values, subscription);
  for (const view of [...history.views, ...history.wireViews]) yield* views.judgeOrder(view);
  for (const view of history.views) {
    yield* views.judgeChanges(view);
    yield* views.judgeEntries(view);
    if (current) yield* views.judgeEnd(view, current);
  }
  for (const watch of history.fenceWatches) {
    // All the brokers that it knows may have gone for good.
    if (current && watch.client.visits.at(-1)?.to === Infinity) yield* judgeFences(timeline, values, watch);
  }
  for (const watch of [...history.subscriptions, ...history.views])
    for (const { reason, at } of watch.gaps)
      if (!explainsGap(timeline, watch, at))
        yield { kind: 'needless gap', detail: `${watch.name}: ${reason} at ${seconds(at)}` };
}

/** Every request is answered, and none is refused while all is well. */
function* judgeAnswers({ history, unrest }: Timeline): Generator<Failure> {
  for (const write of history.writes) {
    const { client, point, sentAt, ackedAt, answeredAt, failed, appends } = write;
    const failure = (kind: string) => ({ kind, detail: `${describeWrite(write)} ${failed ?? ''}` });
    if (answeredAt === Infinity) yield failure('never answered');
    if (point && ackedAt < Infinity && appends.length === 0) yield failure('acknowledged but not published');
    if (point && !allowed(client, point) && appends.length > 0) yield failure('published against its token');
    if (failed && !OWN_FAULT.includes(failed) && !unrest.some((span) => overlaps(span, sentAt, answeredAt)))
      yield failure('refused without cause');
  }
  for (const { name, filters, endedAt } of [...history.subscriptions, ...history.views])
    if (endedAt === Infinity && filters.at(-1).answeredAt === Infinity)
      yield { kind: 'never answered', detail: name };
  for (const { client, askedAt, answeredAt } of history.queries)
    if (answeredAt === Infinity)
      yield { kind: 'never answered', detail: `a query of ${client.name} at ${seconds(askedAt)}` };
}
