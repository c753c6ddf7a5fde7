/** Lines through fences: by example, against Turf, and against dense sampling with the plain matcher. */

import { booleanPointInPolygon } from '@turf/boolean-point-in-polygon';
import { describe, expect, it, vi } from 'vitest';
import { CrossingIndex, checkCrossable } from '../../src/fences/crossing-index.js';
import { widen } from '../../src/filter/algebra.js';
import { matches } from '../../src/filter/evaluate.js';
import { LineSegment } from '../../src/filter/line-segment.js';
import { parseFilter } from '../../src/filter/parse.js';
import { degreesOf, shortWay } from '../../src/filter/sphere.js';
import { seededRandom } from '../../src/load/workload.js';
import { coast, polygonOf } from '../filter/outlines.js';

const times = (count, make) => Array.from({ length: count }, (_, i) => make(i));
const lineOf = (coordinates) => ({ type: 'LineString', coordinates });
const text = (event) => JSON.stringify(Array.isArray(event) ? { lon: event[0], lat: event[1] } : event);

function indexOf(filters) {
  const index = new CrossingIndex<string>();
  for (const [name, filter] of Object.entries(filters)) index.add(name, parseFilter(filter));
  return index;
}

const crosses = (filter, from, to) => indexOf({ filter }).crossed(text(from), text(to)).length === 1;

describe('the position of a filter', () => {
  it.each([
    ['(a, b) within circle(5, 5, 1000) and lon > 0 and lat > 0', 'a', 'b'],
    ['(a, b) within bbox(4, 4, 6, 6)', 'a', 'b'],
    ['p.lng between 4 and 6 and p.lat between 4 and 6 and lat > 0 and lon exists', 'p.lng', 'p.lat'],
    ['x between 4 and 6 and y between 4 and 6 and lon = 1', 'x', 'y'],
  ])('is found in %s', (filter, x, y) => {
    checkCrossable(parseFilter(filter));
    const at = (a, b) => ({ lon: 1, lat: 1, [x]: a, [y]: b });
    expect(crosses(filter, at(0, 0), at(9, 9))).toBe(true);
    expect(crosses(filter, at(0, 0), at(9, 1))).toBe(false);
  });

  it.each(['', 'v > 30', "kind = 'van'", 'x > 1 and y > 1 and z > 1', 'x > 1 and at > 2020-01-01'])(
    'is missing from "%s"',
    (filter) => {
      expect(() => checkCrossable(parseFilter(filter))).toThrow(
        expect.objectContaining({ code: 'bad_filter', message: expect.stringContaining('$within') }),
      );
    },
  );

  it('may differ between alternatives', () => {
    const filter = '(a, b) within bbox(4, 4, 6, 6) or within bbox(4, 4, 6, 6) or speed > 100';
    expect(crosses(filter, { a: 0, b: 0 }, { a: 9, b: 9 })).toBe(true);
    expect(crosses(filter, [0, 0], [9, 9])).toBe(true);
    expect(crosses(filter, [0, 0], [9, 1])).toBe(false);
  });
});

describe('a crossing index', () => {
  const BOX = 'within bbox(4, 4, 6, 6)';

  it('gives each item once, in the order in which the line meets them', () => {
    const index = indexOf({
      circle: 'within circle(5, 0, 1000)',
      twice: 'within bbox(1, -1, 2, 1) or within bbox(8, -1, 9, 1)',
      // Its bounding box is met first, and its edge after the circle.
      slope: 'within polygon((0.5 9, 7 -1, 7 9))',
    });
    expect(index.crossed(text([0, 0]), text([10, 0]))).toEqual(['twice', 'circle', 'slope']);
    expect(index.crossed(text([10, 0]), text([0, 0]))).toEqual(['twice', 'slope', 'circle']);
  });

  it('judges other conditions on the later event', () => {
    const filter = `${BOX} and speed > 50 and kind = 'van'`;
    const at = (lon, speed, kind = 'van') => ({ lon, lat: 5, speed, kind });
    expect(crosses(filter, at(0, 10), at(9, 60))).toBe(true);
    expect(crosses(filter, at(0, 60), at(9, 10))).toBe(false);
    expect(crosses(filter, at(0, 60), at(9, 60, 'car'))).toBe(false);
    // It was in the shape already, although too slow to match.
    expect(crosses(filter, at(5, 10), at(9, 60))).toBe(false);
  });

  it.each([{}, { lon: 0 }, { lon: '0', lat: 5 }, { lon: null, lat: 5 }, { lon: -181, lat: 5 }])(
    'finds nothing from or to %j',
    (event) => {
      expect([crosses(BOX, event, [9, 5]), crosses(BOX, [9, 5], event)]).toEqual([false, false]);
    },
  );

  it('reads long events, and those with spaces', () => {
    const long = text({ note: '€'.repeat(20_000), lon: 9, lat: 5 });
    expect(indexOf({ BOX }).crossed(' { "lon" : 0 , "lat" : 5 } ', long)).toEqual(['BOX']);
  });

  it('takes the short way across 180°, but not on a plane', () => {
    const index = indexOf({
      west: 'within circle(-179.5, 0, 1000)',
      east: 'lon between 179.2 and 179.4 and lat between -1 and 1',
      astride: 'within polygon((179.9 -1, -179.9 -1, 180 1))',
      greenwich: 'within bbox(-1, -1, 1, 1)',
      beyond: 'lon between 180.2 and 180.4 and lat between -1 and 1',
    });
    expect(index.crossed(text([179, 0]), text([-179, 0]))).toEqual(['east', 'astride', 'west']);
    expect(index.crossed(text([-179, 0]), text([179, 0]))).toEqual(['west', 'astride', 'east']);
    expect(crosses({ x: [-1, 1], y: [-1, 1] }, { x: 179, y: 0 }, { x: -179, y: 0 })).toBe(true);
  });

  it('takes the short way where longitudes count from 0 to 360', () => {
    expect(crosses({ lon: [359, 359.5], lat: [-1, 1] }, [358, 0], [2, 0])).toBe(true);
    expect(crosses({ lon: [100, 200], lat: [-1, 1] }, [358, 0], [2, 0])).toBe(false);
  });

  it('counts an edge as inside, unless its bound is strict', () => {
    expect(crosses('lon >= 4 and lon <= 6 and lat >= 4', [0, 4], [9, 4])).toBe(true);
    expect(crosses('lon >= 4 and lon <= 6 and lat > 4', [0, 4], [9, 4])).toBe(false);
    expect(crosses('lon > 0 and lon < 1 and lat > 0', [0, 4], [9, 4])).toBe(true);
    expect(crosses('within linestring(5 0, 5 9) metres 0', [0, 4], [9, 4.1])).toBe(true);
  });

  it('parses no event for a step that enters nothing', () => {
    const index = indexOf({ fast: `${BOX} and speed > 50` });
    const parse = vi.spyOn(JSON, 'parse');
    index.crossed(text([5, 5]), text([5.1, 5]));
    index.crossed(text([1, 5]), text([1.1, 5]));
    const { length } = parse.mock.calls;
    parse.mockRestore();
    expect(length).toBe(0);
  });

  it('reads few of the edges of a large outline', () => {
    const index = indexOf({ coast: { $within: { polygon: polygonOf(coast(8000)), metres: 500 } } });
    const edges = vi.spyOn(LineSegment.prototype, 'firstOnEdge');
    expect(index.crossed(text([-10, 45]), text([30, 55]))).toEqual(['coast']);
    const { length } = edges.mock.calls;
    edges.mockRestore();
    expect(length).toBeLessThan(100);
  });

  it('follows items as they are added, replaced and removed', () => {
    const random = seededRandom(1);
    const index = new CrossingIndex<number>();
    const places = new Map<number, number>();
    for (let step = 1; step <= 3000; step++) {
      const [item, x] = [Math.floor(300 * random()), random()];
      if (random() < 0.4) {
        index.remove(item);
        places.delete(item);
      } else {
        index.add(item, parseFilter({ x: [x, x + 1], y: item % 2 ? [null, 1] : [-1, null] }));
        places.set(item, x);
      }
      if (step % 100 > 0) continue;
      const expected = [...places].sort((a, b) => a[1] - b[1]).map(([each]) => each);
      expect(index.crossed('{"x":-1,"y":0}', '{"x":3,"y":0}')).toEqual(expected);
      expect(index.size).toBe(places.size);
    }
  });
});

describe('exactness', () => {
  const ring = (...xy) =>
    times(xy.length / 2 + 1, (i) => [xy[(2 * i) % xy.length], xy[(2 * i + 1) % xy.length]]);
  const square = ring(2, 2, 5, 2, 5, 5, 2, 5);
  const notched = ring(1, 1, 7, 1, 7, 7, 5, 5, 5, 7, 1, 7);

  // Corners and ends are on a grid, and edges run along it or its diagonals, so touches are common. A line is at
  // most 8 wide and high, so each sample is exact, and one falls on every corner that it touches.
  it.each([
    ['a box', { bbox: [2, 2, 5, 5] }, polygonOf(square)],
    ['a square', { polygon: polygonOf(square) }, polygonOf(square)],
    ['a polygon with a hole', undefined, polygonOf(notched, ring(2, 2, 5, 2, 5, 4, 4, 4, 2, 6))],
  ])('agrees with Turf on %s, touches included', (_, shape, polygon) => {
    const random = seededRandom(2);
    const index = indexOf({ shape: { $within: shape ?? { polygon } } });
    const holds = (point) => booleanPointInPolygon(point, polygon);
    const scaled = polygonOf(...polygon.coordinates.map((each) => each.map(([x, y]) => [840 * x, 840 * y])));
    const answers = { true: 0, false: 0 };
    while (answers.true + answers.false < 100) {
      const [from, to] = times(2, () => times(2, () => Math.floor(9 * random())));
      if (holds(from)) continue;
      const sample = (i) => from.map((at, axis) => 840 * at + i * (to[axis] - at));
      const expected = times(841, sample).some((point) => booleanPointInPolygon(point, scaled));
      expect(index.crossed(text(from), text(to)).length === 1, `${from} to ${to}`).toBe(expected);
      answers[`${expected}`]++;
    }
    expect(Math.min(answers.true, answers.false)).toBeGreaterThan(10);
  });

  it.each([
    [{ circle: [10, 60], metres: 50 }],
    [{ circle: [10, 60], metres: 2_000_000 }],
    [{ bbox: [9, 59, 11, 60], metres: 300 }],
    [
      {
        line: lineOf([
          [9, 60],
          [11, 60],
        ]),
        metres: 200,
      },
    ],
    [{ polygon: polygonOf(ring(9, 59, 11, 59, 10, 60)), metres: 5000 }],
  ])('tells a long line 20 cm inside %j from one 20 cm outside', ($within) => {
    const passes = (metres) => {
      const lat = 60 + degreesOf($within.metres + metres);
      return crosses({ $within }, [-53, lat], [91, lat]);
    };
    expect([passes(-0.2), passes(0.2)]).toEqual([true, false]);
  });
});

describe('against dense sampling', () => {
  const SAMPLES = 300;
  const SHAPES = {
    circle: ([x, y], size) => ({ $within: { circle: [x, y], metres: 40_000 * size } }),
    'buffered box': ([x, y], size) => ({
      $within: { bbox: [x - size / 2, y - size / 4, x + size / 3, y], metres: 9000 * size },
    }),
    'polygon with a hole': (centre, size) => ({
      $within: { polygon: polygonOf(coast(200, centre, size / 2), coast(20, centre, size / 5)) },
    }),
    'buffered polygon': (centre, size) => ({
      $within: {
        polygon: polygonOf(coast(50, centre, size / 2), coast(9, centre, size / 4)),
        metres: 2000 * size,
      },
    }),
    corridor: (centre, size) => ({
      $within: { line: lineOf(coast(40, centre, size / 2).slice(0, 25)), metres: 3000 * size },
    }),
    'overlap of two shapes': ([x, y], size) => ({
      $and: [SHAPES.circle([x + size / 4, y], size), SHAPES['polygon with a hole']([x, y], size)],
    }),
  };
  const PLACES = [
    { centre: [13, 52], size: 0.01 },
    { centre: [179.9, -17], size: 1 },
    { centre: [-60, 80], size: 9 },
  ];

  /** A sample inside proves a crossing. A crossing needs a sample within half a step of the shape. */
  function check(input, nextPoint, lines) {
    const filter = parseFilter(input);
    const index = indexOf({ input });
    const holds = (within, [lon, lat]) => matches(within, { lon, lat });
    const answers = { true: 0, false: 0 };
    while (answers.true + answers.false < lines) {
      const [from, to] = [nextPoint(), nextPoint()];
      if (holds(filter, from)) continue;
      const [dx, dy] = [shortWay(to[0] - from[0]) / SAMPLES, (to[1] - from[1]) / SAMPLES];
      const samples = times(SAMPLES + 1, (i) => [shortWay(from[0] + i * dx), from[1] + i * dy]);
      const isCrossed = index.crossed(text(from), text(to)).length === 1;
      const within = isCrossed ? widen(filter, 56_000 * Math.hypot(dx, dy)) : filter;
      expect(
        samples.some((sample) => holds(within, sample)),
        `${from} to ${to}`,
      ).toBe(isCrossed);
      answers[`${isCrossed}`]++;
    }
    expect(Math.min(answers.true, answers.false)).toBeGreaterThan(0);
  }

  it.each(Object.keys(SHAPES))('finds the lines through a %s', (name) => {
    const random = seededRandom(3);
    for (const { centre, size } of PLACES) {
      const near = (at) => at + size * (2 * random() - 1);
      check(SHAPES[name](centre, size), () => [shortWay(near(centre[0])), near(centre[1])], 60);
    }
  });

  it.each([
    'within circle(30, 88, 400000)',
    'within polygon((0 80, 90 86, 180 80, -90 86))',
    'within polygon((0 80, 90 86, 180 80, -90 86)) metres 30000',
  ])('finds the lines near a pole that are %s', (filter) => {
    const random = seededRandom(4);
    check(filter, () => [360 * random() - 180, 75 + 15 * random()], 60);
  });
});
