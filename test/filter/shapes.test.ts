/** Shapes against Turf, which reads every edge and knows nothing of the 180th meridian. */

import { booleanPointInPolygon } from '@turf/boolean-point-in-polygon';
import { pointToLineDistance } from '@turf/point-to-line-distance';
import { describe, expect, it } from 'vitest';
import { intersect, widen } from '../../src/filter/algebra.js';
import { matches } from '../../src/filter/evaluate.js';
import { FILTER_LIMITS } from '../../src/filter/limits.js';
import { parseFilter } from '../../src/filter/parse.js';
import { Path } from '../../src/filter/path.js';
import { distanceMetres } from '../../src/filter/sphere.js';
import { seededRandom } from '../../src/load/workload.js';
import { coast, polygonOf, realFeatures } from './outlines.js';

const DEGREE = distanceMetres(0, 0, 0, 1);
const times = (count, make) => Array.from({ length: count }, (_, i) => make(i));
const within = ($within) => parseFilter({ $within });
const holds = (filter, [lon, lat]) => matches(filter, { lon, lat });
const wrapped = (lon) => lon - 360 * Math.round(lon / 360);
const lineOf = (coordinates) => ({ type: 'LineString', coordinates });

/** Points near these, at every scale up to `reach` degrees, and some on them. */
function around(positions, count, reach, seed = 1) {
  const random = seededRandom(seed);
  return times(count, (i) => {
    const scale = i % 10 === 0 ? 0 : reach * random() ** 3;
    return positions[Math.floor(random() * positions.length)].map((at) => at + scale * (2 * random() - 1));
  });
}

/** Both answers must come up, or the points prove little. */
function expectSame(filter, points, oracle) {
  const expected = points.map(oracle);
  expect(points.filter((point, i) => holds(filter, point) !== expected[i])).toEqual([]);
  expect(new Set(expected).size).toBe(2);
}

describe('a polygon', () => {
  it('is exact at corners, along edges and level with them, however its edges cross', () => {
    const random = seededRandom(1);
    const grid = times(17 * 17, (i) => [(i % 17) / 2, Math.floor(i / 17) / 2]);
    for (const corners of [3, 4, 7, 8, 9, 15, 16, 17, 24, 33, 64, 65, 100, 257]) {
      let at = [4, 4];
      const step = (value) => Math.max(1, Math.min(7, value + Math.floor(5 * random()) - 2));
      const ring = times(corners, () => {
        at = at.map(step);
        return at;
      });
      const polygon = polygonOf([...ring, ring[0]]);
      expectSame(within({ polygon }), grid, (point) => booleanPointInPolygon(point, polygon));
    }
  });

  it('of 36,000 corners holds what the plain test says', () => {
    const polygon = polygonOf(coast(36_000));
    const points = around(polygon.coordinates[0], 400, 2);
    expectSame(within({ polygon }), points, (point) => booleanPointInPolygon(point, polygon));
  });

  it.each([0, 180, -545])('with many holes is the same shape at longitude %i', (lon) => {
    const holes = times(49, (i) => coast(12, [lon + (i % 7) - 3, Math.floor(i / 7) - 3], 0.25, i + 1));
    const polygon = polygonOf(coast(200, [lon, 0], 12), ...holes);
    const points = around(polygon.coordinates.flat(), 600, 0.5).map(([x, y]) => [wrapped(x), y]);
    const unwrapped = ([x, y]) => [x + 360 * Math.round((lon - x) / 360), y];
    for (const edges of ['short', 'straight'])
      expectSame(within({ polygon, edges }), points, (point) =>
        booleanPointInPolygon(unwrapped(point), polygon),
      );
  });

  it.each([
    ['londonBoroughs.json', 'boroughs', 0.05, (_, i) => i % 2 === 0],
    // Alaska, Hawaii, Maryland, Michigan and Virginia.
    ['us-10m.json', 'states', 1, ({ id }) => [2, 15, 24, 26, 51].includes(id)],
    // Canada, Chile, Indonesia, Norway, and South Africa with its hole.
    ['world-110m.json', 'countries', 3, ({ id }) => [124, 152, 360, 578, 710].includes(id)],
  ])('may be a collection of real outlines from %s', (file, object, reach, chosen) => {
    const features = realFeatures(file, object).features.filter(chosen);
    const corners = features.flatMap(({ geometry }) =>
      geometry.coordinates.flat(geometry.type === 'Polygon' ? 1 : 2),
    );
    const points = around(corners, 500, reach).filter(([lon]) => Math.abs(lon) <= 180);
    expectSame(within({ polygon: { type: 'FeatureCollection', features } }), points, (point) =>
      features.some((feature) => booleanPointInPolygon(point, feature)),
    );
  });

  it('takes only the areas of a collection, at any depth', () => {
    const square = (x) =>
      polygonOf([
        [x, 0],
        [x + 1, 0],
        [x + 1, 1],
        [x, 1],
      ]);
    const geometries = [
      { type: 'Point', coordinates: [5, 0] },
      lineOf([
        [6, 0],
        [7, 0],
      ]),
      polygonOf(),
      square(2),
    ];
    const features = [square(0), null, { type: 'GeometryCollection', geometries }].map((geometry) => ({
      type: 'Feature',
      geometry,
    }));
    const collection = { type: 'FeatureCollection', features };
    const found = (filter) => times(8, (x) => x).filter((x) => holds(filter, [x, 0]));
    expect(found(within({ polygon: collection }))).toEqual([0, 1, 2, 3]);
    expect(found(within({ line: collection, metres: 10 }))).toEqual([6, 7]);
  });

  it('with straight edges is read as written, and otherwise the short way round', () => {
    const polygon = polygonOf([
      [-80, 0],
      [120, 0],
      [120, 50],
      [-80, 50],
      [-80, 0],
    ]);
    const points = times(73, (i) => [5 * i - 180, 20]);
    expectSame(within({ polygon, edges: 'straight' }), points, (point) =>
      booleanPointInPolygon(point, polygon),
    );
    for (const edges of ['short', undefined])
      expectSame(within({ polygon, edges }), points, ([lon]) => lon <= -80 || lon >= 120);
  });
});

describe('the distance from edges', () => {
  /** Turf's edges are great circles, so a point within 1% of the limit may go either way. */
  function expectCorridor(filter, points, metres, distanceOf) {
    const distances = new Map(points.map((point) => [point, distanceOf(point)]));
    const clear = points.filter((point) => Math.abs(distances.get(point) - metres) > metres / 100);
    expectSame(filter, clear, (point) => distances.get(point) <= metres);
  }
  const distanceTo = (line) => (point) => pointToLineDistance(point, line, { units: 'meters' });

  it('makes a corridor along a real route, which a margin widens', () => {
    const { geometry } = realFeatures('londonTubeLines.json', 'line').features.find(
      ({ id }) => id === 'Victoria',
    );
    const lines = geometry.type === 'LineString' ? [geometry.coordinates] : geometry.coordinates;
    const points = around(lines.flat(), 80, 0.02);
    const distances = new Map(
      points.map((point) => [point, Math.min(...lines.map((line) => distanceTo(lineOf(line))(point)))]),
    );
    const filter = within({ line: geometry, metres: 200 });
    expectCorridor(filter, points, 200, (point) => distances.get(point));
    expectCorridor(widen(filter, 300), points, 500, (point) => distances.get(point));
  });

  it.each([
    ['past 180', (lon) => lon],
    ['with a jump at 180', wrapped],
  ])('makes a corridor along a line that is written %s', (_, spell) => {
    const route = times(30, (i) => [179.7 + i / 50, 60 + Math.sin(i) / 50]);
    const points = around(route, 150, 0.1).map(([lon, lat]) => [wrapped(lon), lat]);
    const filter = within({ line: lineOf(route.map(([lon, lat]) => [spell(lon), lat])), metres: 1000 });
    const moved = distanceTo(lineOf(route.map(([lon, lat]) => [lon - 180, lat])));
    expectCorridor(filter, points, 1000, ([lon, lat]) => moved([wrapped(lon - 180), lat]));
  });

  it('makes a buffer round a polygon and into its hole', () => {
    const rings = [coast(40, [10, 50], 0.1), coast(10, [10, 50], 0.03)];
    const polygon = polygonOf(...rings);
    expectCorridor(within({ polygon, metres: 300 }), around(rings.flat(), 200, 0.03), 300, (point) =>
      booleanPointInPolygon(point, polygon)
        ? 0
        : Math.min(...rings.map((ring) => distanceTo(lineOf(ring))(point))),
    );
  });

  it.each([[0], [70], [-87]])('is the same with the tree as edge by edge, at latitude %i', (lat) => {
    const ring = coast(100, [179, lat], 1.4);
    const path = new Path(Float64Array.from(ring.flat()));
    const edges = times(100, (i) => new Path(Float64Array.from(ring.slice(i, i + 2).flat())));
    const random = seededRandom(2);
    const found = around(ring, 500, 30).filter(([x, y]) => {
      const position = [wrapped(x), Math.max(-90, Math.min(90, y)), 2e6 * random() ** 4];
      const near = edges.some((edge) => edge.passesNear(...position));
      expect(path.passesNear(...position)).toBe(near);
      return near;
    });
    expect(found.length).toBeGreaterThan(50);
    expect(found.length).toBeLessThan(450);
  });
});

describe('a bbox', () => {
  it('holds the longitudes from west eastward to east, modulo 360', () => {
    const ends = [-900, -540, -360, -190, -180, -170, 0, 10, 170, 180, 190, 360, 540, 730];
    const modulo = (degrees) => ((degrees % 360) + 360) % 360;
    const lons = times(73, (i) => 5 * i - 180);
    for (const west of ends) {
      for (const east of ends) {
        const filter = within({ bbox: [west, -10, east, 10] });
        const expected = lons.filter(
          (lon) => east - west >= 360 || modulo(lon - west) <= modulo(east - west),
        );
        expect(
          lons.filter((lon) => holds(filter, [lon, 10])),
          `${west} to ${east}`,
        ).toEqual(expected);
        expect(lons.filter((lon) => holds(filter, [lon, 10.1]))).toEqual([]);
        const grown = widen(filter, 1);
        expect(
          lons.filter((lon) => holds(grown, [lon, 10])),
          `${west} to ${east}, grown`,
        ).toEqual(expected);
      }
    }
  });

  it('is the box of two plain ranges, and takes latitudes past a pole', () => {
    const [plain] = parseFilter({ lon: [13.1, 13.7], lat: [-90, 52.6] });
    const [box, ...others] = within({ bbox: [13.1, -95, 13.7, 52.6] });
    expect([box.bounds, box.terms, others]).toEqual([plain.bounds, [], []]);
    expect(box.axes).toBe(plain.axes);
  });

  it('grows by metres, with round corners', () => {
    const [west, south, east, north] = [179.8, 60, 180.1, 60.1];
    const outline = lineOf([
      [-0.2, south],
      [0.1, south],
      [0.1, north],
      [-0.2, north],
      [-0.2, south],
    ]);
    const points = around(
      [
        [west, south],
        [east, north],
        [180, south],
        [west, 60.05],
      ],
      400,
      0.2,
    );
    const distanceOf = ([lon, lat]) =>
      lon >= west && lon <= east && lat >= south && lat <= north
        ? 0
        : pointToLineDistance([lon - 180, lat], outline, { units: 'meters' });
    const clear = points.filter((point) => Math.abs(distanceOf(point) - 3000) > 30);
    const bbox = [west, south, east, north];
    for (const filter of [
      widen(within({ bbox }), 3000),
      widen(within({ bbox, metres: 1000 }), { $within: 2000 }),
    ]) {
      expectSame(
        filter,
        clear.map(([lon, lat]) => [wrapped(lon), lat]),
        (_, i) => distanceOf(clear[i]) <= 3000,
      );
    }
  });

  it('keeps the conditions beside it as they are when it grows, even those on its own edge', () => {
    const parts = [
      parseFilter('within bbox(0, 0, 10, 10)'),
      parseFilter('lat <= 10 and lon >= -0.5 and speed >= 5'),
    ];
    const grown = widen(intersect(...parts), DEGREE);
    const events = [
      [10.9, 5, 5],
      [5, -0.9, 5],
      [-0.4, 5, 5],
      [5, 10.1, 5],
      [-0.6, 5, 5],
      [5, 5, 4],
      [11.1, 5, 5],
    ];
    expect(events.map(([lon, lat, speed]) => matches(grown, { lon, lat, speed }))).toEqual([
      true,
      true,
      true,
      false,
      false,
      false,
      false,
    ]);
  });
});

it('a circle may have its centre beyond ±180', () => {
  expect(within({ circle: [545, 10], metres: 500 })).toEqual(within({ circle: [-175, 10], metres: 500 }));
});

it.each([
  [{ bbox: [0, 0, 1] }, /four numbers/],
  [{ bbox: '0,0,1,1' }, /four numbers/],
  [{ bbox: [0, 0, 1, Number.NaN] }, /four numbers/],
  [{ bbox: [0, 5, 1, 4] }, /south above its north/],
  [{ bbox: [37, -123, 38, -122] }, /beyond a pole.*swapped/],
  [{ bbox: [0, 0, 1, 1], circle: [0, 0] }, /expected one of/],
  [{ bbox: [0, 0, 1, 1], edges: 'short' }, /edges goes with a polygon or a line/],
  [{ polygon: polygonOf(coast(8)), edges: 'long' }, /"straight" or "short"/],
  [
    {
      polygon: polygonOf([
        [0, 0],
        [1, 1],
        [1e6, 0],
      ]),
    },
    /out of range/,
  ],
  [{ polygon: { type: 'FeatureCollection', features: [] } }, /holds none/],
  [
    { polygon: { type: 'GeometryCollection', geometries: [polygonOf(coast(8)), { type: 'Polgon' }] } },
    /"Polgon"/,
  ],
  [{ line: lineOf(coast(8)) }, /metres/],
  [{ line: lineOf([[0, 0]]), metres: 5 }, /two or more/],
  [{ line: polygonOf(coast(8)), metres: 5 }, /LineString or MultiLineString/],
])('geofence %# is refused with its cause', (fence, message) => {
  expect(() => within(fence)).toThrow(message);
});

it('GeoJSON that nests without end is refused', () => {
  const polygon = { type: 'GeometryCollection', geometries: [] };
  polygon.geometries.push(polygon);
  expect(() => within({ polygon })).toThrow(`more than ${FILTER_LIMITS.nesting} deep`);
});
