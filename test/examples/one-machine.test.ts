/** The brokers of the systemd example, behind a real nginx with the example's site. */

import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { type RequestOptions, request } from 'node:https';
import { join } from 'node:path';
import { beforeAll, describe, expect, it } from 'vitest';
import { selfSigned } from '../server/certificate.js';
import { defer, http, jwtSecret, meshSecret, Raw, token, until } from '../server/harness.js';
import { expectNoLoss, open } from '../server/workers/machine.js';
import { startNginx } from '../support/nginx.js';
import { describeWith } from '../support/programs.js';
import { access, type Deployed, Deployment, example, expectOneMesh, publishVans } from './deployment.js';

const unit = Object.fromEntries(
  Array.from(example('rangecast@.service').matchAll(/^(\w+)=(.*)$/gm), ([, name, value]) => [name, value]),
);
const ports = ['7401', '7402', '7403'];
const machine = new Deployment([
  '/etc/rangecast',
  `/var/lib/${unit.StateDirectory}`,
  '/etc/ssl',
  '/var/log/nginx',
]);
let brokers: Deployed[];

async function startUnit(instance: string) {
  const [_program, ...args] = unit.ExecStart.replaceAll('%i', instance).split(' ');
  // Without --advertise, a broker names the port that it has been given, which is the stand-in.
  const address = `127.0.0.1:${instance}`;
  const broker = await machine.start(address, args, { RANGECAST_ADVERTISE: `ws://${address}` });
  await broker.answers('/readyz');
  return broker;
}

beforeAll(async () => {
  machine.write('/etc/rangecast/broker.json', example('broker.json'));
  machine.write('/etc/rangecast/jwt.secret', jwtSecret);
  machine.write('/etc/rangecast/mesh.secret', meshSecret);
  brokers = await Promise.all(ports.map(startUnit));
  await publishVans(brokers[0]);
  await expectOneMesh(brokers);
});

describeWith('nginx')('the nginx site', () => {
  const { cert: ca, key } = selfSigned();
  let host: string;

  async function get(path: string, options: RequestOptions = {}, body?: string) {
    const headers = { authorization: `Bearer ${access.token}` };
    const sent = request(`https://${host}${path}`, { ca, headers, agent: false, ...options }).end(body);
    const [response] = await once(sent, 'response');
    defer(() => response.destroy());
    return response;
  }

  beforeAll(async () => {
    const site = machine
      .rooted(example('nginx.conf'))
      .replace(/(?<=127\.0\.0\.1:)740\d\b/g, (port) => String(brokers[ports.indexOf(port)].port));
    machine.write('/etc/ssl/certs/fleet.example.com.pem', ca);
    machine.write('/etc/ssl/private/fleet.example.com.key', key);
    machine.write('/var/log/nginx/rangecast.log', '');
    const nginx = await startNginx((listen) => `\n${site.replace('listen 443', `listen ${listen}`)}`);
    host = `127.0.0.1:${nginx.port}`;
    return nginx.close;
  });

  it('passes a large POST, and server-sent events as they come, and logs no token', async () => {
    const events = await get(`/live/streams/alerts?filter=n%3D1&token=${access.token}`, { headers: {} });
    expect(events.headers['content-type']).toMatch(/^text\/event-stream/);
    let text = '';
    events.on('data', (chunk) => {
      text += chunk;
    });
    const body = JSON.stringify([{ n: 1 }, ...Array(3).fill({ n: 2, note: 'x'.repeat(500_000) })]);
    expect((await get('/live/streams/alerts', { method: 'POST' }, body)).statusCode).toBe(200);
    await until(() => text.includes('data: {"n":1}'));
    events.destroy();
    const log = () => readFileSync(join(machine.root, 'var/log/nginx/rangecast.log'), 'utf8');
    await until(() => log().includes('GET /live/streams/alerts'));
    expect(log()).not.toContain(access.token);
  });

  it("admits the dashboard's origin, and neither another nor a link", async () => {
    const from = (origin?: string, path = '') =>
      Raw.open(`wss://${host}/live/${path}`, { ca, origin, ...access });
    expect(await (await from(`https://${host}`)).ask({ op: 'hello' })).toMatchObject({ op: 'welcome' });
    await expect(from('https://other.example.com')).rejects.toThrow(/403/);
    for (const path of ['mesh', 'workers/1/mesh']) await expect(from(undefined, path)).rejects.toThrow(/404/);
  });

  it('lets clients fail over without loss when a broker stops', async () => {
    const client = () => open(`wss://${host}/live/`, { tls: { ca }, ...access });
    const readers = [await client(), await client(), await client()];
    const statuses = await Promise.all(brokers.map((broker) => http(broker, '/status', access)));
    const used = statuses.findIndex(({ json }) => json.gauges.connections > 0);
    await expectNoLoss(await client(), readers, async () => {
      expect((await brokers[used].process.stop()).status).toBe(0);
    });
    brokers[used] = await startUnit(ports[used]);
  });
});

describe('the systemd unit', () => {
  it('reloads a secret by its ExecReload, and ends with status 0 at SIGTERM', async () => {
    const secret = `${jwtSecret}, renewed`;
    const renewed = { token: await token({ secret, monitor: true }) };
    const [, signal] = /^kill -(\w+) \$MAINPID$/.exec(unit.ExecReload) ?? [];
    machine.write('/etc/rangecast/jwt.secret', secret);
    for (const broker of brokers) {
      broker.process.signal(`SIG${signal}` as NodeJS.Signals);
      await broker.process.waitFor('stderr', /reloaded/);
      expect((await http(broker, '/status', renewed)).json.members).toBe(3);
      expect((await http(broker, '/status', access)).status).toBe(401);
    }
    const outcomes = await Promise.all(brokers.map(({ process }) => process.stop()));
    expect(outcomes.map(({ status }) => status)).toEqual([0, 0, 0]);
  });
});
