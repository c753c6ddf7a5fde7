/** Large shapes for tests and benchmarks. */

import { readFileSync } from 'node:fs';
import { feature } from 'topojson-client';
import { seededRandom } from '../../src/load/workload.js';

export const polygonOf = (...rings: number[][][]) => ({ type: 'Polygon', coordinates: rings });

/** A closed ring that is rough at every scale, as a coast is. It stays within twice its radius. */
export function coast(corners: number, [lon, lat] = [10, 50], radius = 8, seed = 1): number[][] {
  const random = seededRandom(seed);
  const waves = Array.from({ length: Math.floor(Math.log2(corners)) - 1 }, (_, octave) => ({
    frequency: 2 ** (octave + 1),
    size: 0.2 * 0.6 ** octave,
    phases: [7 * random(), 7 * random()],
  }));
  const ring = Array.from({ length: corners }, (_, i) => {
    const angle = (2 * Math.PI * i) / corners;
    const [x, y] = [Math.cos(angle), Math.sin(angle)].map((along, axis) =>
      waves.reduce(
        (sum, { frequency, size, phases }) => sum + size * Math.sin(frequency * angle + phases[axis]),
        along,
      ),
    );
    return [Number((lon + radius * x).toFixed(6)), Number((lat + radius * y).toFixed(6))];
  });
  return [...ring, ring[0]];
}

/** 169 islands, one at each whole degree from 0 to 12 both ways. */
export function archipelago(cornersEach: number) {
  const coordinates = Array.from({ length: 169 }, (_, i) => [
    coast(cornersEach, [i % 13, Math.floor(i / 13)], 0.2, i + 1),
  ]);
  return { type: 'MultiPolygon', coordinates };
}

/** A `FeatureCollection` from a TopoJSON file of `vega-datasets`. */
export function realFeatures(file: string, object: string) {
  const url = new URL(`../../node_modules/vega-datasets/data/${file}`, import.meta.url);
  const topology = JSON.parse(readFileSync(url, 'utf8'));
  return feature(topology, topology.objects[object]);
}
