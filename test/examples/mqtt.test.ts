import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { type AddressInfo, createServer } from 'node:net';
import { expect, it, onTestFinished } from 'vitest';
import { connect } from '../../src/client/node.js';
import { defer, serve, until } from '../server/harness.js';
import { startNatsServer } from '../support/nats-server.js';
import { NodeProcess, startCli, stopProcesses } from '../support/processes.js';
import { describeWith, findProgram } from '../support/programs.js';

const read = (name: string) => readFileSync(new URL(`../../examples/mqtt/${name}`, import.meta.url), 'utf8');

async function freePort(): Promise<string> {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address() as AddressInfo;
  await once(server.close(), 'close');
  return String(port);
}

describeWith('nats-server')('MQTT devices', () => {
  describeWith('python3')('on the commands of the example', () => {
    it('become current values, and each gets its own alerts', async () => {
      const [{ url }, port] = [await serve(), await freePort()];
      const nats = await startNatsServer({ config: read('nats.conf').replace('1883', port) });
      onTestFinished(() => stopProcesses().then(nats.close));
      const [, routes] = /bridge --nats \S+([^&]*)&/.exec(read('README.md'));
      const flags = Array.from(routes.matchAll(/'(.*?)'|[^\s\\]+/g), ([word, quoted]) => quoted ?? word);
      await startCli(['bridge', '--nats', nats.url, '--url', url, ...flags]).waitFor(
        'stdout',
        /"ready":true/,
      );
      const client = await connect(url);
      defer(() => client.close());
      const view = await client.track('vans', 'lon between 13 and 14');

      const program = findProgram('python3');
      const names = ['van-1', 'van-2'];
      const vans = names.map(
        (name) =>
          new NodeProcess(['examples/mqtt/van.py', name, '--port', port, '--interval', '0.02'], { program }),
      );
      for (const [i, van] of vans.entries()) {
        const [, ...alerts] = await van.waitFor('stdout', /^(.*)\n(.*)\n/);
        expect(alerts.map((alert) => JSON.parse(alert))).toMatchObject(
          Array(2).fill({ id: names[i], speed: 120 }),
        );
      }
      await until(() => view.size === 2);
      expect(view.get('van-2')).toMatchObject({ id: 'van-2', lat: 52.52 });
    });
  });
});
