import type { KeyObject } from 'node:crypto';
import { type CryptoKey, decodeProtectedHeader, errors, type JWTPayload, jwtVerify } from 'jose';
import type { Authenticate } from '../broker/grant.js';
import { checkUniqueKeys } from '../filter/refusal.js';
import { RangecastError } from '../protocol/errors.js';
import { ProviderKeys } from './provider-keys.js';
import type { Settings } from './settings.js';
import { readGrant } from './token.js';
import { PUBLIC_ALGORITHMS, type TokenKey, verifyingKeys } from './token-keys.js';

/** How far the issuer's clock may be ahead. It does not extend `exp`, which is when a holder's access ends. */
const LEEWAY_SECONDS = 60;

/** Checks tokens against the broker's own keys and those of its identity provider. */
export class TokenVerifier {
  readonly provider: ProviderKeys | undefined;
  private keys: TokenKey[] = [];

  /** @throws SettingsError for a wrong key. */
  constructor(private readonly settings: Settings) {
    const { jwksUrl, timers, log } = settings;
    this.useKeys(settings);
    this.provider = jwksUrl === undefined ? undefined : new ProviderKeys(jwksUrl, timers, log);
  }

  useKeys({ jwtSecret, jwtPublicKey, log }: Settings): void {
    const { keys, faults } = verifyingKeys(jwtSecret, jwtPublicKey);
    for (const cause of faults) log.warn({ cause }, 'ignoring one of the PEM blocks of the JWT public key');
    this.keys = keys;
  }

  readonly authenticate: Authenticate = async (token) => {
    let payload: JWTPayload;
    try {
      payload = await this.verify(token);
    } catch (error) {
      throw error instanceof RangecastError ? error : refusalFor(error as Error);
    }
    if (payload.exp !== undefined && payload.exp <= Math.floor(Date.now() / 1000)) throw expired();
    try {
      checkUniqueKeys(Buffer.from(token.split('.')[1], 'base64url').toString());
      return readGrant(payload);
    } catch (error) {
      throw refusalFor(error as Error);
    }
  };

  private async verify(token: string): Promise<JWTPayload> {
    const { jwtIssuer: issuer, jwtAudience: audience } = this.settings;
    const { alg = '', kid } = decodeProtectedHeader(token);
    let failure = new Error('this broker has no key for its "alg" and "kid"');
    for await (const key of this.keysFor(alg, kid)) {
      try {
        const options = { algorithms: [alg], issuer, audience, clockTolerance: LEEWAY_SECONDS };
        return (await jwtVerify(token, key, options)).payload;
      } catch (error) {
        if (!(error instanceof errors.JWSSignatureVerificationFailed)) throw error;
        failure = error;
      }
    }
    throw failure;
  }

  /** The broker's own come first, so that their tokens never wait for the provider. */
  private async *keysFor(alg: string, kid: string | undefined): AsyncGenerator<KeyObject | CryptoKey> {
    for (const { key, algorithms } of this.keys) if (algorithms.includes(alg)) yield key;
    if (this.provider && PUBLIC_ALGORITHMS.includes(alg)) yield* await this.provider.find({ alg, kid });
  }
}

const expired = (): RangecastError => new RangecastError('token_expired', 'The token has expired.');

function refusalFor(error: Error): RangecastError {
  if (error instanceof errors.JWTExpired) return expired();
  return new RangecastError('unauthorized', `The token is not valid: ${error.message.replace(/\.?$/, '.')}`);
}
