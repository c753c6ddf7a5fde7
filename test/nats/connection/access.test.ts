import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, relative } from 'node:path';
import { nkeys } from 'nats';
import { afterAll, expect, it } from 'vitest';
import { NatsClient } from '../../../src/nats/connection/nats-client.js';
import { openJournal } from '../../../src/nats/journal/journal.js';
import { selfSigned } from '../../server/certificate.js';
import { startNatsServer } from '../../support/nats-server.js';
import { describeWith } from '../../support/programs.js';
import { bridgeRig, owned, recordingLog, until } from '../rig.js';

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

/** A NATS JWT about `subject`, signed by `issuer`. */
function claim(issuer, subject, nats) {
  const part = (value) => Buffer.from(JSON.stringify(value)).toString('base64url');
  const body = { iss: issuer.getPublicKey(), sub: subject.getPublicKey(), nats: { ...nats, version: 2 } };
  const signed = `${part({ typ: 'JWT', alg: 'ed25519-nkey' })}.${part(body)}`;
  return `${signed}.${Buffer.from(issuer.sign(Buffer.from(signed))).toString('base64url')}`;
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

  it('takes a creds file', async () => {
    const [operator, account, user] = [nkeys.createOperator(), nkeys.createAccount(), nkeys.createUser()];
    const limits = { subs: -1, data: -1, payload: -1 };
    const config = `
      operator: ${file('operator.jwt', claim(operator, operator, { type: 'operator' }))}
      resolver: MEMORY
      resolver_preload: {
        ${account.getPublicKey()}: ${claim(operator, account, { type: 'account', limits: { ...limits, conn: -1 } })}
      }`;
    const server = await owned(startNatsServer({ config, jetstream: false }));
    const block = (title, text) => `-----BEGIN ${title}-----\n${text}\n------END ${title}------\n\n`;
    const jwt = block('NATS USER JWT', claim(account, user, { type: 'user', ...limits }));
    const creds = file('user.creds', jwt + block('USER NKEY SEED', Buffer.from(user.getSeed()).toString()));
    expect((await open(server.url, { creds })).up).toBe(true);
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
