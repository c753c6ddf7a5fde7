import { expect, it } from 'vitest';
import { KeyOrder } from '../../src/consume/key-order.js';
import { forSeeds } from '../log/world.js';
import { stream } from './stream.js';

const written = (version: number) => ({
  publisher: `p${version}`,
  keyed: { attribute: 'k', keys: ['k'], versions: [version], numbers: [1] },
});

function checker() {
  const order = new KeyOrder();
  return (publisher: string, number: number, version: number) =>
    order.check('a', publisher, { keys: ['k'], versions: [version], numbers: [number] } as never, 0);
}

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

it("finds an event late for any publisher, although its own publisher's next has come since", () => {
  const check = checker();
  expect([check('p', 1, 5), check('q', 3, 9), check('q', 2, 7), check('q', 1, 3)]).toEqual([
    undefined,
    undefined,
    'same publisher',
    'any publisher',
  ]);
});

it('is not set back by the second copy of an event, which has a lower version', () => {
  const check = checker();
  expect([check('p', 1, 9), check('p', 1, 3), check('q', 1, 5)]).toEqual([
    undefined,
    undefined,
    'any publisher',
  ]);
});
