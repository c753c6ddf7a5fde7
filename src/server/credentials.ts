/** The settings that a running broker can replace, and the checks that come first, so that a reload is all or nothing. */

import { createPrivateKey, X509Certificate } from 'node:crypto';
import { createSecureContext } from 'node:tls';
import { type BrokerOptions, needsTokens, readSettings, type Settings } from './settings.js';
import { verifyingKeys } from './token-keys.js';
import { SettingsError } from './validation.js';

export type Credentials = Pick<BrokerOptions, 'tls' | 'jwtSecret' | 'jwtPublicKey' | 'meshSecret'>;

export function credentialsOf({ tls, jwtSecret, jwtPublicKey, meshSecret }: Credentials): Credentials {
  return { tls, jwtSecret, jwtPublicKey, meshSecret };
}

/**
 * The settings with these credentials in place of their own. One that is given as `undefined` is removed.
 * @throws SettingsError if a broker could not use them.
 */
export function renewCredentials(current: Settings, given: Credentials): Settings {
  const { host, advertise, insecure, jwksUrl } = current;
  const kept = credentialsOf(current);
  const [other] = Object.keys(given).filter((name) => !(name in kept));
  if (other !== undefined)
    throw new SettingsError(`"${other}" cannot be reloaded, only ${Object.keys(kept).join(', ')}.`);
  const next = {
    ...current,
    ...credentialsOf(readSettings({ host, advertise, insecure, jwksUrl, ...kept, ...given })),
  };
  for (const [what, isOn] of Object.entries(PROTECTIONS)) {
    if (isOn(next) !== isOn(current)) throw new SettingsError(`Turning ${what} on or off takes a restart.`);
  }
  const [fault] = verifyingKeys(next.jwtSecret, next.jwtPublicKey).faults;
  // A damaged block may be the key that clients are using.
  if (fault && String(next.jwtPublicKey) !== String(current.jwtPublicKey)) throw new SettingsError(fault);
  checkCertificate(next.tls);
  return next;
}

const PROTECTIONS: Record<string, (settings: Settings) => boolean> = {
  TLS: ({ tls }) => tls?.cert !== undefined,
  tokens: needsTokens,
  'the mesh secret': ({ meshSecret }) => meshSecret !== undefined,
};

/** @throws SettingsError unless the key is that of the certificate. */
export function checkCertificate({ cert, key }: Settings['tls'] = {}): void {
  if (cert === undefined || key === undefined) return;
  try {
    createSecureContext({ cert, key });
    // OpenSSL keeps a slot for each type of key, so it takes an RSA key with an EC certificate.
    if (!new X509Certificate(cert).checkPrivateKey(createPrivateKey(key)))
      throw new Error('their types differ');
  } catch (error) {
    throw new SettingsError(
      `The TLS certificate and key are not a pair in PEM form (${(error as Error).message}).`,
    );
  }
}
