import { expect, it } from 'vitest';
import { NatsClient } from '../../../src/nats/connection/nats-client.js';
import { startNatsServer } from '../../support/nats-server.js';
import { describeWith } from '../../support/programs.js';
import { bridgeRig, owned, recordingLog, until } from '../rig.js';

async function open(url, log = recordingLog()) {
  const client = await owned(new NatsClient(url, {}, 'test', log, { probe: 50 }));
  await client.open();
  return client;
}

describeWith('nats-server')("a connection at NATS's limits", () => {
  it.each([
    ['server', 'max_connections: 1'],
    [
      'account',
      'accounts { A { users: [{ user: u, password: p }], limits { max_connections: 1 } } }\nno_auth_user: u',
    ],
  ])("names the %s's max_connections, and gets in when there is room", async (_, config) => {
    const server = await owned(startNatsServer({ config, jetstream: false }));
    const first = await open(server.url);
    await until(() => expect(first.up).toBe(true));
    const log = recordingLog();
    const second = await open(server.url, log);
    await until(() => expect(second.downReason).toContain('max_connections is reached'));
    expect(JSON.stringify(log.lines)).toContain('max_connections is reached');
    await first.close();
    await until(() => expect(second.up).toBe(true));
  });

  it('is down for max_subscriptions until the server takes all its subscriptions', async () => {
    const server = await owned(startNatsServer({ config: 'max_subscriptions: 1', jetstream: false }));
    const client = await open(server.url);
    const heard = [];
    const first = await client.run(async (connection) => connection.subscribe('a'));
    const second = client.run((connection) => {
      connection.subscribe('b', { callback: (_, message) => heard.push(message.subject) });
      return connection.flush();
    });
    await expect(second).rejects.toThrow('max_subscriptions is reached');
    expect(client.downReason).toContain('max_subscriptions is reached');
    first.unsubscribe();
    await until(() => expect(client.up).toBe(true));
    await client.run(async (connection) => connection.publish('b'));
    await until(() => expect(heard).toEqual(['b']));
  });

  it('does not start a bridge with a route that max_subscriptions leaves dead', async () => {
    const { bridge } = await bridgeRig({ config: 'max_subscriptions: 1' });
    const routes = ['a', 'b'].map((subject) => ({ subject, stream: subject }));
    await expect(bridge({ in: routes })).rejects.toThrow('max_subscriptions is reached');
  });
});
