import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { widen } from '../../src/filter/algebra.js';
import { matches } from '../../src/filter/evaluate.js';
import { parseFilter } from '../../src/filter/parse.js';
import { distanceMetres } from '../../src/filter/sphere.js';

const RADIUS = 6_371_008.8;
const DEGREE = (RADIUS * Math.PI) / 180;
const rad = (degrees) => (degrees * Math.PI) / 180;
const wrapped = (lon) => ((lon + 540) % 360) - 180;
const grid = (max) => fc.integer({ min: -max * 100, max: max * 100 }).map((n) => n / 100);
const position = fc.tuple(
  fc.oneof(grid(180), fc.constantFrom(180, -180)),
  fc.oneof(grid(90), fc.constantFrom(90, -90, 89.9)),
);
const inside = (filter, ...points) => points.map(([lon, lat]) => matches(parseFilter(filter), { lon, lat }));

/** By the angle between unit vectors. */
function arc(from, to) {
  const [a, b] = [from, to].map(([lon, lat]) => [
    Math.cos(rad(lat)) * Math.cos(rad(lon)),
    Math.cos(rad(lat)) * Math.sin(rad(lon)),
    Math.sin(rad(lat)),
  ]);
  return (
    2 *
    RADIUS *
    Math.atan2(Math.hypot(...a.map((x, i) => x - b[i])), Math.hypot(...a.map((x, i) => x + b[i])))
  );
}

describe('a circle', () => {
  it('holds the positions within its distance, anywhere on the globe, also when grown by a margin', () => {
    const property = fc.property(position, position, (circle, point) => {
      const distance = arc(circle, point);
      expect(distanceMetres(...circle, ...point)).toBeCloseTo(distance, 0);
      expect(inside({ $within: { circle, metres: distanceMetres(...circle, ...point) } }, point)).toEqual([
        true,
      ]);
      fc.pre(distance > 2);
      const half = parseFilter({ $within: { circle, metres: distance / 2 } });
      const event = { lon: point[0], lat: point[1] };
      expect([-1, 1].map((more) => matches(widen(half, distance / 2 + more), event))).toEqual([false, true]);
    });
    fc.assert(property, { seed: 1, numRuns: 1500 });
  });

  it('can name its attributes and be combined with other conditions', () => {
    const object = {
      $within: { circle: [179.99, 0], metres: 5000, lon: 'at.0', lat: 'at.1' },
      speed: [10, null],
    };
    for (const filter of [object, '(at.0, "at.1") within circle(179.99, 0, 5000) and speed >= 10'].map(
      parseFilter,
    )) {
      expect(matches(filter, { at: [-179.99, 0], speed: 10 })).toBe(true);
      expect(matches(filter, { at: [-179.99, 0], speed: 9 })).toBe(false);
      expect(matches(filter, { at: ['-179.99', 0], speed: 10 })).toBe(false);
    }
  });
});

describe('a polygon', () => {
  it('is the same shape with its hole, wherever it is moved round the globe', () => {
    const property = fc.property(fc.integer({ min: -180, max: 180 }), grid(12), grid(12), (lon, x, y) => {
      const size = Math.abs(x) + Math.abs(y);
      fc.pre(Math.abs(size - 10) > 1e-6 && Math.abs(size - 4) > 1e-6);
      const diamond = (r) =>
        [
          [r, 0],
          [0, r],
          [-r, 0],
          [0, -r],
          [r, 0],
        ].map(([dx, dy]) => [wrapped(lon + dx), dy]);
      const polygon = { type: 'Polygon', coordinates: [diamond(10), diamond(4)] };
      expect(inside({ $within: { polygon } }, [wrapped(lon + x), y])).toEqual([size < 10 && size > 4]);
    });
    fc.assert(property, { seed: 2, numRuns: 2000 });
  });

  it('includes its edges and those of its holes', () => {
    const text = 'within polygon((0 0, 9 0, 9 9, 0 9), (3 3, 6 3, 6 6, 3 6))';
    expect(inside(text, [0, 0], [9, 4], [3, 4], [4, 4])).toEqual([true, true, true, false]);
  });

  it.each([1, -1])('may go round the pole at %i × 90°, with the pole in a hole or not', (sign) => {
    const ring = (lat) => `(${[10, 100, -170, -80].map((lon) => `${lon} ${sign * lat}`)})`;
    for (const lon of [-180, -170, 0, 10, 180]) {
      const points = [-75, 69, 75, 85, 90].map((lat) => [lon, sign * lat]);
      expect(inside(`within polygon(${ring(70)})`, ...points)).toEqual([false, false, true, true, true]);
      expect(inside(`within polygon(${ring(70)}, ${ring(80)})`, ...points)).toEqual([
        false,
        false,
        true,
        false,
        false,
      ]);
    }
  });

  it('may be cut at the 180th meridian, as GeoJSON advises', () => {
    const halves = 'within multipolygon(((170 0, 180 0, 180 9, 170 9)), ((-180 0, -170 0, -170 9, -180 9)))';
    expect(inside(halves, [175, 5], [-175, 5], [180, 5], [0, 5])).toEqual([true, true, true, false]);
    const band = 'within polygon((-180 0, 180 0, 180 9, -180 9))';
    expect(inside(band, [0, 5], [-179, 5], [0, 10])).toEqual([true, true, false]);
    const cap = 'within polygon((-180 -70, -60 -70, 60 -70, 180 -70, 180 -90, -180 -90))';
    expect(inside(cap, [0, -80], [179, -80], [33, -90], [0, -60])).toEqual([true, true, true, false]);
  });

  it('holds the pole at any longitude if it has a corner there', () => {
    expect(inside('within polygon((0 80, 20 80, 10 90))', [-100, 90], [-100, 89])).toEqual([true, false]);
  });

  it('grows by metres, across the meridian too, while ranges beside it grow by their own margin', () => {
    const filter = parseFilter('within polygon((170 -5, 180 -5, 180 5, 170 5)) and lat <= 1');
    const grown = widen(filter, { $within: DEGREE, lat: 0.5 });
    const points = [
      [-179.01, 0],
      [-178.99, 0],
      [175, -5.99],
      [169.1, -5.9],
      [175, 1.5],
      [175, 1.6],
    ];
    expect(points.map(([lon, lat]) => matches(grown, { lon, lat }))).toEqual([
      true,
      false,
      true,
      false,
      true,
      false,
    ]);
  });
});

it.each([
  [{ circle: [37.8, -122.4], metres: 5 }, /longitude.*then latitude.*swapped/],
  [
    {
      polygon: {
        type: 'Polygon',
        coordinates: [
          [
            [0, 0],
            [1, 1],
            [0, 200],
          ],
        ],
      },
    },
    /out of range/,
  ],
  [{ circle: [0, 0] }, /metres/],
  [{ circle: [0, 0], radius: 5 }, /"radius" is unknown/],
  [{ circle: [0, 0], metres: 5, lon: 'lat' }, /two different/],
  [{ polygon: { type: 'Point', coordinates: [0, 0] } }, /Polygon or MultiPolygon/],
  [
    {
      polygon: {
        type: 'Polygon',
        coordinates: [
          [
            [0, 0],
            [1, 1],
          ],
        ],
      },
    },
    /three or more/,
  ],
])('the geofence %j is refused', ($within, message) => {
  expect(() => parseFilter({ $within })).toThrow(message);
});
