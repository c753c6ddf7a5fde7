// Writes earthquakes.csv from the copy of the USGS feed in vega-datasets, oldest event first.
import { readFileSync, writeFileSync } from 'node:fs';

const feed = new URL('../data/earthquakes.json', import.meta.resolve('vega-datasets'));
const { features } = JSON.parse(readFileSync(feed, 'utf8'));

const rows = features
  .sort((a, b) => a.properties.time - b.properties.time)
  .map(({ id, geometry, properties: { time, mag, net, place } }) => {
    const [lon, lat, depth] = geometry.coordinates;
    return [id, new Date(time).toISOString(), lon, lat, depth, mag, net, `"${place.replaceAll('"', '""')}"`];
  });

const table = ['id,time,lon,lat,depth,mag,net,place', ...rows.map((row) => row.join(','))];
writeFileSync(new URL('earthquakes.csv', import.meta.url), `${table.join('\n')}\n`);
