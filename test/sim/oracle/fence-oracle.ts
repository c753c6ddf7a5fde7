/** Holds the events of stored fences to brute force over each key's writes, change by change. */

import { REPLAY_WINDOW } from '../schedule/schedule.js';
import { explainsGap } from './causes.js';
import { type Append, type Failure, type FenceWatch, inside, seconds } from './history.js';
import { DELIVERY, HEALING, overlaps, REPAIR, type Timeline } from './timeline.js';
import type { ValueOracle } from './value-oracle.js';

export function* judgeFences(timeline: Timeline, values: ValueOracle, watch: FenceWatch): Generator<Failure> {
  const { writes, lives } = timeline.history;
  for (const { name, box, margin } of watch.fences) {
    const heard = watch.heard.filter(({ fence }) => fence === name);
    for (const { change, reason, key, n } of heard) {
      // A key that was deleted while its owner lacked the fence has no value left for its exit.
      const gone = ({ key: other, write }: Append) => other === key && write === undefined;
      if (n === undefined && change === 'exit' && reason === 'filter' && timeline.history.appends.some(gone))
        continue;
      const { point, key: written } = writes[n];
      const wrong =
        change === 'enter' ? !inside(box, point) : reason === 'moved' && inside(box, point, margin);
      if (wrong || written !== key)
        yield { kind: 'unwanted visit', detail: `${change} of ${name} by ${key} has #${n}` };
    }
    // Fences are values, and so may be lost as those are. A second mesh has none.
    if (
      watch.activeAt === Infinity ||
      lives.some((life) => life.end && values.mayLoseValues(life)) ||
      timeline.strays.length > 0
    )
      continue;
    for (const key of values.byKey.keys()) {
      const appends = timeline.history.appends
        .filter((append) => append.key === key)
        .sort((a, b) => a.version - b.version);
      const events = heard.filter((each) => each.key === key);
      if (
        hadTwoOwners(timeline, watch, appends) ||
        follows(timeline, watch, { box, margin }, appends, events)
      )
        continue;
      const list = (items, text) => items.map(text).join(', ');
      const got = list(events, ({ change, n, at }) => `${change} #${n} at ${seconds(at)}`);
      const applied = list(
        appends,
        ({ write, life, at }) =>
          `${write ? `#${write.n} ${inside(box, write.point) ? 'in' : inside(box, write.point, margin) ? 'near' : 'out'}` : 'gone'} ${life.name} ${seconds(at)}`,
      );
      yield { kind: 'wrong visits', detail: `${name} has for ${key}: ${got}; after ${applied}` };
    }
  }
  for (const { reason, at } of watch.gaps) {
    const contested =
      timeline.splits.some(({ from }) => from <= at) ||
      lives.some(({ end, to }) => end && end !== 'drain' && to <= at);
    if (!contested && !explainsGap(timeline, watch, at))
      yield { kind: 'needless gap', detail: `visits: ${reason} at ${seconds(at)}` };
  }
}

/** Both sides of a split have judged the key, and a gap has said so. */
function hadTwoOwners({ splits }: Timeline, { gaps }: FenceWatch, appends: readonly Append[]): boolean {
  return splits.some((split) => {
    const during = appends.filter(({ at }) => overlaps(split, at - DELIVERY, at + DELIVERY));
    return during.length > 0 && gaps.some(({ at }) => at >= during[0].at);
  });
}

/** Whether some choice among the writes that may not have counted, or not have been heard of, gives exactly these events. */
function follows(
  timeline: Timeline,
  watch: FenceWatch,
  { box, margin },
  appends: readonly Append[],
  events,
): boolean {
  // Each state is how many events have been accounted for, twice, and 1 if the key is inside.
  let states = new Set([0]);
  for (const append of appends) {
    const { write, life, at } = append;
    const undone =
      life.end !== undefined &&
      life.to < Math.min(write?.ackedAt ?? Infinity, timeline.settledBy(watch.client, at) + HEALING);
    const optional = at <= watch.activeAt || undone || timeline.splits.some((split) => overlaps(split, at));
    const disturbed = timeline.settledBy(watch.client, at) > at + DELIVERY;
    const unheard =
      disturbed &&
      watch.gaps.some(
        (gap) => gap.at >= at && gap.at <= timeline.settledBy(watch.client, at, REPAIR) + REPLAY_WINDOW,
      );
    const next = new Set(optional ? states : []);
    for (const state of states) {
      const [count, was] = [state >> 1, (state & 1) === 1];
      const is = write !== undefined && inside(box, write.point, was ? margin : 0);
      const event = events[count];
      if (is === was || unheard) next.add(2 * count + Number(is));
      if (
        is !== was &&
        event?.change === (is ? 'enter' : 'exit') &&
        (write ? event.n === write.n : event.reason !== 'moved')
      )
        next.add(2 * count + 2 + Number(is));
    }
    states = next;
  }
  return [...states].some((state) => state >> 1 === events.length);
}
