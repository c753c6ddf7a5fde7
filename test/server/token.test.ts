import { createHmac, generateKeyPairSync } from 'node:crypto';
import { describe, expect, it } from 'vitest';
import { matches } from '../../src/filter/evaluate.js';
import { mintToken } from '../../src/server/token.js';
import { selfSigned } from './certificate.js';
import { authenticator, jwtSecret, recordingLog, token } from './harness.js';

const authenticate = authenticator({ jwtSecret });

/** As another JWT library would write it. */
function signed(payload: object, secret = jwtSecret, alg = 'HS256') {
  const body = [{ alg }, payload]
    .map((part) => Buffer.from(JSON.stringify(part)).toString('base64url'))
    .join('.');
  return `${body}.${alg === 'none' ? '' : createHmac('sha256', secret).update(body).digest('base64url')}`;
}

function pems({ publicKey, privateKey }) {
  return {
    publicKey: publicKey.export({ type: 'spki', format: 'pem' }),
    privateKey: privateKey.export({ type: 'pkcs8', format: 'pem' }),
  };
}

describe('a token', () => {
  it('grants each action on its own streams, by name or by prefix', async () => {
    const grant = await authenticate(await token({ publish: ['fleet.*'], subscribe: ['quakes'] }));
    const streams = ['fleet.vans', 'fleet', 'fleetXvans', 'quakes', 'quakes2', '__proto__'];
    expect(streams.filter((stream) => grant.allows('publish', stream))).toEqual(['fleet.vans']);
    expect(streams.filter((stream) => grant.allows('subscribe', stream))).toEqual(['quakes']);
    expect(grant.monitor).toBe(false);
    expect(grant.confinement('publish', 'fleet.vans')).toBeUndefined();
  });

  it("confines by the first entry that fits, or else by the token's filter", async () => {
    const subscribe = [{ stream: 'weather', filter: {} }, '*'];
    const grant = await authenticate(await token({ subscribe, filter: "tenant = 'a'" }));
    const sees = (stream, tenant) => matches(grant.confinement('subscribe', stream) ?? [], { tenant });
    expect([sees('weather', 'b'), sees('vans', 'a'), sees('vans', 'b')]).toEqual([true, true, false]);
  });

  it('may come from any JWT library, with or without an expiry', async () => {
    expect(await authenticate(signed({ rangecast: { monitor: true } }))).toMatchObject({
      monitor: true,
      expires: undefined,
    });
    expect((await authenticate(signed({ rangecast: {}, exp: 4e9 }))).expires).toBe(4e12);
  });

  it.each([
    ['has expired', signed({ rangecast: {}, exp: 1 }), 'token_expired', /expired/],
    ['is not valid yet', signed({ rangecast: {}, nbf: 4e9 }), 'unauthorized', /nbf/],
    ['has another secret', signed({ rangecast: {} }, 'other'), 'unauthorized', /signature/],
    ['is unsigned', signed({ rangecast: {} }, '', 'none'), 'unauthorized', /alg/],
    ['was made for another service', signed({ scope: 'all' }), 'unauthorized', /"rangecast" claim/],
    ['misspells its filter', signed({ rangecast: { filtre: {} } }), 'unauthorized', /Did you mean "filter"/],
    ['has a null filter', signed({ rangecast: { filter: null } }), 'unauthorized', /empty/],
    ['has a broken filter', signed({ rangecast: { filter: 'x >' } }), 'unauthorized', /column/],
    ['is no JWT', 'hello', 'unauthorized', /not valid/],
  ])('is refused if it %s', async (_name, text, code, message) => {
    await expect(authenticate(text)).rejects.toMatchObject({ code, message: expect.stringMatching(message) });
  });

  it.each([
    ['Ed25519', () => generateKeyPairSync('ed25519')],
    ['P-256', () => generateKeyPairSync('ec', { namedCurve: 'P-256' })],
    ['RSA', () => generateKeyPairSync('rsa', { modulusLength: 2048 })],
  ])('is checked against a public %s key, which is no shared secret', async (_name, generate) => {
    const { publicKey, privateKey } = pems(generate());
    const check = authenticator({ jwtPublicKey: publicKey });
    expect((await check(await mintToken({ privateKey, monitor: true }))).monitor).toBe(true);
    await expect(check(signed({ rangecast: {} }, publicKey))).rejects.toMatchObject({ code: 'unauthorized' });
  });

  it('may come from a clock that is up to a minute ahead, but not outlast its expiry', async () => {
    const at = (claim: string, seconds: number) =>
      authenticate(
        signed({ rangecast: { monitor: true }, [claim]: Math.floor(Date.now() / 1000) + seconds }),
      );
    for (const seconds of [12, 60]) expect((await at('nbf', seconds)).monitor).toBe(true);
    await expect(at('nbf', 90)).rejects.toMatchObject({ code: 'unauthorized' });
    await expect(at('exp', -1)).rejects.toMatchObject({ code: 'token_expired' });
  });

  it('is checked against every key of a PEM file, whatever their types and whatever else it holds', async () => {
    const ed25519 = () => generateKeyPairSync('ed25519');
    const [stranger, ...pairs] = [
      ed25519(),
      ed25519(),
      ed25519(),
      generateKeyPairSync('ec', { namedCurve: 'P-384' }),
    ].map(pems);
    const weak = pems(generateKeyPairSync('rsa', { modulusLength: 1024 })).publicKey;
    const log = recordingLog();
    const blocks = [...pairs.map(({ publicKey }) => publicKey), weak];
    const check = authenticator({ jwtPublicKey: blocks.join('# next\n').replaceAll('\n', '\r\n'), log });
    for (const { privateKey } of pairs)
      expect((await check(await mintToken({ privateKey, admin: true }))).admin).toBe(true);
    await expect(check(await mintToken({ privateKey: stranger.privateKey }))).rejects.toThrow(/signature/);
    expect(log.lines).toEqual([expect.stringMatching(/2048 bits.*ignoring one/)]);
  });

  it("is checked against a certificate's key, and not against that of its authority", async () => {
    const [authority, other] = [selfSigned(), selfSigned()];
    const leaf = selfSigned(authority.key);
    const check = authenticator({ jwtPublicKey: leaf.cert + authority.cert + other.cert });
    const by = async ({ key }) => check(await mintToken({ privateKey: key, admin: true }));
    for (const signer of [leaf, other]) expect((await by(signer)).admin).toBe(true);
    await expect(by(authority)).rejects.toThrow(/signature/);
  });

  it.each([
    [{ secret: 'short' }, /32 characters/],
    [{ secret: undefined }, /either a JWT secret or a private key/],
    [{ secret: undefined, privateKey: 'key.pem' }, /PEM/],
    [{ publish: ['a*b'] }, /only at the end/],
    [{ filter: ' ' }, /empty/],
    [{ filter: { x: [2, 1] } }, /"x"/],
    [{ ttl: 0 }, /more than 0/],
    [{ subscibe: ['a'] }, /Did you mean "subscribe"/],
  ])('is not minted from %j', async (options, message) => {
    await expect(token(options)).rejects.toThrow(message);
  });

  it('keeps a confining integer beyond 2^53 and a date', async () => {
    const filter = { tenant: 2n ** 60n, at: { gte: new Date(0) } };
    const grant = await authenticate(await token({ subscribe: ['s'], filter }));
    const inside = (tenant) =>
      matches(grant.confinement('subscribe', 's') ?? [], { tenant, at: '2020-01-01T00:00:00Z' });
    expect([inside(2n ** 60n), inside(1)]).toEqual([true, false]);
  });

  it.each([Number.NaN, Infinity])(
    'is not minted with a bound of %d, which JSON would turn into an open end',
    async (bound) => {
      await expect(token({ subscribe: ['s'], filter: { x: [bound, 5] } })).rejects.toThrow();
    },
  );
});
