/** NATS addresses, credentials and TLS, as options for the library. */

import { readFileSync } from 'node:fs';
import { isIP } from 'node:net';
import {
  checkServerIdentity,
  createSecureContext,
  type ConnectionOptions as TlsConnectOptions,
} from 'node:tls';
import { type ConnectionOptions, credsAuthenticator, type TlsOptions } from 'nats';
import type { NatsAccess } from '../types.js';

export function parseNatsUrls(list: string): URL[] {
  return list.split(',').map(parseNatsUrl);
}

/** The text may hold a password, so no error repeats it. */
function parseNatsUrl(text: string): URL {
  const whole = text.includes('://') ? text.trim() : `nats://${text.trim()}`;
  const url = URL.canParse(whole) ? new URL(whole) : undefined;
  if (url === undefined || url.host === '' || !['nats:', 'tls:'].includes(url.protocol)) {
    throw new Error('A NATS address must look like nats://HOST:PORT or tls://HOST:PORT');
  }
  return url;
}

export function accessOptions(urls: URL[], access: NatsAccess): ConnectionOptions {
  const options: ConnectionOptions = { servers: urls.map((url) => url.host) };
  const login = urls.find((url) => url.username !== '');
  const { creds, tls } = access;
  if (creds !== undefined) {
    options.authenticator = credsAuthenticator(credsReader(creds));
  } else if (access.token !== undefined) {
    options.token = access.token;
  } else if (access.user !== undefined) {
    options.user = access.user;
    options.pass = access.password ?? '';
  } else if (login !== undefined && (login.password !== '' || access.password !== undefined)) {
    options.user = decodeURIComponent(login.username);
    options.pass = access.password ?? decodeURIComponent(login.password);
  } else if (login !== undefined) {
    options.token = decodeURIComponent(login.username);
  }
  if (tls !== undefined || urls.some((url) => url.protocol === 'tls:')) {
    options.tls = { ...readPems(tls ?? {}), ...addressCheck(urls) };
  }
  return options;
}

/** Of a certificate or key that it cannot use, the library says no more than "TLS". */
function readPems(paths: NonNullable<NatsAccess['tls']>): TlsOptions {
  const pem = (path: string | undefined): string | undefined => path && readAccessFile(path).toString();
  const pems = { ca: pem(paths.ca), cert: pem(paths.cert), key: pem(paths.key) };
  if (Boolean(paths.cert) !== Boolean(paths.key)) {
    throw new Error('A client certificate for NATS needs both the certificate and its key');
  }
  try {
    createSecureContext(pems);
  } catch (error) {
    const { reason, message } = error as Error & { reason?: string };
    throw new Error(
      `${paths.cert} and ${paths.key} are not a PEM certificate and its key: ${reason ?? message}`,
    );
  }
  return pems;
}

/** For a server given by IP address the library names no host, and Node would check for "localhost". */
function addressCheck(urls: URL[]): Pick<TlsConnectOptions, 'host' | 'checkServerIdentity'> {
  const addresses = urls.map((url) => url.hostname.replace(/^\[|\]$/g, '')).filter((host) => isIP(host));
  return {
    host: addresses[0],
    checkServerIdentity(host, certificate) {
      const faults = (host === addresses[0] ? addresses : [host]).map((each) =>
        checkServerIdentity(each, certificate),
      );
      return faults.includes(undefined) ? undefined : faults[0];
    },
  };
}

/** The library gives up for good if its authenticator throws, so a damaged file never replaces a good one. */
function credsReader(path: string): () => Uint8Array {
  const read = (): Uint8Array => {
    const bytes = readAccessFile(path);
    try {
      credsAuthenticator(bytes)('nonce');
    } catch {
      throw new Error(`${path} is not a NATS creds file: it must hold a user JWT and a seed`);
    }
    return bytes;
  };
  let good = read();
  return () => {
    try {
      good = read();
    } catch {
      // It is being replaced; the server will say if the old one no longer serves.
    }
    return good;
  };
}

function readAccessFile(path: string): Buffer {
  try {
    return readFileSync(path);
  } catch (error) {
    throw new Error(`Cannot read ${path} for NATS: ${(error as NodeJS.ErrnoException).code}`);
  }
}
