import { generateKeyPairSync } from 'node:crypto';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, describe, expect, it } from 'vitest';
import { gatherSettings } from '../../src/server/gather-settings.js';
import { readSettings } from '../../src/server/settings.js';
import { selfSigned } from './certificate.js';
import { jwtSecret, listen, meshSecret } from './harness.js';

const directory = mkdtempSync(join(tmpdir(), 'rangecast-'));
afterAll(() => rmSync(directory, { recursive: true }));

function file(name: string, content: string | object) {
  writeFileSync(join(directory, name), typeof content === 'string' ? content : JSON.stringify(content));
  return join(directory, name);
}

describe('the options of a broker', () => {
  it('fill in defaults, and give URLs and origins one spelling', () => {
    const origins = ['HTTPS://App.example.com:443/'];
    expect(
      readSettings({ join: ['http://A.test:1/'], origins, limits: { streams: 5, nesting: undefined } }),
    ).toMatchObject({
      host: '127.0.0.1',
      port: 7400,
      join: ['ws://a.test:1'],
      origins: ['https://app.example.com'],
      limits: { streams: 5, nesting: 64 },
      timers: { deadMs: 4000, handshake: 10_000 },
    });
  });

  it.each([
    [{ prot: 1 }, /no "prot". Did you mean "port"/],
    [{ limits: { framebytes: 1 } }, /"limits" has no "framebytes". Did you mean "frameBytes"/],
    [{ tls: { certificate: '' } }, /known names are cert, key, ca/],
    [{ port: 65536 }, /"port" must be a whole number from 0 to 65535/],
    [{ port: '80' }, /"port" must be a whole number/],
    [{ limits: { connections: 0 } }, /"limits.connections" must be a whole number of 1 or more/],
    [{ timers: { drain: 2 ** 31 } }, /"timers.drain" must be a whole number from/],
    [{ position: [37.8, -122.4] }, /latitude.*Longitude comes first/],
    [{ position: [1] }, /"position/],
    [{ join: ['nats://a.test'] }, /"join.0" must look like ws:/],
    [{ advertise: 'ws://0.0.0.0:1' }, /not a wildcard/],
    [{ origins: ['https://a.test/page'] }, /with no path/],
    [{ origins: ['https://*.a.test'] }, /"origins.0"/],
    [{ id: 'Two words' }, /"id" must be/],
    [{ jwtSecret: 'short' }, /32 characters/],
    [{ meshSecret: '' }, /16 characters/],
    [{ jwtSecret, meshSecret: jwtSecret }, /must differ/],
    [{ tls: { cert: selfSigned().cert } }, /both a certificate and its key/],
    [{ tls: { ca: 'ca.pem' } }, /"tls.ca" is not a certificate/],
    [{ journal: { retentionMs: 1000 } }, /"journal.url" is needed/],
    [{ log: console.log }, /"log" must have/],
  ])('refuse %j', (options, message) => {
    expect(() => readSettings(options)).toThrow(message);
  });

  it.each(['0.0.0.0', '::', '192.0.2.1', 'broker.test', '127.0.0.1.test'])(
    'need credentials for %s',
    (host) => {
      const exposed = { host, advertise: 'ws://broker.test:7400' };
      expect(() => readSettings(exposed)).toThrow(/key for tokens.*and a mesh secret.*--insecure/);
      expect(() => readSettings({ ...exposed, jwtSecret })).toThrow(/needs a mesh secret/);
      expect(() => readSettings({ ...exposed, meshSecret })).toThrow(/needs a key for tokens/);
      expect(readSettings({ ...exposed, jwtSecret, meshSecret }).host).toBe(host);
      expect(readSettings({ ...exposed, insecure: true }).host).toBe(host);
    },
  );

  it.each(['127.0.0.1', '127.3.2.1', '::1', '[::1]', 'localhost'])('need none for %s', (host) => {
    expect(readSettings({ host }).insecure).toBe(false);
  });

  it('need an advertised address for a wildcard host', () => {
    expect(() => readSettings({ host: '0.0.0.0', insecure: true })).toThrow(
      /cannot dial 0.0.0.0.*--advertise/,
    );
  });

  it('are refused at the start for a port in use, two JWT keys, or a key of another certificate', async () => {
    const { port } = await listen();
    await expect(listen({ port })).rejects.toThrow(`Cannot listen on 127.0.0.1:${port}: the port is in use`);
    await expect(listen({ jwtSecret, jwtPublicKey: 'key' })).rejects.toThrow(/not both/);
    await expect(listen({ tls: { ...selfSigned(), key: selfSigned().key } })).rejects.toThrow(/not a pair/);
  });

  it("are refused at the start for a key of another type than the certificate's", async () => {
    const { privateKey } = generateKeyPairSync('rsa', { modulusLength: 2048 });
    const key = privateKey.export({ type: 'pkcs8', format: 'pem' });
    await expect(listen({ tls: { ...selfSigned(), key } })).rejects.toThrow(/not a pair/);
  });
});

describe('flags, variables and a file', () => {
  it('are merged with flags first and the file last, row by row in tables', () => {
    const config = file('all.json', {
      id: 'file',
      port: 1,
      host: 'localhost',
      position: [1, 2],
      limits: { streams: 1, nesting: 1, logBytes: '2MiB' },
    });
    const environment = {
      RANGECAST_PORT: '2',
      RANGECAST_ID: 'variable',
      RANGECAST_HOST: '',
      RANGECAST_JOIN: 'ws://a.test, ws://b.test',
      RANGECAST_INSECURE: 'false',
      RANGECAST_LIMIT_NESTING: '2',
      RANGECAST_TIMER_REPLAY_WINDOW: '5m',
    };
    expect(gatherSettings({ config, port: '3', timer: ['deadMs=900'] }, environment)).toEqual({
      id: 'variable',
      port: 3,
      host: 'localhost',
      position: [1, 2],
      insecure: false,
      join: ['ws://a.test', 'ws://b.test'],
      limits: { streams: 1, nesting: 2, logBytes: 2 * 2 ** 20 },
      timers: { replayWindow: 300_000, deadMs: 900 },
    });
  });

  it('read secrets from files beside the settings, without what an editor adds', () => {
    file('mesh.secret', `\ufeff${meshSecret}\r\n`);
    const config = file('secret.json', '\ufeff{"meshSecretFile": "mesh.secret"}');
    expect(gatherSettings({}, { RANGECAST_CONFIG: config })).toEqual({ meshSecret });
  });

  it("leave other commands' variables alone, and pass NATS credentials only to a journal", () => {
    const environment = {
      RANGECAST_URL: 'a',
      RANGECAST_TOKEN: 'b',
      RANGECAST_NATS_TOKEN: 'c',
      RANGECAST_NATS_URL: 'd',
      RANGECAST_WEBHOOK_SECRET: 'e',
    };
    const warnedOf: string[] = [];
    expect(gatherSettings({}, environment, (name) => warnedOf.push(name))).toEqual({});
    expect(warnedOf).toEqual([]);
    expect(gatherSettings({ journal: 'nats://a.test', journalRetention: '2h' }, environment)).toEqual({
      journal: { url: 'nats://a.test', retentionMs: 7_200_000, token: 'c' },
    });
  });

  it.each([
    'rangecast',
    'rangecast-mesh',
    'rangecast-journal',
    'rangecast-tls',
    'rangecast-limit-2',
    'rangecast_1',
  ])('leave alone what Kubernetes and Docker set for a service called %s', (service) => {
    const address = 'tcp://10.0.0.11:7400';
    const injected = {
      SERVICE_HOST: '10.0.0.11',
      SERVICE_PORT: '7400',
      SERVICE_PORT_WEB_SOCKET: '7400',
      PORT: address,
      PORT_7400_TCP: address,
      PORT_7400_TCP_PROTO: 'tcp',
      PORT_7400_TCP_PORT: '7400',
      PORT_7400_TCP_ADDR: '10.0.0.11',
      PORT_53_UDP: 'udp://[fd00::1]:53',
      PORT_7400_TCP_PORT_START: '7400',
      NAME: `/web/${service}`,
      ENV_RANGECAST_JWT_SECRET: 'of the linked container',
    };
    const prefix = service.replaceAll('-', '_').toUpperCase();
    const variables = Object.entries(injected).map(([name, value]) => [`${prefix}_${name}`, value]);
    const environment = { ...Object.fromEntries(variables), RANGECAST_VERSION: '1.2', RANGECAST_ID: 'a' };
    const ignored: string[] = [];
    expect(gatherSettings({}, environment, (name) => ignored.push(name))).toEqual({ id: 'a' });
    expect(ignored).toEqual([]);
  });

  it('report a variable that is like no setting, and go on', () => {
    const ignored: string[] = [];
    const environment = { RANGECAST_BUILD_DATE: 'today', RANGECAST_MESH_NAME: 'fleet' };
    expect(gatherSettings({}, environment, (name) => ignored.push(name))).toEqual({ meshName: 'fleet' });
    expect(ignored).toEqual(['RANGECAST_BUILD_DATE']);
  });

  it.each([
    [{}, { RANGECAST_TLS_CERTIFICATE_FILE: 'x' }, /no setting RANGECAST_TLS_CERTIFICATE_FILE/],
    [{}, { RANGECAST_PROT: '1' }, /Did you mean "RANGECAST_PORT"/],
    [{}, { RANGECAST_MESH_SECERT: 'x' }, /RANGECAST_MESH_SECERT. Did you mean "RANGECAST_MESH_SECRET"/],
    [{}, { RANGECAST_INSECURE: 'no' }, /RANGECAST_INSECURE must be true or false/],
    [{ limit: ['stream=1'] }, {}, /--limit stream. Did you mean "streams"/],
    [{ limit: ['__proto__=1'] }, {}, /no setting --limit __proto__/],
    [{ limit: ['streams'] }, {}, /--limit takes NAME=N/],
    [{ timer: ['drain=soon'] }, {}, /--timer drain must be a time/],
    [{ meshSecret, meshSecretFile: file('other.secret', meshSecret) }, {}, /not both/],
    [{ tlsCert: join(directory, 'absent') }, {}, /--tls-cert names a file that does not exist/],
    [{ config: file('typo.json', { tlsCrt: 'x' }) }, {}, /"tlsCrt" in .*typo.json. Did you mean "tlsCert"/],
    [{ config: file('list.json', []) }, {}, /must hold a JSON object/],
    [{ config: file('broken.json', '{\n"port": 1\n"id": "a"}') }, {}, /broken.json is not JSON \(line 3\)/],
  ])('refuse %j with %j', (flags, environment, message) => {
    expect(() => gatherSettings(flags, environment)).toThrow(message);
  });

  it.each([{ config: file('bare.json', '{"meshSecret": hunter2}') }, { meshSecretFile: 'hunter2' }])(
    'do not repeat a misplaced secret',
    (flags) => {
      expect(() => gatherSettings(flags, {})).toThrow(/^(?!.*hunter2).+$/s);
    },
  );
});
