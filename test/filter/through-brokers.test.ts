/** Filters as users send them: over sockets to a mesh of two brokers, and panning in a simulated one. */

import { expect, it } from 'vitest';
import { Raw, serve, until } from '../server/harness.js';
import { upTo } from '../sim/scene.js';
import { gridScene } from '../views/viewers.js';
import { archipelago, coast, polygonOf } from './outlines.js';

const square = (west, east, south = 0) =>
  polygonOf([
    [west, south],
    [east, south],
    [east, south + 9],
    [west, south + 9],
  ]);
const feature = (geometry) => ({ type: 'Feature', properties: {}, geometry });

const VALUES = [
  { id: 'east', lon: 175, lat: 1, name: 'van-1', tags: ['cold', 'fragile'], note: 'late' },
  { id: 'west', lon: -172, lat: 1, name: 'van-2', tags: ['warm'], note: null },
  { id: 'dateline', lon: -177, lat: 1, name: 'bus-1', tags: 'cold', note: {} },
  { id: 'island', lon: 3, lat: 1, name: 'van', tags: [], note: '' },
  { id: 'sea', lon: 3.5, lat: 1.5, name: 7, tags: [1, 'cold'] },
  { id: 'inland', lon: 10, lat: 50, note: false },
];

const CASES = {
  'bounds after a pan east': [{ $within: { bbox: [170, -5, 190, 5] } }, 'dateline east west'],
  'a long edge': [{ $within: { polygon: square(-80, 120) } }, 'dateline east west'],
  'a long, straight edge': [{ $within: { polygon: square(-80, 120), edges: 'straight' } }, 'island sea'],
  'a polygon to 185': [{ $within: { polygon: square(170, 185) } }, 'dateline east'],
  'a collection': [
    {
      $within: {
        polygon: { type: 'FeatureCollection', features: [square(174, 176), square(9, 11, 45)].map(feature) },
      },
    },
    'east inland',
  ],
  'a corridor': [
    {
      $within: {
        line: {
          type: 'LineString',
          coordinates: [
            [2, 1.001],
            [4, 1.001],
            [10, 50],
          ],
        },
        metres: 200,
      },
    },
    'inland island',
  ],
  has: [{ tags: { has: 'cold' } }, 'east sea'],
  prefix: [{ name: { prefix: 'van-' } }, 'east west'],
  missing: [{ note: { exists: false } }, 'sea west'],
  present: ['note exists', 'dateline east inland island'],
  nin: [{ name: { nin: ['van-1', 'van'] } }, 'dateline west'],
  'an outline of 36,000 corners': [{ $within: { polygon: polygonOf(coast(36_000)) } }, 'inland'],
  '169 islands and 1,000 ids': [
    {
      $within: { polygon: archipelago(20) },
      id: { in: ['island', 'sea', ...upTo(998).map((i) => `vehicle-number-${i}`)] },
    },
    'island',
  ],
};

it('each kind of filter gives the same values to a subscription, a view and a query', async () => {
  const first = await serve();
  const second = await serve({ join: [first.url] });
  await until(() => first.status().neighbors.length === 1);
  const writer = await Raw.open(first.url);
  const ask = async (client, message) => {
    const answer = await client.ask({ stream: 's', ...message });
    expect(answer.op, answer.message).not.toBe('error');
    return answer;
  };
  const idsOf = (events) =>
    events
      .map(({ id }) => id)
      .sort()
      .join(' ');
  const readers = await Promise.all(
    Object.entries(CASES).map(async ([name, [filter, expected]]) => {
      const [plain, view] = await Promise.all([Raw.open(second.url), Raw.open(second.url)]);
      await Promise.all([ask(plain, { op: 'sub', filter }), ask(view, { op: 'sub', filter, track: true })]);
      return { name, filter, expected, plain, view };
    }),
  );
  await ask(writer, { op: 'pub', key: 'id', events: VALUES });
  await Promise.all(
    readers.map(async ({ name, filter, expected, plain, view }) => {
      await until(() => [plain, view].every(({ events }) => events.length >= expected.split(' ').length));
      const { events } = await ask(plain, { op: 'query', filter });
      expect([plain.events, view.events, events].map(idsOf), name).toEqual([expected, expected, expected]);
    }),
  );
});

it.each([
  ['', {}, 40],
  [' with a margin', { margin: 50 }, 40],
  [' that lies across the 180th meridian', {}, 172],
])('pans of a bbox%s are answered from a cached region', async (_, fields, west) => {
  const { viewer, put, cluster } = await gridScene();
  await put(...upTo(4).map((i) => ({ k: `far${i}`, x: [173, 178, -178, -175.5][i], y: 45 })))();
  await cluster.run(1500);
  const { pan, shown } = viewer(fields);
  const bbox = (shift) => ({
    $within: { bbox: [west + shift, 41, west + shift + 11, 49], lon: 'x', lat: 'y' },
  });
  await pan(bbox(0));
  await pan(bbox(1));
  expect([await pan(bbox(1.5)), await pan(bbox(2))]).toEqual(['cache', 'cache']);
  expect([...shown().values()].map(({ x }) => x).sort()).toEqual(
    west === 40 ? [45, 50] : [-175.5, -178, 178],
  );
});

it('a deleted key leaves a view of values that lack an attribute, and enters none', async () => {
  const { viewer, put, remove, cluster } = await gridScene();
  await put({ k: 'bare' })();
  const { pan, shown } = viewer();
  await pan({ x: { exists: false } });
  expect([...shown().keys()]).toEqual(['bare']);
  for (const key of ['bare', 'k1']) remove(key);
  await cluster.run(500);
  expect(shown().size).toBe(0);
});
