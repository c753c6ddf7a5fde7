import { expect, it } from 'vitest';
import { parseFilter } from '../../src/filter/parse.js';
import { draftOf, numbered, range, World } from '../log/world.js';

/** A viewport of width 10 moves by 1 each second, past events that lie evenly along its way. */
function pan(eventsPerUnit: number) {
  const world = new World();
  const [origin, viewer] = [0, 10].map((x) => world.broker({ at: [x, 0] }));
  world.link(origin, viewer);
  const source = origin.sources.open('s', '');
  const at = (x: number) => ({ x, filter: parseFilter({ x: [x, x + 10] }) });
  let viewport = at(0);
  const counts = { delivered: 0, widenings: 0 };
  viewer.fanouts.offer = (_info, { batch }, used) => {
    for (const [row, { x }] of numbered(batch).entries()) {
      used[row] = Number(x >= viewport.x && x <= viewport.x + 10);
      counts.delivered += used[row];
    }
  };
  viewer.trees.interest('s').add(viewport);
  world.clock.run(500);
  const { uplink } = viewer.trees.trees.get(source.id);
  for (const x of range(100, 1)) {
    const [previous, version] = [viewport, uplink.ackedVersion];
    viewport = at(x);
    viewer.trees.interest('s').add(viewport, previous);
    viewer.trees.interest('s').remove(previous);
    world.clock.run(100);
    if (uplink.ackedVersion > version) counts.widenings++;
    const events = range(150 * eventsPerUnit).map((i) => ({ x: (i + 0.5) / eventsPerUnit }));
    origin.sources.append(source, draftOf([{ x: -1 }, ...events]));
    world.clock.run(900);
  }
  return { ...counts, wasted: viewer.context.counters.wasted };
}

it('widens far ahead of a pan where that draws no events', () => {
  expect(pan(0).widenings).toBeLessThan(8);
});

it('widens only a little where events are dense', () => {
  const { delivered, wasted } = pan(10);
  expect(delivered).toBe(100 * 100);
  expect(wasted).toBeLessThan(0.25 * delivered);
});
