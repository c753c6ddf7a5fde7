/** NATS addresses, credentials and TLS, as options for the library. */

import { isIP } from 'node:net';
import {
  checkServerIdentity,
  createSecureContext,
  type ConnectionOptions as TlsConnectOptions,
} from 'node:tls';
import type { ConnectionOptions, TlsOptions } from 'nats';
import type { NatsAccess } from '../types.js';
import { credsFile, nkeyFile, readAccessFile } from './credential-files.js';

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
  const { creds, nkey, tls, inboxPrefix, jsDomain } = access;
  if (inboxPrefix !== undefined && !/^[^\s.*>]+(\.[^\s.*>]+)*$/.test(inboxPrefix))
    throw new Error('The inbox prefix must be a NATS subject without wildcards, such as _INBOX_app');
  if (jsDomain !== undefined && !/^[^\s.*>]+$/.test(jsDomain))
    throw new Error('The JetStream domain must be a name without dots, spaces or wildcards');
  const options: ConnectionOptions = { servers: urls.map((url) => url.host), inboxPrefix };
  const login = urls.find((url) => url.username !== '');
  if (creds !== undefined) {
    options.authenticator = credsFile(creds);
  } else if (nkey !== undefined) {
    options.authenticator = nkeyFile(nkey);
  } else if (access.token !== undefined) {
    options.token = access.token;
  } else if (access.user !== undefined) {
    options.user = access.user;
    options.pass = access.password ?? '';
  } else if (login !== undefined && (login.password !== '' || access.password !== undefined)) {
    options.user = decodeLogin(login.username);
    options.pass = access.password ?? decodeLogin(login.password);
  } else if (login !== undefined) {
    options.token = decodeLogin(login.username);
  }
  // `first: false` alone asks for nothing.
  const wantsTls = tls !== undefined && (tls.first !== false || Object.values(tls).some(Boolean));
  if (wantsTls || urls.some((url) => url.protocol === 'tls:')) {
    options.tls = { ...readPems(tls ?? {}), ...addressCheck(urls), handshakeFirst: tls?.first };
  }
  return options;
}

/** A `%` that starts no valid escape stands for itself. */
function decodeLogin(text: string): string {
  return text.replace(/%[0-7][\da-f]|(%[89a-f][\da-f])+/gi, (escaped) => {
    try {
      return decodeURIComponent(escaped);
    } catch {
      return escaped;
    }
  });
}

/** Of a certificate or key that it cannot use, the library says no more than "TLS". */
function readPems(paths: NonNullable<NatsAccess['tls']>): TlsOptions {
  const pem = (path: string | undefined): string | undefined => path && readAccessFile(path);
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
