import { createHmac, generateKeyPairSync } from 'node:crypto';
import { describe, expect, it } from 'vitest';
import { matches } from '../../src/filter/evaluate.js';
import { authenticator, mintToken } from '../../src/server/token.js';
import { jwtSecret, token } from './harness.js';

const authenticate = authenticator(jwtSecret, undefined);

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
    const check = authenticator(undefined, publicKey);
    expect((await check(await mintToken({ privateKey, monitor: true }))).monitor).toBe(true);
    await expect(check(signed({ rangecast: {} }, publicKey))).rejects.toMatchObject({ code: 'unauthorized' });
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
