/** A fence is drawn where it matches. */

import { expect, it } from 'vitest';
import { frameOf } from '../../src/dashboard/framing.js';
import { outlinesOf } from '../../src/dashboard/outlines.js';
import { isInside } from '../../src/filter/evaluate.js';
import { parseFilter } from '../../src/filter/parse.js';

const axes = (...names: string[]) => names.map((attribute) => ({ attribute, kind: 'number' as const }));
const ring = (west, east, south, north) => [
  [west, south],
  [east, south],
  [east, north],
  [west, north],
  [west, south],
];

/** The even-odd rule, by which a canvas fills it. */
function covers({ paths }, x: number, y: number): boolean {
  let crossings = 0;
  for (const path of paths) {
    for (let i = 0, j = path.length - 2; i < path.length; j = i, i += 2) {
      const [ax, ay, bx, by] = [path[i], path[i + 1], path[j], path[j + 1]];
      if (ay > y !== by > y && x < ax + ((y - ay) * (bx - ax)) / (by - ay)) crossings++;
    }
  }
  return crossings % 2 === 1;
}

it.each([
  ['a circle', { $within: { circle: [10, 50], metres: 2e6 } }],
  ['a circle across the 180th meridian', { $within: { circle: [175, -20], metres: 2e6 } }],
  ['a circle round the north pole', { $within: { circle: [40, 80], metres: 3e6 } }],
  ['a circle round the south pole', { $within: { circle: [-100, -80], metres: 3e6 } }],
  ['a bbox across the 180th meridian', { $within: { bbox: [160, 0, -150, 30] } }],
  [
    'a polygon with a hole',
    { $within: { polygon: { type: 'Polygon', coordinates: [ring(0, 60, 0, 60), ring(20, 40, 20, 40)] } } },
  ],
  [
    'a polygon across the 180th meridian',
    { $within: { polygon: { type: 'Polygon', coordinates: [ring(160, -160, 0, 30)] } } },
  ],
  [
    'two boxes',
    'lon between 0 and 30 and lat between 0 and 20 or lon between 50 and 90 and lat between -40 and 0',
  ],
])('covers what %s matches, whichever axis the longitude has', (_name, written) => {
  const filter = parseFilter(written);
  const [usual, turned] = [outlinesOf(filter, axes('lon', 'lat')), outlinesOf(filter, axes('lat', 'lon'))];
  let [matched, wrong] = [0, 0];
  for (let lon = -178.5; lon < 180; lon += 4) {
    for (let lat = -88.5; lat < 90; lat += 4) {
      const inside = isInside(filter, JSON.stringify({ lon, lat }));
      const drawn = usual.some((outline) => covers(outline, lon, lat));
      expect(turned.some((outline) => covers(outline, lat, lon))).toBe(drawn);
      matched += Number(inside);
      wrong += Number(inside !== drawn);
    }
  }
  expect(matched).toBeGreaterThan(30);
  // A circle is drawn with straight edges.
  expect(wrong).toBeLessThanOrEqual(matched / 50);
});

it('gives no shape to a filter that is open, or on other attributes', () => {
  for (const filter of [
    'lon > 5 and lat > 5',
    'speed > 100',
    { $within: { circle: [0, 0], metres: 5, lon: 'a', lat: 'b' } },
  ])
    expect(outlinesOf(parseFilter(filter), axes('lon', 'lat'))).toEqual([]);
});

it('frames a fence that is near the points, and not one that dwarfs them', () => {
  const east = (bbox: number[]) =>
    frameOf(
      [
        [0, 0],
        [1, 1],
      ],
      outlinesOf(parseFilter({ $within: { bbox } }), axes('lon', 'lat')),
    )[0][1];
  expect([east([1, 1, 2, 2]), east([-90, -80, 90, 80])]).toEqual([2.1, 1.05]);
});
