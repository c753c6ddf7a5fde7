import { generateKeyPairSync } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { callBroker } from '../../src/cli/http.js';
import { mintToken } from '../../src/server/token.js';
import { selfSigned } from './certificate.js';
import { jwtSecret, meshSecret, Raw, serve } from './harness.js';
import { directory, startMachine } from './workers/machine.js';

/** A broker's credentials, and what a client needs to match them. */
async function generation() {
  const tls = selfSigned();
  const { publicKey, privateKey } = generateKeyPairSync('ed25519', {
    publicKeyEncoding: { type: 'spki', format: 'pem' },
    privateKeyEncoding: { type: 'pkcs8', format: 'pem' },
  });
  const token = await mintToken({ privateKey, monitor: true, publish: ['s'] });
  return { tls: { ...tls, ca: tls.cert }, jwtPublicKey: publicKey, access: { ca: tls.cert, token } };
}

const [old, next] = [await generation(), await generation()];
const credentials = ({ tls, jwtPublicKey }) => ({ tls, jwtPublicKey });
const publishes = async (client: Raw) => (await client.ask({ op: 'pub', stream: 's', events: [{}] })).op;
const status = (url: string, access) => callBroker(url, 'GET', 'status', 'ready', access);

describe('reload', () => {
  it('replaces the certificate, the authorities, the token key and the mesh secret, and closes nothing', async () => {
    const broker = await serve({ ...credentials(old), meshSecret });
    const peer = await serve({ ...credentials(old), meshSecret, join: broker.url });
    const client = await Raw.open(broker.url, old.access);
    const renewed = { ...credentials(next), meshSecret: `${meshSecret}, renewed` };
    for (const each of [broker, peer]) each.reload(renewed);
    expect(await publishes(client)).toBe('ok');
    await expect(Raw.open(broker.url, old.access)).rejects.toThrow(/certificate/);
    await expect(status(broker.url, { ...next.access, token: old.access.token })).rejects.toThrow(
      /not valid/,
    );
    await serve({ ...renewed, join: broker.url });
    expect(await status(broker.url, next.access)).toMatchObject({ members: 3, lost: [] });
  });

  it('changes nothing if any part is wrong', async () => {
    const broker = await serve({ ...credentials(old), meshSecret });
    const rsa = generateKeyPairSync('rsa', { modulusLength: 2048 }).privateKey.export({
      type: 'pkcs8',
      format: 'pem',
    });
    for (const [wrong, message] of [
      [{ tls: { ...next.tls, key: old.tls.key } }, /not a pair/],
      [{ tls: { ...next.tls, key: rsa } }, /not a pair/],
      [{ tls: { ...next.tls, cert: '' } }, /not a certificate/],
      [{ tls: undefined }, /TLS on or off takes a restart/],
      [{ jwtPublicKey: undefined }, /tokens on or off/],
      [{ jwtPublicKey: next.jwtPublicKey + old.jwtPublicKey.slice(0, 50) }, /not a public key/],
      [{ jwtSecret }, /not both/],
      [{ meshSecret: 'short' }, /16 characters/],
      [{ port: 1 }, /"port" cannot be reloaded/],
    ] as const) {
      expect(() => broker.reload({ ...credentials(next), ...wrong })).toThrow(message);
      expect(await publishes(await Raw.open(broker.url, old.access))).toBe('ok');
    }
  });
});

it.each([1, 2])('SIGHUP reloads good files and logs bad ones, with %d workers', async (workers) => {
  const write = (name: string, text: string) => writeFileSync(join(directory, name), text);
  const install = ({ tls, jwtPublicKey }, more = {}) => {
    write('tls.crt', tls.cert);
    write('tls.key', tls.key);
    write('jwt.pub', jwtPublicKey);
    write(
      'broker.json',
      JSON.stringify({ workers, tlsCert: 'tls.crt', tlsKey: 'tls.key', jwtPublicKey: 'jwt.pub', ...more }),
    );
  };
  install(old);
  const access = { ...old.access };
  const { primary, url, logged, whole } = await startMachine(
    ['--config', join(directory, 'broker.json')],
    access,
  );
  const pids = workers > 1 ? (await whole()).workers.map(({ pid }) => pid) : [];
  const client = await Raw.open(url, old.access);
  const hangUp = (message: string) => {
    // As a terminal does, to every process.
    for (const pid of [primary.child.pid, ...pids]) process.kill(pid, 'SIGHUP');
    return primary.until(message, () => logged(message)[0]);
  };
  /** Connections that stay open go to the workers in turn. */
  const expectServed = async (by) => {
    for (let i = 0; i < 2 * workers; i++) expect(await publishes(await Raw.open(url, by.access))).toBe('ok');
  };

  install({ ...next, tls: { ...next.tls, key: 'half a file' } });
  const failure = await hangUp('could not reload; keeping the certificates and keys in use');
  expect(failure.cause).toMatch(/not a pair/);
  await expectServed(old);

  install(next, { zone: 'west' });
  expect((await hangUp('these changes take a restart')).settings).toEqual(['zone']);
  Object.assign(access, next.access);
  await expectServed(next);
  expect(await publishes(client)).toBe('ok');

  if (workers > 1) {
    expect((await whole()).workers.map(({ pid }) => pid)).toEqual(pids);
    process.kill(pids[0], 'SIGKILL');
    await whole((now) => now.workers[0].pid !== pids[0]);
    await expectServed(next);
  }
  await primary.stop('SIGKILL');
});

it('SIGHUP takes a secret that has left the settings from every worker', async () => {
  const config = join(directory, 'swap.json');
  writeFileSync(join(directory, 'swap.pub'), next.jwtPublicKey);
  writeFileSync(config, JSON.stringify({ workers: 2, jwtSecret }));
  const before = { token: await mintToken({ secret: jwtSecret, monitor: true }) };
  const { primary, url, logged, whole } = await startMachine(['--config', config], before);
  await whole();

  writeFileSync(config, JSON.stringify({ workers: 2, jwtPublicKey: 'swap.pub' }));
  process.kill(primary.child.pid, 'SIGHUP');
  await primary.until('the reload', () => logged('reloaded certificates and keys')[0]);
  for (let i = 0; i < 4; i++) {
    await expect(status(url, before)).rejects.toThrow(/not valid/);
    expect(await publishes(await Raw.open(url, { token: next.access.token }))).toBe('ok');
  }
  await primary.stop('SIGKILL');
});
