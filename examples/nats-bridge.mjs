// Range subscriptions on NATS subjects, and a filtered stream back to NATS.
//
//   nats-server &
//   node examples/nats-bridge.mjs [nats://127.0.0.1:4222]

import { connect as connectNats } from 'nats';
import { connect, startBridge, startBroker } from 'rangecast';

const natsUrl = process.argv[2] ?? 'nats://127.0.0.1:4222';
const nats = await connectNats({ servers: natsUrl }).catch(() => {
  console.error(`No NATS server answers at ${natsUrl}. Start one with: nats-server`);
  process.exit(1);
});

const broker = await startBroker({ port: 0 });
const bridge = await startBridge({
  nats: natsUrl,
  url: broker.url,
  // The second token of the subject becomes the attribute "city".
  in: [{ subject: 'vehicles.{city}', stream: 'fleet' }],
  out: [{ stream: 'fleet', filter: 'speed > 100', subject: 'speeding.{city}' }],
});

// A WebSocket client watches a rectangle, and a plain NATS client listens for alerts.
const client = await connect(broker.url);
const inView = await client.subscribe('fleet', { lon: [10, 11], lat: [59, 60] });
const alerts = nats.subscribe('speeding.*', { max: 1 });

// The publisher knows only NATS.
nats.publish('vehicles.bergen', JSON.stringify({ id: 'van-2', lon: 5.32, lat: 60.39, speed: 112 }));
nats.publish('vehicles.oslo', JSON.stringify({ id: 'bus-7', lon: 10.75, lat: 59.91, speed: 38 }));

for await (const event of inView) {
  console.log('in view:', JSON.stringify(event));
  break;
}
for await (const message of alerts) console.log(`${message.subject}:`, message.string());

await Promise.all([bridge.close(), client.close(), nats.close()]);
await broker.close();
