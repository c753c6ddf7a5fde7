import fc from 'fast-check';
import { expect, it } from 'vitest';
import { fleetWorkload, sensorWorkload, symbolWorkload } from '../../bench/workloads.js';
import { matches } from '../../src/filter/evaluate.js';
import { parseFilter } from '../../src/filter/parse.js';
import { seededRandom, uniformWorkload } from '../../src/load/workload.js';
import { EventBlock } from '../../src/match/event-block.js';
import { MatchIndex } from '../../src/match/match-index.js';
import { anyEvent, anyFilter, oracle } from '../filter/oracle.js';
import { coast, polygonOf } from '../filter/outlines.js';

const times = (count, make) => Array.from({ length: count }, (_, i) => make(i));
const blockOf = (events) => EventBlock.fromTexts(events.map((event) => JSON.stringify(event)));

function rowsOf(index, events) {
  const { offsets, handles } = index.match(blockOf(events));
  return events.map((_, row) =>
    handles
      .slice(offsets[row], offsets[row + 1])
      .sort()
      .join(),
  );
}

/** An index beside a plain list of its filters. */
class Checked {
  index = new MatchIndex();
  live = new Map();

  add(input) {
    const filter = parseFilter(input);
    const handle = this.index.add(filter);
    if (this.live.has(handle)) throw new Error(`handle ${handle} is in use`);
    this.live.set(handle, { input, filter });
    return handle;
  }

  remove(handle) {
    this.index.remove(handle);
    this.live.delete(handle);
  }

  /** Returns the number of rows with a match. */
  check(events, holds = ({ filter }, event) => matches(filter, event)) {
    const live = [...this.live].sort(([a], [b]) => a - b);
    const expected = events.map((event) =>
      live
        .filter(([, each]) => holds(each, event))
        .map(([handle]) => handle)
        .join(),
    );
    expect(rowsOf(this.index, events)).toEqual(expected);
    const marks = Uint8Array.from(events, (_, row) => Number(row % 5 === 4));
    this.index.select(blockOf(events), marks);
    expect([...marks]).toEqual(expected.map((handles, row) => Number(handles !== '' || row % 5 === 4)));
    expect(this.index.size).toBe(live.length);
    return expected.filter((handles) => handles !== '').length;
  }
}

it('gives what the oracle gives for every form of filter, as filters come and go', () => {
  const filters = fc.sample(anyFilter, { seed: 1, numRuns: 4000 });
  const events = fc.sample(anyEvent, { seed: 2, numRuns: 120 });
  const random = seededRandom(1);
  const checked = new Checked();
  for (const [round, count] of [0, 1, 5, 50, 4000, 300].entries()) {
    for (const filter of filters.slice(0, count)) checked.add(filter);
    for (const handle of checked.live.keys()) if (random() < 0.4) checked.remove(handle);
    checked.check(events.slice(20 * round, 20 * round + 20), ({ input }, event) => oracle(input, event));
  }
});

const random = seededRandom(2);
const band = (low, width) => [low, low + width];
const points = (make) => times(400, make);
const plane = () => points(() => ({ x: 100 * random(), y: 100 * random() }));
const COUNT = 3000;
const options = { subscriptions: COUNT, events: 400 };
const extreme = () => (random() < 0.5 ? -1 : 1) * 2 ** Math.floor(2097 * random() - 1074);
const SHAPES = {
  'the fleet': () => fleetWorkload(options),
  'symbols with bands': () => symbolWorkload(options),
  'eight attributes': () => uniformWorkload(8, options),
  'tiny and huge boxes': () => ({
    filters: times(COUNT, () => ({
      x: band(100 * random(), 100 * random() ** 8),
      y: band(100 * random(), 100 * random() ** 8),
    })),
    events: plane(),
  }),
  'open ends': () => ({
    filters: times(COUNT, (i) => ({
      x: { [i % 2 ? 'gt' : 'lt']: 100 * random() },
      y: { [i % 3 ? 'gt' : 'lt']: 100 * random() },
    })),
    events: plane(),
  }),
  'every magnitude of float': () => ({
    filters: times(COUNT, () => ({ x: extreme() })),
    events: points(() => ({ x: extreme() })),
  }),
  'adjacent large integers': () => ({
    filters: times(COUNT, (i) => ({ x: 2 ** 52 + i })),
    events: points((i) => ({ x: 2 ** 52 + 7 * i })),
  }),
  'identical filters': () => ({
    filters: times(COUNT, (i) => [{}, { x: [0, 50] }, [{ y: [0, 50] }, { y: [0, 50] }]][i % 3]),
    events: plane(),
  }),
  'short and long lists': () => ({
    filters: times(300, (i) => ({
      id: { in: times(i % 100 ? 9 : 5000, (k) => `d${i * 7 + k}`) },
      kind: { in: ['a', i % 2] },
    })),
    events: points((i) => ({ id: `d${i * 11}`, kind: ['a', 0, '0'][i % 3] })),
  }),
  'many long lists, alone and beside other conditions': () => {
    const lists = times(12, (i) => times(4100, (k) => (k % 9 ? `d${1500 * i + k}` : 1500 * i + k)));
    const beside = [
      () => ({}),
      () => ({ x: band(100 * random(), 30) }),
      (i) => ({ kind: { in: ['a', i % 2] } }),
      (i) => ({ tags: { has: i % 3 } }),
      (i) => ({ owner: { in: lists[i % 5] }, id: { in: lists[i % 12], ne: `d${i}` } }),
      () => ({ $and: [[{ x: [0, 60] }, { y: [0, 60] }]] }),
      (i) => ({ [`a${i % 40}`]: [0, 1] }),
    ];
    const id = () =>
      [(n) => n, (n) => `d${n}`, (n) => `d${n}`][Math.floor(3 * random())](Math.floor(22_000 * random()));
    return {
      filters: times(140, (i) => ({ id: { in: lists[i % 12] }, ...beside[i % 7](i) })),
      events: plane().map((event, i) => ({
        ...event,
        id: i % 17 ? id() : undefined,
        owner: id(),
        kind: i % 3,
        tags: [i % 4],
        [`a${i % 40}`]: 1,
      })),
    };
  },
  'a few of many attributes': () => sensorWorkload({ ...options, share: 0.1 }),
  'a few of many attributes, of every kind': () => {
    const conditions = [
      () => band(4 * random(), 1),
      () => ({ gt: 4 * random() }),
      () => Math.floor(4 * random()),
      () => ({ in: ['a', 'b', 1] }),
      () => ({ has: 1 }),
      () => ({ prefix: 'a' }),
      () => ({ exists: random() < 0.5 }),
      () => ({ ne: 1 }),
    ];
    const pick = (list) => list[Math.floor(list.length * random())];
    const box = () =>
      Object.fromEntries(times(3, () => [`a${Math.floor(12 * random())}`, pick(conditions)()]));
    return {
      filters: times(1500, (i) => (i % 4 ? box() : [box(), box()])),
      events: points(() =>
        Object.fromEntries(times(12, (i) => [`a${i}`, pick([0, 1, 2, 3.5, 'a', 'ab', [1, 2], undefined])])),
      ),
    };
  },
  'several tests of one array or text': () => {
    const long = 'x'.repeat(64);
    return {
      filters: times(600, (i) => ({
        $and: [
          [
            { tags: { has: i % 7 } },
            { tags: { has: `t${i % 5}` } },
            { tags: { exists: true }, note: { exists: false } },
          ][i % 3],
          i % 2 ? { tags: { has: i % 3 } } : { name: { prefix: `${long}${i % 30}` } },
          { name: { prefix: long.slice(i % 4), nin: [`${long}1`] } },
          i % 5 ? {} : { '\0x:note': { in: [true, i] } },
        ],
      })),
      events: points((i) => ({
        tags: [i % 7, i % 3, `t${i % 5}`, i % 7].slice(i % 3),
        name: `${long}${i % 200}`.slice(i % 9 ? 0 : 3),
        note: [undefined, null, {}, 0][i % 4],
        '\0x:note': i % 3 === 0,
      })),
    };
  },
  'shared shapes with different buffers': () => ({
    filters: times(200, (i) => ({
      $within: { polygon: polygonOf(coast(50, [i % 3, 0], 5)), metres: 1e5 * ((7 * i) % 5) },
    })),
    events: points(() => ({ lon: Math.round(24 * random()) - 12, lat: Math.round(24 * random()) - 12 })),
  }),
  geofences: () => ({
    filters: times(COUNT, () => ({
      $within: { circle: [360 * random() - 180, 180 * random() - 90], metres: 2e6 * random() },
    })),
    events: points(() => ({ lon: 360 * random() - 180, lat: 180 * random() - 90 })),
  }),
  'more attributes than are indexed': () => ({
    filters: times(700, (i) => ({ [`a${i}`]: [0, 1] })),
    events: points((i) => ({ [`a${(i * 37) % 700}`]: 1 })),
  }),
};

it.each(Object.keys(SHAPES))('equals brute force on %s', (name) => {
  const { filters, events } = SHAPES[name]();
  const checked = new Checked();
  for (const filter of filters) checked.add(filter);
  expect(checked.check(events.slice(0, 60))).toBeGreaterThan(5);
  for (const handle of checked.live.keys()) if (random() < 0.8) checked.remove(handle);
  for (const filter of filters.slice(0, 100)) checked.add(filter);
  checked.check(events.slice(60, 160));
  for (const handle of checked.live.keys()) checked.remove(handle);
  expect(checked.check(events)).toBe(0);
  expect(checked.index.axes).toEqual([]);
});

it('stays exact as combinations of attributes earn trees and lose them', () => {
  const checked = new Checked();
  for (let i = 0; i < 20; i++) checked.add({ [`a${i}`]: [0, 1], x: [0, 100] });
  // The first outgrows the pool. The second is found too often there, and the third never.
  for (let i = 0; i < 400; i++) checked.add({ x: band(100 * random(), 1), y: band(100 * random(), 50) });
  for (let i = 0; i < 100; i++) checked.add({ x: band(50 * random(), 50), z: band(50 * random(), 50) });
  for (let i = 0; i < 10; i++) checked.add({ y: band(100 * random(), 1), z: band(100 * random(), 9) });
  const events = () => plane().map((event) => ({ ...event, z: 100 * random() }));
  const ownTrees = () => checked.index.boxSets.trees.filter(({ columns }) => columns.length > 1).length;
  expect(ownTrees()).toBe(17);
  checked.check(events());
  expect(ownTrees()).toBe(18);
  for (const handle of checked.live.keys()) if (handle >= 20 && handle % 20 !== 0) checked.remove(handle);
  expect(ownTrees()).toBe(16);
  expect(checked.check(events())).toBeGreaterThan(50);
});

it('searches about one tree for each attribute, however many combinations filters use', () => {
  const index = new MatchIndex();
  for (const filter of sensorWorkload({ subscriptions: 2000, events: 0 }).filters)
    index.add(parseFilter(filter));
  expect(index.boxSets.trees.length).toBeLessThanOrEqual(16 + 39);
});

it('finds long lists by value without testing each, also where indexes share them', () => {
  const filters = times(12, (i) => ({ id: { in: times(5000, (k) => `s${2500 * i + k}`) } }));
  const [first, second] = [new Checked(), new Checked()];
  for (const filter of filters.slice(0, 9)) first.add(filter);
  for (const filter of filters.slice(3)) second.add(filter);
  const events = points(() => ({ id: `s${Math.floor(35_000 * random())}` }));
  expect(first.check(events)).toBeGreaterThan(200);
  expect(first.index.columns.find('id', 'list').lists.tests).toBeLessThan(events.length / 4);
  second.check(events);
  for (const handle of first.live.keys()) if (handle !== 4) first.remove(handle);
  first.add(filters[11]);
  first.check(events);
  expect(second.check(events)).toBeGreaterThan(200);
});

it('stays exact through the rebuilds that a growing, sliding and shrinking window causes', () => {
  const index = new MatchIndex();
  const handles = [];
  let oldest = 0;
  for (let step = 0; step < 200_000; step++) {
    if (step < 140_000) handles.push(index.add(parseFilter({ t: [step, step + 1] })));
    if (step >= 60_000) index.remove(handles[oldest++]);
    if (step % 499 !== 0) continue;
    const probes = times(30, () => oldest - 2 + Math.floor((handles.length - oldest + 4) * random()));
    const expected = probes.map((t) =>
      [t - 1, t].filter((i) => i >= oldest && i < handles.length).map((i) => handles[i]),
    );
    expect(
      rowsOf(
        index,
        probes.map((t) => ({ t })),
      ),
    ).toEqual(expected.map((row) => row.sort((a, b) => a - b).join()));
  }
  expect(handles.reduce((a, b) => Math.max(a, b))).toBe(60_000);
  expect(index.size).toBe(0);
});

it('holds a hundred thousand identical filters', () => {
  const index = new MatchIndex();
  const filter = parseFilter({ x: [0, 1] });
  for (let i = 0; i < 100_000; i++) index.add(filter);
  for (let handle = 0; handle < 100_000; handle += 2) index.remove(handle);
  expect(rowsOf(index, [{ x: 1 }, { x: 2 }])).toEqual([times(50_000, (i) => 2 * i + 1).join(), '']);
});

it('matches a block with very many coordinates in parts', () => {
  const index = new MatchIndex();
  for (const side of 'ab') index.add(parseFilter(Object.fromEntries(times(250, (i) => [side + i, 1]))));
  const handle = index.add(parseFilter({ x: 1 }));
  const events = times(9001, (i) => ({ x: i % 7 }));
  expect(rowsOf(index, events)).toEqual(events.map(({ x }) => (x === 1 ? String(handle) : '')));
});

it('matches nothing for a filter without boxes, and ignores a second removal', () => {
  const index = new MatchIndex();
  const handle = index.add([]);
  expect(rowsOf(index, [{}])).toEqual(['']);
  index.remove(handle);
  index.remove(handle);
  expect([index.size, index.add([]), index.add([])]).toEqual([0, 0, 1]);
});
