/** The secrets and PEM keys that sign and verify tokens, and the algorithms that each allows. */

import {
  createPrivateKey,
  createPublicKey,
  createSecretKey,
  type KeyObject,
  X509Certificate,
} from 'node:crypto';
import { SettingsError } from './validation.js';

export interface TokenKey {
  key: KeyObject;
  algorithms: string[];
}

/** By the key's type or curve. A token's header never chooses beyond these; the first one mints. */
const ALGORITHMS: Record<string, string[] | undefined> = {
  secret: ['HS256', 'HS384', 'HS512'],
  rsa: ['RS256', 'RS384', 'RS512', 'PS256', 'PS384', 'PS512'],
  prime256v1: ['ES256'],
  secp384r1: ['ES384'],
  secp521r1: ['ES512'],
  ed25519: ['EdDSA', 'Ed25519'],
};

export const PUBLIC_ALGORITHMS = Object.entries(ALGORITHMS).flatMap(([type, names = []]) =>
  type === 'secret' ? [] : names,
);

export function signingKey(secret: string | undefined, pem: string | Buffer | undefined): TokenKey {
  if (secret !== undefined && pem === undefined) return withAlgorithms(createSecretKey(secret, 'utf8'));
  if (secret !== undefined || pem === undefined) throw notOneKey('private key');
  return readKey(pem, createPrivateKey, 'private key');
}

/**
 * The secret, or every key in the PEM text. `faults` says why any of its blocks was left out.
 * @throws SettingsError if the text has no usable key.
 */
export function verifyingKeys(
  secret: string | undefined,
  pem: string | Buffer | undefined,
): { keys: TokenKey[]; faults: string[] } {
  if (pem === undefined) return { keys: secret === undefined ? [] : [signingKey(secret, pem)], faults: [] };
  if (secret !== undefined) throw notOneKey('public key');
  const keys: TokenKey[] = [];
  const faults: string[] = [];
  const blocks = pem.toString().match(/-----BEGIN (?!EC PARAMETERS).*?(?=-----BEGIN |$)/gs) ?? [''];
  for (const block of blocks) {
    try {
      const found = readKey(block, createPublicKey, 'public key');
      // The authorities in a certificate's chain vouch for its key. They do not sign tokens.
      if (!blocks.some((other) => other !== block && isSignedBy(other, found.key))) keys.push(found);
    } catch (error) {
      faults.push((error as Error).message);
    }
  }
  if (keys.length === 0) throw new SettingsError(faults[0] ?? 'The JWT public key holds only authorities.');
  return { keys, faults };
}

/** Whether the block is a certificate that this key has signed for another. */
function isSignedBy(block: string, key: KeyObject): boolean {
  try {
    const certificate = new X509Certificate(block);
    return certificate.verify(key) && !certificate.publicKey.equals(key);
  } catch {
    return false;
  }
}

function notOneKey(kind: string): SettingsError {
  return new SettingsError(`Tokens need either a JWT secret or a ${kind}, and not both.`);
}

function readKey(pem: string | Buffer, read: (pem: string | Buffer) => KeyObject, kind: string): TokenKey {
  let key: KeyObject;
  try {
    key = read(pem);
  } catch {
    throw new SettingsError(`The JWT ${kind} is not a ${kind} in PEM form.`);
  }
  return withAlgorithms(key);
}

function withAlgorithms(key: KeyObject): TokenKey {
  const { namedCurve, modulusLength = Infinity } = key.asymmetricKeyDetails ?? {};
  const algorithms = ALGORITHMS[namedCurve ?? key.asymmetricKeyType ?? key.type];
  if (algorithms !== undefined && modulusLength >= 2048) return { key, algorithms };
  throw new SettingsError('The JWT key must be Ed25519, P-256, P-384, P-521, or RSA of 2048 bits or more.');
}
