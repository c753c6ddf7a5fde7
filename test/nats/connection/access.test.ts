import { once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { tmpdir } from 'node:os';
import { join, relative } from 'node:path';
import { pipeline } from 'node:stream';
import { createServer } from 'node:tls';
import { nkeys } from 'nats';
import { afterAll, expect, it, onTestFinished } from 'vitest';
import { NatsClient } from '../../../src/nats/connection/nats-client.js';
import { openJournal } from '../../../src/nats/journal/journal.js';
import { selfSigned } from '../../server/certificate.js';
import { startNatsServer } from '../../support/nats-server.js';
import { describeWith } from '../../support/programs.js';
import { bridgeRig, owned, recordingLog, until } from '../rig.js';
import { operatorMode } from './operator.js';

const directory = mkdtempSync(join(tmpdir(), 'rangecast-access-'));
afterAll(() => rmSync(directory, { recursive: true }));

function file(name, content) {
  writeFileSync(join(directory, name), content);
  return join(directory, name);
}

async function open(url, access = {}, log = recordingLog()) {
  const client = await owned(new NatsClient(url, access, 'test', log));
  await client.open();
  return client;
}

describeWith('nats-server')('access to NATS', () => {
  it('takes a token or a password, as an option or in the URL, and never logs it', async () => {
    const log = recordingLog();
    const byToken = await owned(startNatsServer({ config: 'authorization { token: s3cret }' }));
    const byUser = await owned(
      startNatsServer({ config: 'authorization { user: ann, password: "s3cret@" }' }),
    );
    const clients = await Promise.all([
      open(byToken.url, { token: 's3cret' }, log),
      open(byToken.url.replace('//', '//s3cret@'), {}, log),
      open(byUser.url, { user: 'ann', password: 's3cret@' }, log),
      open(byUser.url.replace('//', '//ann:s3cret%40@'), {}, log),
    ]);
    expect(clients.map((client) => client.up)).toEqual([true, true, true, true]);
    await expect(open(byUser.url, { user: 'ann', password: 'x' })).rejects.toThrow('refused the credentials');
    await expect(openJournal({ url: byToken.url })).rejects.toThrow('refused the credentials');
    await expect(open('http://ann:s3cret@127.0.0.1')).rejects.toThrow(
      /^A NATS address must look like [^@]*$/,
    );
    expect(JSON.stringify(log.lines)).not.toContain('s3cret');
  });

  it('says so when a server that comes up later refuses the credentials', async () => {
    const server = await owned(startNatsServer({ config: 'authorization { token: right }' }));
    await server.stop();
    const journal = await owned(openJournal({ url: server.url, token: 'wrong' }));
    await server.restart();
    await until(() => expect(journal.unwritableReason).toContain('refused the credentials'));
  });

  it('says so while a server that has come back refuses the credentials, and recovers', async () => {
    const accept = (token) => file('token.conf', `authorization { token: ${token} }`);
    // The server's own configuration lies in another temporary directory, and includes are relative.
    const config = `include "../${relative(tmpdir(), accept('old'))}"`;
    const server = await owned(startNatsServer({ config }));
    const client = await open(server.url, { token: 'old' });
    accept('new');
    await server.restart();
    await until(() => expect(client.downReason).toContain('refused the credentials'));
    accept('old');
    await server.restart();
    await until(() => expect(client.up).toBe(true));
  });

  it('takes a password with a percent sign as it stands in the URL', async () => {
    const server = await owned(
      startNatsServer({ config: 'authorization { user: ann, password: "5%z%ab=%" }' }),
    );
    for (const password of ['5%z%ab=%', encodeURIComponent('5%z%ab=%')])
      expect((await open(server.url.replace('//', `//ann:${password}@`))).up).toBe(true);
  });

  it('takes an nkey', async () => {
    const [user, stranger] = [nkeys.createUser(), nkeys.createUser()];
    const config = `authorization { users: [{ nkey: ${user.getPublicKey()} }] }`;
    const server = await owned(startNatsServer({ config }));
    const seedOf = (key) => file('user.nk', `${Buffer.from(key.getSeed())}\r\n`);
    expect((await open(server.url, { nkey: seedOf(user) })).up).toBe(true);
    await expect(open(server.url, { nkey: seedOf(stranger) })).rejects.toThrow('refused the credentials');
    await expect(open(server.url, { nkey: file('public.nk', user.getPublicKey()) })).rejects.toThrow(
      'is not a NATS nkey file',
    );
  });

  it('makes the TLS handshake first if told to', async () => {
    // nats-server 2.9 cannot, so a proxy before it ends TLS.
    const server = await owned(startNatsServer());
    const { cert, key } = selfSigned();
    const front = createServer({ cert, key }, (client) =>
      pipeline(client, connect(server.port, '127.0.0.1'), client, () => {}),
    );
    await once(front.listen(0, '127.0.0.1'), 'listening');
    onTestFinished(() => void front.close());
    const url = `tls://127.0.0.1:${front.address().port}`;
    const tls = { ca: file('front.pem', cert), first: true };
    expect(await (await open(url, { tls })).flush()).toBe(true);
    await expect(open(url, { tls: { first: true } })).rejects.toThrow(/TLS with .* failed/);
    await expect(open(server.url, { tls })).rejects.toThrow(/TLS with .* failed/);
  });

  it('refuses an inbox prefix or a domain that cannot stand in a subject', () => {
    const create = (access) => () => new NatsClient('127.0.0.1', access, 'test', recordingLog());
    expect(create({ inboxPrefix: '_INBOX.>' })).toThrow('The inbox prefix must be');
    expect(create({ jsDomain: 'a.b' })).toThrow('The JetStream domain must be');
  });

  it('takes a creds file, however its lines end', async () => {
    const { config, jwt, seed } = operatorMode();
    const server = await owned(startNatsServer({ config, jetstream: false }));
    const whole = jwt + seed;
    for (const text of [whole, whole.trimEnd(), whole.replaceAll('\n', '\r\n')])
      expect((await open(server.url, { creds: file('user.creds', text) })).up).toBe(true);
    await expect(open(server.url)).rejects.toThrow('refused the credentials');
    await expect(open(server.url, { creds: file('half.creds', jwt) })).rejects.toThrow(
      'is not a NATS creds file',
    );
    await expect(open(server.url, { creds: join(directory, 'absent') })).rejects.toThrow('Cannot read');
  });

  it('checks the server by TLS, shows its own certificate, and refuses a server without TLS', async () => {
    const [ours, theirs] = [selfSigned(), selfSigned()];
    const tls = {
      ca: file('ca.pem', theirs.cert),
      cert: file('cert.pem', ours.cert),
      key: file('key.pem', ours.key),
    };
    const config = `tls {
      cert_file: "${tls.ca}", key_file: "${file('server.key', theirs.key)}", ca_file: "${tls.cert}"
      verify: true, timeout: 30
    }`;
    const [server, plain] = await Promise.all([owned(startNatsServer({ config })), owned(startNatsServer())]);
    expect((await open(server.url, { tls })).up).toBe(true);
    await expect(open(server.url, { tls: { ...tls, ca: tls.cert } })).rejects.toThrow(/TLS with .* failed/);
    const stranger = { ca: tls.ca, cert: tls.ca, key: join(directory, 'server.key') };
    for (const shown of [{ ca: tls.ca }, stranger])
      await expect(open(server.url, { tls: shown })).rejects.toThrow('wants a client certificate');
    await expect(open(server.url, { tls: { ...tls, key: stranger.key } })).rejects.toThrow(
      'are not a PEM certificate and its key',
    );
    await expect(open(server.url, { tls: { cert: tls.cert } })).rejects.toThrow('needs both');
    await expect(open(plain.url.replace('nats:', 'tls:'))).rejects.toThrow('does not offer TLS');
  });

  it('stops a bridge whose subject NATS does not let it read', async () => {
    const user = '{ user: u, password: p, permissions: { subscribe: { deny: secret } } }';
    const { bridge } = await bridgeRig({ config: `authorization { users: [${user}] }\nno_auth_user: u` });
    await expect(bridge({ in: [{ subject: 'secret', stream: 's' }] })).rejects.toThrow(
      'Permissions Violation',
    );
  });
});
