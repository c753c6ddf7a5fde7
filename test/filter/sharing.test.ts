/** Shapes and long lists are held, tested and sent once, and the footprint counts them so. */

import { setTimeout as sleep } from 'node:timers/promises';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import fc from 'fast-check';
import { expect, it, vi } from 'vitest';
import { intersect, widen } from '../../src/filter/algebra.js';
import { matches } from '../../src/filter/evaluate.js';
import { footprintOf } from '../../src/filter/footprint.js';
import { Interner } from '../../src/filter/interner.js';
import { FILTER_LIMITS } from '../../src/filter/limits.js';
import { checkPackedSize, packFilter, unpackFilter } from '../../src/filter/packed.js';
import { parseFilter } from '../../src/filter/parse.js';
import { Path } from '../../src/filter/path.js';
import { MatchIndex } from '../../src/match/match-index.js';
import { decodeFrame, encodeMessage } from '../../src/overlay/codec.js';
import { decodeDelta, encodeDelta } from '../../src/summary/delta.js';
import { regionsOf } from '../../src/summary/region.js';
import { blockOf } from '../summary/link.js';
import { anyEvent, anyFilter, oracle } from './oracle.js';
import { archipelago, coast, polygonOf } from './outlines.js';

const times = (count, make) => Array.from({ length: count }, (_, i) => make(i));
const ids = (count, first = 0) => times(count, (i) => `van-${first + i}`);
const islands = () => ({ $within: { polygon: archipelago(12) }, id: { in: ids(1000) } });
const encoded = (filter) => encodeMessage({ t: 'test', filter: packFilter(filter) });
const sent = (filter) => unpackFilter(decodeFrame(Buffer.from(encoded(filter)))[0].filter);
const sharedBy = (...filters) => new Set(filters.flatMap((filter) => footprintOf(filter).shared));

it('a filter means the same on another broker, and is no larger on the way than was allowed for', () => {
  const fence = fc.constantFrom(
    '',
    '(a, b) within circle(0, 0, 200000)',
    '(a, b) within bbox(170, -1, 190, 4) metres 5',
    '(a, b) within polygon((-2 -2, 5 -2, 5 5, -2 5), (0.1 0.1, 2 0.1, 2 2))',
    '(a, b) within linestring(0 0, 4 4) metres 50000',
  );
  const property = fc.property(
    anyFilter,
    fence,
    fc.array(anyEvent, { minLength: 10 }),
    (raw, text, events) => {
      const filter = intersect(parseFilter(raw), parseFilter(text));
      const [there, inFence] = [sent(filter), parseFilter(text)];
      expect(events.map((event) => matches(there, event))).toEqual(
        events.map((event) => oracle(raw, event) && matches(inFence, event)),
      );
      expect(encoded(filter).length).toBeLessThanOrEqual(
        checkPackedSize(filter) + '{"t":"test","filter":}'.length,
      );
    },
  );
  fc.assert(property, { seed: 1, numRuns: 200 });
});

it('equal shapes and lists are the same objects, however a filter came by them', () => {
  const filter = parseFilter(islands());
  const others = [
    parseFilter(JSON.stringify(islands())),
    parseFilter({ other: { nin: ids(1000) } }),
    sent(filter),
    widen(filter, 500),
    intersect(filter, parseFilter({ tenant: 'a', id: { in: ids(2000) } })),
  ];
  expect(footprintOf(filter).shared).toHaveLength(170);
  expect(sharedBy(filter, ...others).size).toBe(170);
  const narrowed = intersect(filter, parseFilter({ id: { in: ids(1000, 500) } }));
  expect(sharedBy(narrowed, parseFilter({ id: { in: ids(500, 500) } })).size).toBe(170);
});

it('shapes and lists that differ are not confused, even if their hashes are equal', () => {
  const interner = new Interner();
  const intern = (name) =>
    interner.intern(
      7,
      (known) => known.name === name,
      () => ({ name }),
    );
  expect(['a', 'b', 'a'].map((name) => intern(name).name)).toEqual(['a', 'b', 'a']);
  const ring = coast(8);
  const figures = [
    { polygon: polygonOf(ring) },
    { line: { type: 'LineString', coordinates: ring }, metres: 0 },
  ];
  const lists = [times(9, (i) => i), times(9, String)];
  const filters = [...figures.map(($within) => ({ $within })), ...lists.map((list) => ({ a: { in: list } }))];
  expect(sharedBy(...filters.map(parseFilter)).size).toBe(4);
});

it('a shape or list that no filter holds is freed, and one that is held stays shared', async () => {
  setFlagsFromString('--expose-gc');
  const raw = (seed) => ({
    $within: { polygon: polygonOf(coast(50, [0, 0], 1, seed)) },
    id: { in: ids(50, seed) },
  });
  const held = parseFilter(raw(101));
  const dropped = (() => footprintOf(parseFilter(raw(102))).shared.map((part) => new WeakRef(part)))();
  await sleep(0);
  runInNewContext('gc')();
  expect(dropped.map((part) => part.deref())).toEqual([undefined, undefined]);
  expect(sharedBy(held, parseFilter(raw(101))).size).toBe(2);
});

it('filters with the same outline test it once for each event', () => {
  const index = new MatchIndex();
  const polygon = polygonOf(coast(500));
  for (let i = 0; i < 20; i++) index.add(parseFilter({ $within: { polygon } }));
  const sideOf = vi.spyOn(Path.prototype, 'sideOf');
  const { offsets } = index.match(blockOf(times(10, (i) => ({ lon: 10 + i / 10, lat: 50 }))));
  expect([offsets[10], sideOf.mock.calls.length]).toEqual([200, 10]);
  sideOf.mockRestore();
});

it('a list that goes with each of 169 islands is packed once, and is in a summary once', () => {
  const filter = parseFilter(islands());
  expect(encoded(filter).length).toBeLessThan(100_000);
  const regions = regionsOf(filter);
  const delta = encodeDelta({ added: regions, removed: [] });
  expect(delta.length).toBeLessThan(50 * regions.length);
  const { added } = decodeDelta(delta, regions.length);
  expect(added.map(({ id }) => id).sort()).toEqual(regions.map(({ id }) => id).sort());
  for (const each of [regions, added]) expect(new Set(each.flatMap(({ sets }) => sets)).size).toBe(4);
});

it('the longest list with many alternatives makes a bounded number of regions', () => {
  const filter = parseFilter({ ...islands(), id: { in: times(FILTER_LIMITS.values, (i) => i) } });
  expect(regionsOf(filter).length).toBeLessThan(1024 + filter.length);
});

it('a filter is refused when what it packs once is too large', () => {
  const filter = parseFilter({ id: { in: times(3000, (i) => String(i).padStart(1000)) } });
  expect(() => checkPackedSize(filter)).toThrow(expect.objectContaining({ code: 'too_large' }));
});

it('the footprint counts an outline and a long list as shared, and the rest as its own', () => {
  const of = (raw) => footprintOf(parseFilter(raw));
  const [small, large] = [8, 36_000].map((corners) =>
    of({ $within: { polygon: polygonOf(coast(corners)) } }),
  );
  expect(large.bytes).toBe(small.bytes);
  expect(large.shared[0].bytes).toBeGreaterThan(16 * 36_000);
  expect(of({ id: { in: ids(5000) } }).shared[0].bytes).toBeGreaterThan(ids(5000).join('').length);
  const own = of({ name: 'x'.repeat(10_000), $within: { bbox: [0, 0, 1, 1] } });
  expect([own.bytes > 20_000, own.shared]).toEqual([true, []]);
});
