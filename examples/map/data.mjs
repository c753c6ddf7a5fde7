// Aircraft on real routes, and the outlines to draw them over. README.md credits the data.
import { readFileSync } from 'node:fs';
import { parse } from 'csv-parse/sync';
import { feature, mesh } from 'topojson-client';

const RADIANS = Math.PI / 180;
const EARTH_KM = 6371;
const KM_PER_HOUR = 850;
const FLIGHTS_PER_AIRCRAFT = 2500;

const read = (name) => readFileSync(new URL(`../data/${name}`, import.meta.resolve('vega-datasets')));
const table = (name) => parse(read(name), { columns: true });

const world = JSON.parse(read('world-110m.json'));
const us = JSON.parse(read('us-10m.json'));
const borders = (topology, areas) => mesh(topology, areas, (a, b) => a !== b).coordinates;

/** Lists of [lon, lat]. */
export const outlines = {
  land: feature(world, world.objects.land).geometry.coordinates.flat(),
  borders: [...borders(world, world.objects.countries), ...borders(us, us.objects.states)],
};

/** Each airport as a unit vector from the centre of the Earth. */
const airports = new Map(
  table('airports.csv').map(({ iata, longitude, latitude }) => {
    const [lon, lat] = [longitude * RADIANS, latitude * RADIANS];
    return [iata, [Math.cos(lat) * Math.cos(lon), Math.cos(lat) * Math.sin(lon), Math.sin(lat)]];
  }),
);

// No recorded route crosses the 180th meridian, so these are made up, between real airports.
const pacific = ['HNL', 'ANC', 'SEA', 'LAX', 'PPG'].flatMap((airport) => [
  { origin: airport, destination: 'GUM', count: 60 * FLIGHTS_PER_AIRCRAFT },
  { origin: 'ROR', destination: airport, count: 60 * FLIGHTS_PER_AIRCRAFT },
]);

const fleet = [...table('flights-airport.csv'), ...pacific].flatMap(
  ({ origin, destination, count }, route) => {
    const [from, to] = [airports.get(origin), airports.get(destination)];
    const arc = Math.acos(from[0] * to[0] + from[1] * to[1] + from[2] * to[2]);
    const length = Math.round(count / FLIGHTS_PER_AIRCRAFT);
    // A route's aircraft are evenly spaced. The golden ratio keeps routes out of step.
    const phase = (n) => route * 0.618 + n / length;
    return Array.from({ length }, (_, n) => ({
      id: `${origin}-${destination} ${n + 1}`,
      origin,
      destination,
      from,
      to,
      arc,
      phase: phase(n),
    }));
  },
);

/** Where every aircraft is after some hours. Each flies its great circle, then starts it again. */
export function aircraftAt(hours) {
  return fleet.map(({ from, to, arc, phase, ...flight }) => {
    const flown = (phase * arc + (hours * KM_PER_HOUR) / EARTH_KM) % arc;
    const [x, y, z] = from.map(
      (_, i) => (from[i] * Math.sin(arc - flown) + to[i] * Math.sin(flown)) / Math.sin(arc),
    );
    const heading = Math.atan2(x * to[1] - y * to[0], to[2] - z * Math.cos(arc - flown));
    return {
      ...flight,
      lon: degrees(Math.atan2(y, x)),
      lat: degrees(Math.asin(z)),
      heading: degrees(heading),
    };
  });
}

function degrees(radians) {
  return Math.round((radians / RADIANS) * 1000) / 1000;
}
