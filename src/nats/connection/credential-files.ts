/** Reads the files that let a client into NATS. */

import { readFileSync } from 'node:fs';
import { type Authenticator, credsAuthenticator, nkeyAuthenticator } from 'nats';

const USER_SEED = /\bSU[A-Z2-7]{56}\b/;

export function credsFile(path: string): Authenticator {
  // The library wants every line, also the last, to end in a bare line feed.
  const parse = (text: string): Authenticator =>
    credsAuthenticator(Buffer.from(`${text.replace(/[ \t\r]+$/gm, '')}\n`));
  return fromFile(path, parse, 'a NATS creds file: it must hold a user JWT and a seed');
}

export function nkeyFile(path: string): Authenticator {
  const parse = (text: string): Authenticator =>
    nkeyAuthenticator(Buffer.from(USER_SEED.exec(text)?.[0] ?? ''));
  return fromFile(path, parse, "a NATS nkey file: it must hold a user's seed, which starts with SU");
}

export function readAccessFile(path: string): string {
  try {
    return readFileSync(path, 'utf8');
  } catch (error) {
    throw new Error(`Cannot read ${path} for NATS: ${(error as NodeJS.ErrnoException).code}`);
  }
}

/**
 * Reads the file now and at each reconnect. The library gives up for good if its authenticator throws, so a
 * damaged file never replaces a good one.
 */
function fromFile(path: string, parse: (text: string) => Authenticator, expected: string): Authenticator {
  const read = (): Authenticator => {
    const authenticator = parse(readAccessFile(path));
    try {
      authenticator('nonce');
    } catch {
      throw new Error(`${path} is not ${expected}`);
    }
    return authenticator;
  };
  let good = read();
  return (nonce) => {
    try {
      good = read();
    } catch {
      // It is being replaced; the server will say if the old one no longer serves.
    }
    return good(nonce);
  };
}
