import { expect, it } from 'vitest';
import { SubscriptionIndex } from '../../src/consume/subscription-index.js';
import { matches } from '../../src/filter/evaluate.js';
import { parseFilter } from '../../src/filter/parse.js';
import { pruneBatch, rowAfter } from '../../src/log/record-batch.js';
import { batchOf, forSeeds, numbered, range } from '../log/world.js';

it('gives each target its events once and in order, with the ids that `matches` finds', () =>
  forSeeds(5, ({ int, chance, pick }) => {
    const index = new SubscriptionIndex();
    const groups = range(3).map(() => ({
      hits: 0,
      got: [],
      deliver(_source, batch, { rows, ids, from, to }) {
        const events = numbered(batch);
        for (const row of new Set(rows.subarray(from, to))) {
          const hits = range(to - from, from).filter((hit) => rows[hit] === row);
          this.got.push([events[row].seq, hits.map((hit) => ids[hit]).sort((a, b) => a - b)]);
        }
      },
    }));
    const subscriptions = [];
    for (const id of range(40)) {
      const filter = parseFilter(pick([{}, { kind: pick(['a', 'b']) }, { x: [int(5), 5 + int(5)] }]));
      const skips = pick([undefined, new Map([[pick(['source', 'other']), { seq: 95 + int(20) }]])]);
      subscriptions.push({ id, group: pick(groups), filter, handle: -1, skips });
      index.add(subscriptions.at(-1));
      if (chance(0.3)) index.remove(subscriptions.splice(int(subscriptions.length), 1)[0]);
      // Large events make a batch span several messages.
      const pad = 'x'.repeat(chance(0.2) ? 15_000 : 0);
      const events = range(12).map(() => ({ x: int(12), kind: pick(['a', 'b', 'c']), pad }));
      const batch = pruneBatch(
        batchOf(events, 0, 100),
        range(12).filter((row) => row === 5 || chance(0.8)),
      );
      const after = 95 + int(12);
      const { count } = batch.events;
      for (let row = rowAfter(batch, after); row < count; ) {
        const step = index.match(batch, row, Math.min(count, row + 1 + int(12)), pick([1, 10, 1000]));
        if (step === undefined) break;
        index.deliver('source', batch, step, row, step.end, undefined);
        row = step.end;
      }
      const fresh = numbered(batch).filter(({ seq }) => seq > after);
      for (const group of groups) {
        const owed = ({ seq }) =>
          subscriptions.filter((each) => each.group === group && seq > (each.skips?.get('source')?.seq ?? 0));
        const idsOf = (event) =>
          owed(event)
            .filter((each) => matches(each.filter, event))
            .map((each) => each.id);
        const expected = fresh.map((event) => [event.seq, idsOf(event)]).filter(([, ids]) => ids.length > 0);
        expect(group.got.splice(0)).toEqual(expected);
      }
    }
  }));
