import { expect, it } from 'vitest';
import { parseFilter } from '../../src/filter/parse.js';
import { filterWarnings } from '../../src/filter/warnings.js';

const warningsOf = (raw, margin?) => filterWarnings(raw, parseFilter(raw), margin);
const VIEW = { lon: [13, 14], lat: [52, 53] };
const LONG = 'within polygon((-80 0, 120 0, 120 50, -80 50))';

it.each([
  [{}, undefined],
  [VIEW, undefined],
  [VIEW, 0.01],
  [{ lon: [-180, 180], lat: [-90, null] }, 5],
  [{ lon: { wrap: [170, -170] }, lat: [-100, 100] }, undefined],
  [{ x: [0, 500], flat: [100, 200], along: [0, 999] }, 50],
  [{ ...VIEW, speed: [0, 100] }, { speed: 50 }],
  [{ lon: 13, speed: [0, 100] }, 50],
  ['within bbox(170, -95, 190, 95)', 50],
  ['within circle(185, 0, 100) and lat > -5', 50],
  [`${LONG} edges short`, undefined],
  [`${LONG} edges straight`, undefined],
  ['within polygon((170 0, 185 0, 185 9))', undefined],
  ['within polygon((-180 0, 180 0, 180 9, -180 9))', undefined],
])('%j with the margin %j draws no warning', (raw, margin) => {
  expect(warningsOf(raw, margin)).toEqual([]);
});

it.each([
  [{ lon: [37, 38], lat: [-123, -122] }, undefined, 'swapped_axes', /"lat".*Exchange/],
  [{ lng: [30, 40], 'at.latitude': [-100, -80] }, undefined, 'swapped_axes', /"at.latitude"/],
  [{ $within: { bbox: [30, -100, 40, -80] } }, undefined, 'swapped_axes', /longitude first/],
  ['(lat, lon) within circle(13, 52, 500)', undefined, 'swapped_axes', /Exchange the two/],
  [{ lon: [170, 190], lat: [0, 1] }, undefined, 'longitude_range', /"lon".*\{"\$within": \{"bbox"/],
  ['lon wrap -190 and -170 or lon > 200', undefined, 'longitude_range', /within bbox\(/],
  [LONG, undefined, 'long_edge', /-80 to 120.*edges straight/],
  [{ $and: ['speed > 1', LONG] }, undefined, 'long_edge', /"edges": "straight"/],
  ['within linestring(-80 0, 120 0) metres 5', undefined, 'long_edge', /-80 to 120/],
  [VIEW, 50, 'margin_in_degrees', /50 degrees.*bbox/],
  [VIEW, 5, 'margin_in_degrees', /5 degrees/],
  [VIEW, { lat: 50 }, 'margin_in_degrees', /"lat"/],
])('%j with the margin %j draws one %s', (raw, margin, code, message) => {
  expect(warningsOf(raw, margin)).toEqual([{ code, message: expect.stringMatching(message) }]);
});
