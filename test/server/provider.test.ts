/** Tokens from an identity provider, which is a mock on loopback that signs with `node:crypto` alone. */

import { generateKeyPairSync, sign } from 'node:crypto';
import { once } from 'node:events';
import { createServer, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import { describe, expect, it } from 'vitest';
import { connect } from '../../src/client/node.js';
import { MAX_JWKS_BYTES } from '../../src/server/provider-keys.js';
import { defer, http, jwtSecret, listen, Raw, recordingLog, serve, token, until } from './harness.js';

const issuer = 'https://login.example.com/';
const audience = 'fleet';

function signingKey(kid?: string, alg = 'ES256') {
  const { publicKey, privateKey } =
    alg === 'RS256'
      ? generateKeyPairSync('rsa', { modulusLength: 2048 })
      : generateKeyPairSync('ec', { namedCurve: 'P-256' });
  const encode = (part: object) => Buffer.from(JSON.stringify(part)).toString('base64url');
  return {
    jwk: { ...publicKey.export({ format: 'jwk' }), kid, alg, use: 'sig' },
    mint(claims = {}) {
      const payload = { iss: issuer, aud: [audience, 'userinfo'], rangecast: { monitor: true }, ...claims };
      const body = `${encode({ alg, kid, typ: 'at+jwt' })}.${encode(payload)}`;
      const signature = sign('sha256', Buffer.from(body), { key: privateKey, dsaEncoding: 'ieee-p1363' });
      return `${body}.${signature.toString('base64url')}`;
    },
  };
}

type Fault = (response: ServerResponse) => unknown;
const outage: Fault = (response) => response.writeHead(503).end();

async function brokerWith(keys: ReturnType<typeof signingKey>[], options = {}, fault?: Fault) {
  const provider = { keys, fault, fetches: 0 };
  const server = createServer((_request, response) => {
    provider.fetches++;
    if (provider.fault) provider.fault(response);
    else response.end(JSON.stringify({ keys: provider.keys.map(({ jwk }) => jwk) }));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  defer(() => server.close().closeAllConnections());
  const log = recordingLog();
  const broker = await serve({
    jwksUrl: `http://127.0.0.1:${(server.address() as AddressInfo).port}/keys`,
    jwtIssuer: issuer,
    jwtAudience: audience,
    timers: { jwksPause: 20 },
    log,
    ...options,
  });
  const ask = (token: string) => http(broker, '/status', { token });
  return { provider, broker, log, ask, status: async (token: string) => (await ask(token)).status };
}

describe("an identity provider's token", () => {
  const [first, second] = [signingKey('first', 'RS256'), signingKey('second')];

  it('is accepted only with its issuer, its audience and its signature', async () => {
    const { provider, ask, status } = await brokerWith([first]);
    expect([await status(first.mint()), await status(first.mint({ aud: audience }))]).toEqual([200, 200]);
    expect(provider.fetches).toBe(1);
    for (const [refused, cause] of [
      [first.mint({ iss: 'https://other.example.com/' }), /"iss"/],
      [first.mint({ aud: 'billing' }), /"aud"/],
      [first.mint({ aud: undefined }), /"aud"/],
      [signingKey('first', 'RS256').mint(), /signature/],
      [second.mint(), /no key/],
      [await token({ monitor: true, issuer, audience }), /no key/],
    ] as const) {
      expect(await ask(refused)).toMatchObject({
        status: 401,
        json: { message: expect.stringMatching(cause) },
      });
    }
  });

  it('is accepted at once with a new key, after which a withdrawn key is refused', async () => {
    const { provider, status } = await brokerWith([first]);
    expect(await status(first.mint())).toBe(200);
    provider.keys = [second];
    expect([await status(second.mint()), await status(first.mint())]).toEqual([200, 401]);
  });

  it('is refused once its key has been withdrawn, although no new key has been seen', async () => {
    const { provider, status } = await brokerWith([first, second], {
      timers: { jwksPause: 10, jwksRefresh: 30 },
    });
    expect(await status(first.mint())).toBe(200);
    provider.keys = [second];
    await until(async () => (await status(first.mint())) === 401);
  });

  it('is tried against each key if they have no names', async () => {
    const keys = [signingKey(), signingKey()];
    const { status } = await brokerWith(keys);
    for (const key of keys) expect(await status(key.mint())).toBe(200);
  });

  it('shares a fetch with other tokens of unknown keys, and fetches keep their distance', async () => {
    const started = performance.now();
    const { provider, status } = await brokerWith([first], { timers: { jwksPause: 200 } });
    const answers = await Promise.all(
      Array.from({ length: 30 }, (_, i) => status(signingKey(`k${i}`).mint())),
    );
    expect(new Set(answers)).toEqual(new Set([401]));
    expect(provider.fetches).toBeLessThanOrEqual(2 + (performance.now() - started) / 200);
  });

  it('is accepted through an outage, in which the client of a new key keeps trying', async () => {
    const { provider, broker, status } = await brokerWith([first]);
    expect(await status(first.mint())).toBe(200);
    Object.assign(provider, { keys: [first, second], fault: outage });
    expect([await status(second.mint()), await status(first.mint())]).toEqual([503, 200]);
    const raw = await Raw.open(broker.url, { token: second.mint() });
    expect(await raw.closed).toEqual({ status: 1013, reason: 'not_ready' });
    const { fetches } = provider;
    const connecting = connect(broker.url, { token: second.mint({ rangecast: { subscribe: ['s'] } }) });
    await until(() => provider.fetches > fetches);
    provider.fault = undefined;
    const client = await connecting;
    expect(client.state).toBe('connected');
    await client.close();
  });

  it.each<[string, Fault, RegExp]>([
    ['is down', outage, /status 503/],
    ['hangs', () => {}, /no answer in time/],
    ['redirects', (response) => response.writeHead(302, { location: '/login' }).end(), /status 302/],
    ['sends its configuration', (response) => response.end('{"jwks_uri": "/keys"}'), /jwks_uri/],
    ['sends too much', (response) => response.end(' '.repeat(MAX_JWKS_BYTES + 1)), /over 1048576 bytes/],
  ])("must wait if the provider %s, but one of the broker's own key need not", async (name, fault, cause) => {
    const timers = { jwksPause: 10, handshake: name === 'hangs' ? 900 : 10_000 };
    const { status, log } = await brokerWith([first], { jwtSecret, timers }, fault);
    expect(await status(await token({ monitor: true, issuer, audience }))).toBe(200);
    expect(await status(first.mint())).toBe(503);
    expect(log.lines.filter((line) => line.includes('could not fetch'))).toEqual([
      expect.stringMatching(cause),
    ]);
  });

  it('brings a warning if any audience will do', async () => {
    const { log } = await brokerWith([first], { jwtAudience: undefined });
    expect(log.lines.join()).toMatch(/no --jwt-audience/);
  });

  it.each([
    [{ jwksUrl: 'login.example.com/keys' }, /"jwksUrl" must look like/],
    [{ jwtAudience: audience }, /needs a key for tokens/],
  ])('cannot be asked for with %j', async (options, message) => {
    await expect(listen(options)).rejects.toThrow(message);
  });
});
