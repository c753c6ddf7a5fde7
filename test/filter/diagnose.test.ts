import { expect, it } from 'vitest';
import { diagnose } from '../../src/filter/diagnose.js';
import { parseFilter } from '../../src/filter/parse.js';

const quake = { properties: { mag: 4.2, code: '0123', felt: null }, geometry: { coordinates: [-118, 34] } };
const van = { lon: 13.4, lat: 52.5, speed: 30, t: 1517443200000 };

it.each([
  ['mag > 4', quake, 'Did you mean "properties.mag"?'],
  ['magnitude > 4', quake, 'Did you mean "properties.mag"?'],
  ['lon > 4', quake, 'Did you mean "geometry.coordinates.0"?'],
  ['Speed > 4', van, 'Did you mean "speed"?'],
  ['spede > 4', van, 'Did you mean "speed"?'],
  ['lng > 4', van, 'Did you mean "lon"?'],
  ['colour = 1', van, 'They have "lon", "lat", "speed", "t".'],
  ['properties.code = 123', quake, 'with a number, but recent events hold text there, such as "0123"'],
  ['properties.felt > 1', quake, 'only null'],
  ['geometry.coordinates > 1', quake, 'such as "geometry.coordinates.0"'],
  ['geometry.coordinates = 34', quake, 'or use has'],
  ['speed has 30', van, 'with an element of an array, but recent events hold a number'],
  ["speed prefix '3'", van, 'with text, but recent events hold a number'],
  ['spede exists', van, 'Did you mean "speed"?'],
  ['within bbox(52, 13, 53, 14)', van, 'look swapped'],
  ['t > 2018-01-01', van, 'with an ISO 8601 time, but recent events hold a number'],
  ['lon between 52 and 53 and lat between 13 and 14', van, 'look swapped'],
  ['within circle(52.5, 13.4, 1000)', van, 'look swapped'],
  ['lon between 30 and 40 and lat between -125 and -114', van, 'swapped in the filter'],
  ['lon between -80 and -70 and lat between 40 and 45', { lon: 34, lat: -118 }, 'swapped in the events'],
])('explains why %s gets nothing', (filter, event, sentence) => {
  expect(diagnose(parseFilter(filter), [event])).toEqual([expect.stringContaining(sentence)]);
});

it('says nothing about a sound filter, an optional attribute, or an empty sample', () => {
  expect(diagnose(parseFilter('speed > 99 and lon between 0 and 1 and lat between 0 and 1'), [van])).toEqual(
    [],
  );
  expect(diagnose(parseFilter('speed > 99'), [{}, { speed: null }, van])).toEqual([]);
  expect(diagnose(parseFilter('note not exists'), [van])).toEqual([]);
  expect(diagnose(parseFilter('anything = 1'), [])).toEqual([]);
});
