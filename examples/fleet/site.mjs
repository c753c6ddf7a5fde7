// Serves public/ on loopback, and points the page at the broker in RANGECAST_URL. Later nginx takes its place.
import { readFileSync } from 'node:fs';
import { createServer } from 'node:http';

const PORT = 8080;
const broker = (process.env.RANGECAST_URL ?? 'ws://127.0.0.1:7400')
  .replace(/^ws/, 'http')
  .replace(/\/?$/, '/');

const file = (name) => readFileSync(new URL(`public/${name}`, import.meta.url));
const pages = new Map([
  ['/', ['text/html', () => file('index.html')]],
  ['/map.js', ['text/javascript', () => file('map.js')]],
  ['/draw.js', ['text/javascript', () => file('draw.js')]],
  ['/depots.geojson', ['application/geo+json', () => file('depots.geojson')]],
  ['/setup.json', ['application/json', () => JSON.stringify({ broker })]],
]);

createServer((request, response) => {
  const [type, read] = pages.get(request.url.split('?')[0]) ?? [];
  if (read === undefined) response.writeHead(404).end();
  else response.writeHead(200, { 'content-type': `${type}; charset=utf-8` }).end(read());
}).listen(PORT, '127.0.0.1');
