// Keeps the latest position of each van, tracks those in a district, and asks for the nearest.
// Start a broker first (npx rangecast serve), then: node examples/current-values.mjs
import { connect } from 'rangecast/client';

const client = await connect(process.env.RANGECAST_URL ?? 'ws://127.0.0.1:7400');
const report = (id, lon, lat) => client.publish('vans', { id, lon, lat }, { key: 'id', ttl: 60 });

await report('van-1', 13.4, 52.52);
await report('van-2', 13.6, 52.45);

// First what is inside now, then each change.
const district = await client.track(
  'vans',
  { lon: [13.3, 13.5], lat: [52.5, 52.55] },
  { onChange: (change, _van, key) => console.log(JSON.stringify({ change, key })) },
);

/** Does something, and waits until the view has changed. */
async function watch(action) {
  let stop;
  const changed = new Promise((resolve) => {
    stop = district.subscribe(resolve);
  });
  await Promise.all([action(), changed]);
  stop();
}

await watch(() => report('van-2', 13.45, 52.51));
await watch(() => report('van-1', 13.41, 52.53));

const { events, distances } = await client.query(
  'vans',
  {},
  { nearest: { to: { lon: 13.45, lat: 52.5 }, k: 1, metric: 'sphere' } },
);
console.log(JSON.stringify({ nearest: events[0].id, metres: Math.round(distances[0]) }));

await watch(() => client.delete('vans', 'van-2'));
await watch(() => client.delete('vans', 'van-1'));
await client.close();
