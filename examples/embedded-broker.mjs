// Runs a mesh of two brokers inside this program, and shows that only wanted events cross the link.
// node examples/embedded-broker.mjs
import { connect, startBroker } from 'rangecast';

const plant = await startBroker({ port: 0 });
const office = await startBroker({ port: 0, join: [plant.url] });
await office.ready();

const sensor = await connect(plant.url);
const monitor = await connect(office.url);
const alarms = await monitor.subscribe('boiler', 'celsius >= 97');

await sensor.publish(
  'boiler',
  Array.from({ length: 100 }, (_, celsius) => ({ celsius })),
);
for await (const reading of alarms) {
  console.log(JSON.stringify(reading));
  if (reading.celsius === 99) break;
}

const { published, forwarded } = plant.status().counters;
console.log(JSON.stringify({ published, forwarded }));

await Promise.all([sensor.close(), monitor.close()]);
await Promise.all([plant.close(), office.close()]);
