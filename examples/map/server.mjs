// Starts a mesh of three brokers, publishes aircraft on one, and serves a map that watches from another.
// node examples/map/server.mjs [--port 8080] [--still]
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { connect, startBroker } from 'rangecast';
import { aircraftAt, outlines } from './data.mjs';

const REPORT_MS = 500;
const SPEED_UP = 60;

const { values: flags } = parseArgs({
  options: { port: { type: 'string', default: '8080' }, still: { type: 'boolean' } },
});

const east = await startBroker({ port: 0, position: [-74, 41] });
const south = await startBroker({ port: 0, position: [-97, 33], join: [east.url] });
const west = await startBroker({ port: 0, position: [-122, 38], join: [east.url], compress: true });
await Promise.all([south.ready(), west.ready()]);

const radar = await connect(east.url);
const report = (hours) => radar.publish('aircraft', aircraftAt(hours), { key: 'id' });
await report(0);

const file = (name) => readFileSync(new URL(`public/${name}`, import.meta.url));
const leaflet = (name) => readFileSync(new URL(import.meta.resolve(`leaflet/dist/${name}`)));
// Every broker serves the client library. A bundler would take it from the package.
const client = await (await fetch(new URL('/client.js', west.url.replace(/^ws/, 'http')))).text();
const scripts = ['app.js', 'base-layer.js', 'live.js', 'markers.js'];
const pages = new Map([
  ['/', ['text/html', file('index.html')]],
  ['/style.css', ['text/css', file('style.css')]],
  ...scripts.map((name) => [`/${name}`, ['text/javascript', file(name)]]),
  ['/leaflet.css', ['text/css', leaflet('leaflet.css')]],
  ['/leaflet.js', ['text/javascript', leaflet('leaflet-src.esm.js')]],
  ['/client.js', ['text/javascript', client]],
  ['/setup.json', ['application/json', JSON.stringify({ broker: west.url, outlines })]],
]);
const site = createServer((request, response) => {
  const [type, body] = pages.get(request.url) ?? [];
  if (body === undefined) response.writeHead(404).end();
  else response.writeHead(200, { 'content-type': `${type}; charset=utf-8` }).end(body);
});
await once(site.listen(Number(flags.port), '127.0.0.1'), 'listening');
console.log(JSON.stringify({ map: `http://127.0.0.1:${site.address().port}/`, broker: east.url }));

const start = Date.now();
while (!flags.still) {
  await sleep(REPORT_MS);
  await report(((Date.now() - start) * SPEED_UP) / 3_600_000);
}
