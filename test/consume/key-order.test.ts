import { expect, it } from 'vitest';
import { forSeeds } from '../log/world.js';
import { stream } from './stream.js';

const written = (version: number) => ({
  publisher: `p${version}`,
  keyed: { attribute: 'k', keys: ['k'], versions: [version], numbers: [1] },
});

it('gives a gap for an event that comes live after a later one of its key was replayed', () =>
  forSeeds(3, (world) => {
    const { addSource, subscribe } = stream(world);
    const [a, b] = [addSource('a'), addSource('b')];
    const cursor = subscribe(5, 7).cursor();
    a.send(a.append([{ x: 1 }], written(9)));
    const resumed = subscribe(0, 4, cursor);
    world.clock.run(10_000);
    expect([resumed.isLive(), resumed.got.length, resumed.gaps]).toEqual([true, 1, []]);
    b.send(b.append([{ x: 1 }], written(3)));
    expect([resumed.got.length, resumed.gaps]).toEqual([2, ['source_unreachable']]);
  }));
