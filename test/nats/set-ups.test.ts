/** Runs the configurations and commands of docs/nats.md, with local addresses in place of the examples'. */

import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { credsAuthenticator } from 'nats';
import { afterAll, afterEach, expect, it } from 'vitest';
import { connect } from '../../src/client/node.js';
import { openJournal } from '../../src/nats/journal/journal.js';
import { selfSigned } from '../server/certificate.js';
import { storedValues } from '../store/stored-values.js';
import { docText } from '../support/docs.js';
import { startNatsServer } from '../support/nats-server.js';
import { BrokerProcess, startCli, stopProcesses } from '../support/processes.js';
import { describeWith } from '../support/programs.js';
import { operatorMode } from './connection/operator.js';
import { MiB } from './journal/rig.js';
import { collect, natsRig, numbers, owned, until, untilLength } from './rig.js';

const directory = mkdtempSync(join(tmpdir(), 'rangecast-set-ups-'));
afterAll(() => rmSync(directory, { recursive: true }));
afterEach(stopProcesses);

function file(name, content) {
  writeFileSync(join(directory, name), content);
  return join(directory, name);
}

const blocks = (heading, language) =>
  Array.from(
    docText('nats.md', heading).matchAll(new RegExp(`\`\`\`${language}\n([^\`]*)`, 'g')),
    ([, text]) => text,
  );

/** Starts the broker and the bridge of a shell block, and sends an order through them. */
async function run(script, rig, moreVariables = {}) {
  const lines = script.split('\n').map((line) => line.replaceAll("'", '').split(' '));
  const exported = lines.filter(([first]) => first === 'export').flatMap((words) => words.slice(1));
  const env = { ...Object.fromEntries(exported.map((pair) => pair.split('='))), ...moreVariables };
  const flagsOf = (command) => lines.find((words) => words[1] === command).slice(2);
  const broker = await BrokerProcess.start(flagsOf('serve'), { env });
  const bridge = startCli(['bridge', ...flagsOf('bridge'), '--url', broker.url], { env });
  await bridge.waitFor('stdout', /"ready":true/);
  const client = await owned(connect(broker.url));
  const orders = await collect(client, 'orders');
  await rig.store('orders.new', { id: 'o1', n: 1 });
  await untilLength(orders, 1);
  expect(numbers(orders)).toEqual([1]);
  const [{ name }] = await rig.manager.consumers.list('ORDERS').next();
  await until(async () =>
    expect((await rig.manager.consumers.info('ORDERS', name)).ack_floor.stream_seq).toBe(1),
  );
  return client;
}

async function expectOrderIn(options) {
  expect([...(await storedValues(await owned(openJournal(options)), 'orders')).keys()]).toEqual(['o1']);
}

describeWith('nats-server')('the documented set-up', () => {
  it('works for a hosted account', async () => {
    const R1 = {
      disk_storage: 64 * MiB,
      disk_max_stream_bytes: 10 * MiB,
      max_bytes_required: true,
      streams: 3,
      consumer: 2,
      max_ack_pending: -1,
    };
    const { config, jwt, seed } = operatorMode({
      conn: 10,
      subs: 10,
      payload: 65_536,
      tiered_limits: { R1 },
    });
    const { cert, key } = selfSigned();
    const [ca, creds] = [file('ca.pem', cert), file('app.creds', jwt + seed)];
    const rig = await natsRig(
      {
        config: `${config}\ntls { cert_file: "${ca}", key_file: "${file('server.key', key)}", timeout: 30 }`,
      },
      { authenticator: credsAuthenticator(Buffer.from(jwt + seed)), tls: { ca: cert, host: '127.0.0.1' } },
    );
    await rig.manager.streams.add({
      name: 'ORDERS',
      subjects: ['orders.>'],
      max_bytes: MiB,
      num_replicas: 1,
    });
    const script = blocks('A hosted account', 'sh')[0]
      .replaceAll('nats.example.com:4222', `127.0.0.1:${rig.server.port}`)
      .replace('app.creds', creds);
    // The test's certificate stands in for one from a public authority.
    await run(script, rig, { NODE_EXTRA_CA_CERTS: ca });
    await expectOrderIn({ url: rig.server.url, creds, tls: { ca } });
    const sizeOf = async (name) => (await rig.manager.streams.info(name)).config.max_bytes / MiB;
    expect([await sizeOf('rangecast-events'), await sizeOf('rangecast-values')]).toEqual([8, 10]);
  });

  it('works for a leaf node', async () => {
    const [hubConfig, leafConfig] = blocks('A leaf node', 'conf');
    const hub = await natsRig({ config: hubConfig.replace('port: 7422', 'host: 127.0.0.1, port: -1') });
    await hub.manager.streams.add({ name: 'ORDERS', subjects: ['orders.>'] });
    await hub.manager.streams.add({ name: 'ALERTS', subjects: ['alerts.>'] });
    const leaf = await owned(
      startNatsServer({
        config: leafConfig.replace('hub.example.com:7422', `127.0.0.1:${hub.server.leafPort}`),
      }),
    );
    await until(() => hub.nats.jetstreamManager({ domain: 'edge', timeout: 500 }));
    const script = blocks('A leaf node', 'sh')[0].replaceAll('nats://127.0.0.1:4222', leaf.url);
    const client = await run(script, hub, { RANGECAST_NATS_TLSFIRST: 'false' });
    await client.publish('alerts', { n: 2 });
    expect((await hub.stored('ALERTS', 1)).map((message) => message.json())).toEqual([{ n: 2 }]);
    await until(async () =>
      expect((await hub.manager.streams.info('KV_rangecast-cursors')).state.messages).toBe(1),
    );

    const access = { url: leaf.url, user: 'app', password: 'secret', inboxPrefix: '_INBOX_app' };
    await expectOrderIn({ ...access, jsDomain: 'hub' });
    await expectOrderIn({ url: hub.server.url });
    await expect(openJournal({ url: hub.server.url, jsDomain: 'hbu' })).rejects.toThrow(
      'no JetStream in the domain "hbu"',
    );
  });
});
