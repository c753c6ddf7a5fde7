import { expect, it } from 'vitest';
import { matches } from '../../src/filter/evaluate.js';
import { parseFilter } from '../../src/filter/parse.js';
import { regionsOf } from '../../src/summary/region.js';
import { SummaryCopy } from '../../src/summary/summary-copy.js';
import { blockOf, forSeeds, range } from '../log/world.js';

it('selects exactly the events inside a changing set of rectangles, at any scale and with odd ones among them', () =>
  forSeeds(60, ({ int, pick, chance }) => {
    const [unit, offset] = [pick([1, 0.1, 1e-9, 1e300]), pick([0, -50, 1e12, 2 ** 53])];
    const oddness = pick([0, 0, 0.03]);
    const number = (steps: number) => offset + unit * steps;
    const side = () => {
      const low = int(200);
      return [number(low), chance(oddness) ? null : number(low + 2 + int(chance(0.05) ? 150 : 12))];
    };
    const draw = () => ({
      x: side(),
      ...(chance(oddness) ? {} : { y: side() }),
      ...(chance(0.2) ? pick([{ z: [3, null] }, { kind: 'a' }]) : {}),
    });
    const copy = new SummaryCopy(1000);
    const held = new Map();
    for (const _ of range(25)) {
      const added = range(int(12))
        .map(() => parseFilter(draw()))
        .map((filter) => ({ filter, region: regionsOf(filter)[0] }));
      const removed = [...held.keys()].filter(() => chance(0.08));
      for (const id of removed) held.delete(id);
      for (const { filter, region } of added) held.set(region.id, filter);
      copy.change(
        added.map(({ region }) => region),
        removed,
      );
      const coordinate = () => (chance(0.03) ? 'text' : number(int(220) - 10));
      const events = range(100).map(() => ({
        x: coordinate(),
        y: coordinate(),
        z: int(6),
        kind: pick(['a', 'b']),
      }));
      const marks = Uint8Array.from(events, () => Number(chance(0.1)));
      const expected = events.map((event, row) =>
        Number(marks[row] === 1 || [...held.values()].some((filter) => matches(filter, event))),
      );
      copy.select(blockOf(events), marks);
      expect([...marks]).toEqual(expected);
    }
  }));
