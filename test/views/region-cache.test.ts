/** Pans in a simulated mesh: when a cached region answers them, and that it answers as the mesh would. */

import { describe, expect, it } from 'vitest';
import { matches } from '../../src/filter/evaluate.js';
import { parseFilter } from '../../src/filter/parse.js';
import { confinedTo, WIDE_CHAIN } from '../sim/plain-client.js';
import { seeded } from '../sim/random.js';
import { upTo } from '../sim/scene.js';
import { gridScene, square } from './viewers.js';

/** A viewer that has panned once, and so has a region. */
async function panning(...options: Parameters<typeof gridScene>) {
  const grid = await gridScene(...options);
  const first = grid.viewer();
  await first.pan(square(40, 40));
  await first.pan(square(43, 40));
  return { ...grid, first };
}

describe('against a Map of the values, while they change and pans overlap', () => {
  const tenant = { t: 1, x: [20, 70] };
  const circle = (x, y) => ({ $within: { circle: [x, y], metres: 700_000, lon: 'x', lat: 'y' } });
  it.each([
    ['boxes', square, 0, undefined],
    ['boxes with a margin', square, 2, undefined],
    ['boxes under a confining token', square, 0, tenant],
    ['circles', circle, 0, undefined],
    ['alternatives', (x, y) => [square(x, y), { ...square(y, x), t: { ne: 0 } }], 0, undefined],
  ])('views of %s are right', async (name, filterAt, margin, confinement) => {
    const random = seeded(name.length);
    const int = (below: number) => Math.floor(random() * below);
    const { cluster, values, put, remove, viewer } = await gridScene({}, WIDE_CHAIN, { delay: [1, 25] });
    const grant = confinement && confinedTo(confinement);
    const viewers = upTo(3).map(() => ({ ...viewer(margin ? { margin } : {}, grant), x: 40, y: 40 }));
    for (const each of viewers) each.look(filterAt(40, 40));
    for (const _ of upTo(12)) {
      for (const _ of upTo(20)) {
        const [k, each] = [`k${140 + int(120)}`, viewers[int(3)]];
        if (random() < 0.1) remove(k);
        else put({ k, x: 25 + int(40), y: 25 + int(40), t: int(2) });
        if (random() < 0.5) {
          each.x += int(7) - 3;
          each.y += int(7) - 3;
          each.look(filterAt(each.x, each.y));
        }
        await cluster.run(int(40));
      }
      await cluster.run(1200);
      for (const { shown, x, y, of } of viewers) {
        const within = (filter) => {
          const compiled = parseFilter({ $and: [filter, confinement ?? {}] });
          return [...values].filter(([, value]) => matches(compiled, value));
        };
        const held = shown();
        const kept = margin ? within(square(x - margin, y - margin, 10 + 2 * margin)) : [];
        expect(held).toEqual(new Map([...within(filterAt(x, y)), ...kept.filter(([k]) => held.has(k))]));
        expect([...of('gap'), ...of('error')]).toEqual([]);
      }
    }
    expect(cluster.total('cachedPans')).toBeGreaterThan(60);
  });
});

it('answers most pans by 30% of a viewport at once, with no query', async () => {
  const { cluster, first, asked, inside } = await panning();
  const random = seeded(1);
  let [x, y, atOnce] = [43, 40, 0];
  asked.mockClear();
  for (const _ of upTo(100)) {
    const [angle, answers] = [2 * Math.PI * random(), first.of('ok').length];
    [x, y] = [x + 3 * Math.cos(angle), y + 3 * Math.sin(angle)];
    first.look(square(x, y));
    cluster.clock.run(0);
    atOnce += first.of('ok').length - answers;
    await cluster.run(100);
  }
  expect(first.shown()).toEqual(inside(square(x, y)));
  expect(atOnce).toBeGreaterThan(85);
  expect(asked).toHaveBeenCalledTimes(100 - atOnce);
});

it("lets another view's first pan use the region, and keeps it until the last has gone", async () => {
  const { cluster, first, viewer, cacheBytes, inside } = await panning();
  const [second, bytes] = [viewer(), cacheBytes()];
  expect([await second.pan(square(45, 45)), await second.pan(square(48, 45))]).toEqual(['mesh', 'cache']);
  first.send({ op: 'unsub', id: 1 });
  expect([second.shown(), cacheBytes()]).toEqual([inside(square(48, 45)), bytes]);
  second.send({ op: 'unsub', id: 1 });
  await cluster.run(10);
  expect([bytes > 0, cacheBytes()]).toEqual([true, 0]);
});

describe('while events are slower than acknowledgements', () => {
  /** Holds back what the trees bring to the viewers' broker, and moves a key in the region from `x` to `to`. */
  async function late(x: number, to: number) {
    const grid = await panning();
    const { fanouts } = grid.members[0].broker.services;
    const [offer, held] = [fanouts.offer.bind(fanouts), []];
    await grid.put({ k: 'new', x, y: 45 })();
    await grid.cluster.run(1500);
    fanouts.offer = (info, segment) => held.push([info, segment]);
    await grid.put({ k: 'new', x: to, y: 45 })();
    const release = async () => {
      fanouts.offer = offer;
      for (const [info, segment] of held) offer(info, segment, undefined);
      await grid.cluster.run(10);
    };
    return { ...grid, release };
  }

  it('a pan shows the write after its answer', async () => {
    const { first, release } = await late(90, 55);
    expect([await first.pan(square(46, 40)), first.shown().has('new')]).toEqual(['cache', false]);
    await release();
    expect(first.shown().get('new').x).toBe(55);
  });

  it('a new view shows it before, and no pan takes that back', async () => {
    const { viewer, release } = await late(47, 48);
    const second = viewer();
    expect([await second.pan(square(43, 40)), second.shown().get('new').x]).toEqual(['mesh', 48]);
    expect([await second.pan(square(45, 40)), await second.pan(square(46, 40))]).toEqual(['mesh', 'cache']);
    await release();
    expect(second.shown().get('new').x).toBe(48);
  });

  it('the same filter again shows it before', async () => {
    const { first } = await late(90, 50);
    expect([await first.pan(square(43, 40)), first.shown().get('new').x]).toEqual(['mesh', 50]);
  });

  it('a pan on a connection that writes keys shows it before', async () => {
    const { first } = await late(90, 55);
    first.put(2, [{ k: 'own' }]);
    expect([await first.pan(square(46, 40)), first.shown().get('new').x]).toEqual(['mesh', 55]);
  });
});

describe('a pan asks the mesh', () => {
  it('after an invalidation, until it has a new region', async () => {
    const { members, first } = await panning();
    members[0].broker.services.fanouts.invalidateViews();
    expect([await first.pan(square(44, 40)), await first.pan(square(45, 40))]).toEqual(['mesh', 'cache']);
  });

  it('while a broker is lost, and so reports a gap', async () => {
    const { cluster, members, first } = await panning();
    cluster.crash(members[2], true);
    await cluster.run(3500);
    expect([await first.pan(square(44, 40)), first.of('gap').length]).toEqual(['mesh', 1]);
  });

  it('on a lone broker, which keeps no region', async () => {
    const { first, cacheBytes } = await panning({}, [[0, 0]]);
    expect([await first.pan(square(44, 40)), cacheBytes()]).toEqual(['mesh', 0]);
  });
});

describe('a region is dropped', () => {
  const crowd = (count: number, x: number) => upTo(count).map((i) => ({ k: `crowd${i}`, x, y: 45 }));

  it('when its events outweigh its pans, and not while pans pay for them', async () => {
    const { first, put, cacheBytes } = await panning();
    for (const i of upTo(20)) {
      await put(...crowd(50, 60))();
      expect(await first.pan(square(44 + (i % 2), 40))).toBe('cache');
    }
    for (const _ of upTo(20)) await put(...crowd(50, 60))();
    expect(cacheBytes()).toBe(0);
  });

  it('after a minute without a pan', async () => {
    const { cluster, cacheBytes } = await panning();
    await cluster.run(59_000, 1000);
    expect(cacheBytes()).toBeGreaterThan(0);
    await cluster.run(2000);
    expect(cacheBytes()).toBe(0);
  });

  it('when it outgrows `cacheBytes`, at no cost to its view', async () => {
    const { cluster, first, put, cacheBytes, inside } = await panning({ limits: { cacheBytes: 50_000 } });
    expect(cacheBytes()).toBeGreaterThan(0);
    await put(...crowd(150, 55))();
    await cluster.run(100);
    expect([cacheBytes(), await first.pan(square(46, 40))]).toEqual([0, 'mesh']);
    expect([first.shown(), first.of('gap')]).toEqual([inside(square(46, 40)), []]);
  });
});

it('holds a pan from a region to the limits of a view, which the region itself does not use up', async () => {
  const { first, inside } = await panning({ limits: { allTrackedKeys: 10 } });
  expect(await first.pan(square(45, 40))).toBe('cache');
  first.send({ op: 'sub', id: 1, track: true, filter: square(40, 35, 20) });
  await first.pan(square(46, 40));
  expect([first.of('error'), first.shown()]).toMatchObject([[{ code: 'too_many' }], inside(square(46, 40))]);
});
