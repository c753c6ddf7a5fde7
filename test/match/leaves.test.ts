import { expect, it } from 'vitest';
import { LeafStore } from '../../src/match/leaves.js';

it('searches the whole of a very long leaf, and stops when asked', () => {
  const entries = Array.from({ length: 10_000 }, (_, tag) => [tag % 7, (tag % 7) + 2, tag]);
  const store = new LeafStore(3);
  const leaf = store.create(Float64Array.from(entries.flat()), 0, entries.length);
  const inside = entries.filter(([low, high]) => low <= 3 && high >= 3).map(([, , tag]) => tag);
  for (const most of [1, 3000, Infinity]) {
    const tags = [];
    const stopped = store.search(leaf, Float64Array.of(3), {
      take: (floats, at) => tags.push(floats[at]) === most,
    });
    expect(tags).toEqual(inside.slice(0, most));
    expect(stopped).toBe(most < Infinity);
  }
});
