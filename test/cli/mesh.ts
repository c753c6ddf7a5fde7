import { afterAll, afterEach, beforeAll } from 'vitest';
import { connect } from '../../src/client/node.js';
import { startBroker } from '../../src/server/start-broker.js';
import { runCli, startCli, stopProcesses } from '../support/processes.js';

/** Two brokers in the test's own process. Commands talk to one, and `client` to the other. */
export function useMesh() {
  const mesh = {
    near: undefined,
    far: undefined,
    client: undefined,
    run: (args, input?) => runCli([...args, '--url', mesh.near.url], input === undefined ? {} : { input }),
    start: (args) => startCli([...args, '--url', mesh.near.url]),
    async subscribe(args) {
      const sub = mesh.start(['sub', ...args]);
      await sub.waitFor('stderr', /subscribed/);
      return sub;
    },
    async collect(stream) {
      const events = [];
      await mesh.client.subscribe(stream, {}, (event) => events.push(event));
      return events;
    },
  };
  beforeAll(async () => {
    mesh.near = await startBroker({ port: 0 });
    mesh.far = await startBroker({ port: 0, join: [mesh.near.url] });
    await mesh.far.ready();
    mesh.client = await connect(mesh.far.url);
  });
  afterEach(stopProcesses);
  afterAll(async () => {
    await mesh.client.close();
    await Promise.all([mesh.near.close(), mesh.far.close()]);
  });
  return mesh;
}

export const PATIENT = { timeout: 30_000 };
