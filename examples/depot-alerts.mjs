// Raises an alert whenever a van reaches or leaves a depot. The mesh keeps the fences, and
// `rangecast sub --webhook` posts their events to a receiver, which checks the signature.
// Start a broker first (npx rangecast serve), then: node examples/depot-alerts.mjs
import { spawn } from 'node:child_process';
import { createHmac, randomBytes, timingSafeEqual } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { connect } from 'rangecast/client';

const url = process.env.RANGECAST_URL ?? 'ws://127.0.0.1:7400';
const secret = randomBytes(32).toString('hex');

// The receiver. The timestamp is signed too, so a recorded post is of no use later.
function isSigned({ 'rangecast-timestamp': timestamp, 'rangecast-signature': signature = '' }, body) {
  const digest = createHmac('sha256', secret).update(`${timestamp}.`).update(body).digest('hex');
  const [given, expected] = [Buffer.from(signature), Buffer.from(`sha256=${digest}`)];
  const recent = Math.abs(Date.now() / 1000 - Number(timestamp)) < 300;
  return recent && given.length === expected.length && timingSafeEqual(given, expected);
}

const seen = new Set();
const receiver = createServer(async (request, response) => {
  const body = await buffer(request).catch(() => Buffer.alloc(0));
  if (!isSigned(request.headers, body)) return response.writeHead(401).end();
  const { events, gaps } = JSON.parse(body);
  for (const { reason } of gaps) console.error(`Alerts may have been missed: ${reason}`);
  for (const { id, event } of events) {
    // A post whose answer is lost comes again, with the same ids.
    if (seen.has(id)) continue;
    seen.add(id);
    console.log(JSON.stringify({ van: event.key, change: event.change, depot: event.meta.title }));
  }
  response.writeHead(204).end();
});
await once(receiver.listen(0, '127.0.0.1'), 'listening');

// The fences. They stay in the mesh when this client has gone.
const client = await connect(url);
const depots = [
  { name: 'north', title: 'Pankow', centre: [13.41, 52.57] },
  { name: 'south', title: 'Tempelhof', centre: [13.39, 52.47] },
];
for (const { name, title, centre } of depots) {
  await client.fence('depot.vans', {
    name,
    filter: { $within: { circle: centre, metres: 200 } },
    to: 'depot.visits',
    ignore: 'accuracy > 100',
    meta: { title },
  });
}

// In production this runs as a service, with --cursor-file in place of --count.
const manifest = createRequire(import.meta.url).resolve('rangecast/package.json');
const rangecast = join(dirname(manifest), 'dist/cli/main.js');
const webhook = `http://127.0.0.1:${receiver.address().port}/alerts`;
const sub = spawn(
  process.execPath,
  [rangecast, 'sub', 'depot.visits', '--webhook', webhook, '--count', '4'],
  {
    env: { ...process.env, RANGECAST_URL: url, RANGECAST_WEBHOOK_SECRET: secret },
    stdio: ['ignore', 'inherit', 'pipe'],
  },
);
const exited = once(sub, 'exit');
const [said] = await once(sub.stderr.setEncoding('utf8'), 'data');
if (!said.startsWith('subscribed')) throw new Error(said);

// The van drives from one depot to the other. Its one poor fix raises no alert.
const route = [
  { lon: 13.45, lat: 52.6, accuracy: 5 },
  { lon: 13.41, lat: 52.57, accuracy: 5 },
  { lon: 13.5, lat: 52.5, accuracy: 2000 },
  { lon: 13.4101, lat: 52.57, accuracy: 5 },
  { lon: 13.39, lat: 52.47, accuracy: 5 },
  { lon: 13.3, lat: 52.4, accuracy: 5 },
];
for (const fix of route) await client.publish('depot.vans', { id: 'van-1', ...fix }, { key: 'id', ttl: 60 });

[process.exitCode] = await exited;
for (const { name } of depots) await client.unfence('depot.vans', name);
await client.close();
receiver.close();
