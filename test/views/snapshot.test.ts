import { expect, it } from 'vitest';
import { parseFilter } from '../../src/filter/parse.js';
import { makeBatch } from '../../src/log/record-batch.js';
import { EventBlock } from '../../src/match/event-block.js';
import { PastValues } from '../../src/views/past-values.js';
import { Snapshot } from '../../src/views/snapshot.js';
import { seeded } from '../sim/random.js';
import { upTo } from '../sim/scene.js';

function batchOf(writes) {
  const versions = writes.map(({ version }) => version);
  const keyed = { attribute: 'k', keys: writes.map(({ k }) => k), versions, numbers: versions };
  const events = EventBlock.fromTexts(writes.map((write) => JSON.stringify(write)));
  return makeBatch({ events, publisher: 'p', first: 0, keyed }, 0, 1);
}

it('ends with the newest write of each key that is inside, in whatever order the events come', () => {
  for (const seed of upTo(300)) {
    const random = seeded(seed);
    const below = (bound) => Math.floor(random() * bound);
    // One seed in thirty has more than a snapshot keeps unranked.
    const pad = 'x'.repeat(seed % 30 === 0 ? 30_000 : 0);
    const writes = upTo(60, 1).map((version) => ({ k: `k${below(12)}`, x: below(10), version, pad }));
    const newest = (some) => [...new Map(some.map((write) => [write.k, write])).values()];
    const past = new PastValues();
    let snapshot = new Snapshot(parseFilter('x < 6'), { asked: 0, answered: 0, positions: [] });
    for (const write of newest(writes.slice(0, 10)).filter(({ x }) => x < 6))
      snapshot.add(write.k, { text: JSON.stringify(write), version: write.version });
    const events = writes.slice(10);
    const deliver = (count) => {
      const batch = batchOf(upTo(count).flatMap(() => events.splice(below(events.length), 1)));
      const cut = below(count);
      snapshot.note(batch, 0, cut);
      snapshot.note(batch, cut, count);
      if (below(2) === 0) snapshot.applyConcurrent(past);
    };
    for (const _ of upTo(5)) deliver(5);
    snapshot.applyConcurrent(past);
    [snapshot] = snapshot.split([parseFilter('x < 3')]);
    for (const _ of upTo(5)) deliver(5);
    snapshot.applyConcurrent(past);
    expect(
      Object.fromEntries([...snapshot.values].map(([key, { text }]) => [key, JSON.parse(text).version])),
    ).toEqual(
      Object.fromEntries(newest(writes).flatMap(({ k, x, version }) => (x < 3 ? [[k, version]] : []))),
    );
  }
});
