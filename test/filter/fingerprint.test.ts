import { expect, it } from 'vitest';
import { fingerprintOf } from '../../src/filter/fingerprint.js';
import { parseFilter } from '../../src/filter/parse.js';
import { archipelago } from './outlines.js';

it.each([
  ["tenant = 'acme'", 3839715826],
  ["a in (1, 'b', true) and b != 'c' and x >= 1 or at < 2018-02-01", 1859569638],
  ["within circle(179.99, 0, 5000) and tenant = 'a'", 2253643339],
  ['within multipolygon(((0 0, 9 0, 9 9), (5 1, 8 1, 8 4)), ((20 0, 29 0, 29 9)))', 3791712953],
])('%s has the fingerprint that commit 06d38f0 gave it', (text, fingerprint) => {
  expect(fingerprintOf(parseFilter(text))).toBe(fingerprint);
});

it('filters that differ have different fingerprints', () => {
  const withList = (length) => ({
    $within: { polygon: archipelago(4) },
    id: { in: Array.from({ length }, (_, i) => i) },
  });
  const filters = [
    'within polygon((-80 0, 120 0, 0 50))',
    'within polygon((-80 0, 120 0, 0 50)) edges straight',
    'within linestring(-80 0, 120 0, 0 50, -80 0) metres 0',
    'within bbox(0, 0, 1, 1)',
    'within bbox(0, 0, 1, 1) metres 1',
    "a has 'b'",
    "a prefix 'b'",
    withList(10_000),
    withList(10_001),
  ];
  expect(new Set(filters.map((filter) => fingerprintOf(parseFilter(filter)))).size).toBe(filters.length);
});
