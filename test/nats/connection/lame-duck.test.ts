import { setTimeout as sleep } from 'node:timers/promises';
import { connect as connectNats } from 'nats';
import { expect, it } from 'vitest';
import { connect } from '../../../src/client/node.js';
import { startBridge } from '../../../src/nats/bridge/bridge.js';
import { startNatsCluster } from '../../support/nats-server.js';
import { describeWith } from '../../support/programs.js';
import { collect, numbers, owned, range, readyBroker, recordingLog, sorted, until } from '../rig.js';

describeWith('nats-server')('a server in lame duck mode', () => {
  it('is left before it closes, and no core message is lost or repeated either way', async () => {
    const [leaving, staying] = (await startNatsCluster(2, { jetstream: false })).map((server) => {
      void owned(server);
      return server;
    });
    const broker = await readyBroker();
    const client = await owned(connect(broker.url));
    const nats = await owned(connectNats({ servers: staying.url }));
    const log = recordingLog();
    const routes = { in: [{ subject: 'in', stream: 'in' }], out: [{ stream: 'out', subject: 'out' }] };
    const bridge = await owned(startBridge({ nats: leaving.url, url: broker.url, log, ...routes }));
    const inward = await collect(client, 'in');
    const outward = [];
    nats.subscribe('out', { callback: (_, message) => outward.push(message.json()) });
    // Until the servers have heard of each other's subscriptions.
    await until(async () => {
      nats.publish('in', '{"n":-1}');
      await client.publish('out', { n: -1 });
      expect(Math.min(inward.length, outward.length)).toBeGreaterThan(0);
    });

    const published = [];
    const left = () =>
      log.lines.some(({ message }) => message === 'left a NATS server that is shutting down');
    const send = async () => {
      const n = published.length;
      nats.publish('in', JSON.stringify({ n }));
      published.push(client.publish('out', { n }));
      await sleep(1);
    };
    while (published.length < 50) await send();
    process.kill(leaving.pid, 'SIGUSR2');
    while (!left()) await send();
    await leaving.stop('SIGKILL');
    for (let i = 0; i < 50; i++) await send();
    await Promise.all(published);

    const count = published.length;
    for (const events of [inward, outward]) {
      const arrived = () => sorted(numbers(events).filter((n) => n >= 0));
      await until(() => expect(arrived()).toEqual(range(0, count)));
    }
    expect(bridge.counters.dropped).toBe(0);
    expect(log.lines.map(({ message }) => message)).not.toContain(
      'lost the connection to NATS; reconnecting',
    );
  });
});
