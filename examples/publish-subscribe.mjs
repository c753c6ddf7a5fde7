// Subscribes to a rectangle, publishes four events, and prints the two inside it.
// Start a broker first (npx rangecast serve), then: node examples/publish-subscribe.mjs
import { connect } from 'rangecast/client';

const client = await connect(process.env.RANGECAST_URL ?? 'ws://127.0.0.1:7400');

// Once this resolves, every matching event published on any broker will arrive.
const tremors = await client.subscribe('tremors', { mag: [4, null], lon: [-125, -114], lat: [32, 42] });

await client.publish('tremors', [
  { id: 'too-weak', mag: 2.1, lon: -118.2, lat: 34.1 },
  { id: 'first', mag: 4.4, lon: -117.6, lat: 35.7 },
  { id: 'too-far', mag: 5.3, lon: 142.4, lat: 38.3 },
  { id: 'second', mag: 4, lon: -122.3, lat: 38.2 },
]);

for await (const tremor of tremors) {
  console.log(JSON.stringify(tremor));
  if (tremor.id === 'second') break;
}
await client.close();
