/** Who takes part in the demo, and the earthquakes that it replays. */

import { fileURLToPath } from 'node:url';
import { openSource, readEvents } from '../input/read-events.js';
import { InputError } from '../input/reading.js';

export interface Quake {
  id: string;
  lon: number;
  lat: number;
  depth: number;
  mag: number;
  net: string;
}

/** Longitude and latitude. The first is where the earthquakes are published. */
export const SITES = new Map<string, [number, number]>([
  ['Denver', [-105, 39.7]],
  ['Los Angeles', [-118.2, 34.1]],
  ['Anchorage', [-149.9, 61.2]],
  ['Zurich', [8.5, 47.4]],
  ['Tokyo', [139.7, 35.7]],
]);

/** `wants` says the same as `filter` with none of rangecast's code, to check what is delivered. */
export const SUBSCRIBERS: readonly { site: string; filter: string; wants(quake: Quake): boolean }[] = [
  {
    site: 'Los Angeles',
    filter: 'mag >= 2 and lon between -125 and -114 and lat between 32 and 42',
    wants: ({ mag, lon, lat }) => mag >= 2 && lon >= -125 && lon <= -114 && lat >= 32 && lat <= 42,
  },
  {
    site: 'Anchorage',
    filter: "net = 'ak' and depth > 70",
    wants: ({ net, depth }) => net === 'ak' && depth > 70,
  },
  { site: 'Zurich', filter: 'mag >= 5', wants: ({ mag }) => mag >= 5 },
  {
    site: 'Tokyo',
    filter: '{"lon": {"wrap": [120, -170]}, "mag": [4, null]}',
    wants: ({ lon, mag }) => (lon >= 120 || lon <= -170) && mag >= 4,
  },
];

export async function loadQuakes(): Promise<Quake[]> {
  const source = await openSource(
    fileURLToPath(new URL('../../examples/data/earthquakes.csv', import.meta.url)),
  );
  const quakes: Quake[] = [];
  for await (const entries of readEvents(source, {}, () => {})) {
    for (const entry of entries) {
      if (entry instanceof InputError) throw entry;
      quakes.push(entry.event as unknown as Quake);
    }
  }
  return quakes;
}
