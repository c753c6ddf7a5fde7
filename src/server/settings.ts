/** What `startBroker` takes, and the checks that refuse a wrong or unsafe set-up before it listens. */

import { X509Certificate } from 'node:crypto';
import { z } from 'zod';
import { type Logger, silentLogger } from '../core/logger.js';
import type { JournalOptions } from '../nats/types.js';
import { DEFAULT_OVERLAY_TIMERS } from '../overlay/timers.js';
import { DEFAULT_LIMITS, DEFAULT_TIMERS } from '../protocol/limits.js';
import { brokerUrl, isLoopback, isWildcard, tryUrl, unbracket } from './address.js';
import { isFolder } from './journal-address.js';
import { defaultBudget, fitLimits } from './memory-limits.js';
import { jwtSecretSchema, pemSchema } from './token.js';
import { closedObject, SettingsError, validate } from './validation.js';

/** Limits of sockets and HTTP. Users set them beside the broker's own. */
const SERVER_LIMITS = {
  /** Sockets beyond `connections`: room for links, HTTP, and telling a client that the broker is full. */
  spareSockets: 1024,
  /** The request line and headers, a token included. */
  headerBytes: 64 * 1024,
  /** All frames and POST bodies that have partly arrived. */
  uploadBytes: 256 * 1024 * 1024,
};

/** Timers of sockets and HTTP, in milliseconds. */
const SERVER_TIMERS = {
  /** A quiet client is pinged this often, and dropped after two pings without a sign of life. */
  ping: 15_000,
  /** How long a closed connection may take to read what it was sent, before its socket is freed. */
  linger: 5000,
  /** An HTTP request must arrive whole within this. */
  upload: 60_000,
  /** An idle HTTP connection stays open this long. A proxy must give up its own sooner, and most do after 60 s. */
  keepAlive: 75_000,
  /** How long the `Idempotency-Key` of a POST is remembered. */
  idempotency: 600_000,
  /** How long one survey of the mesh serves all dashboards. */
  surveyCache: 900,
  /** A worker whose event loop stands still for this long is killed, and started again. */
  workerStall: 30_000,
  /** Between fetches of an identity provider's keys. */
  jwksRefresh: 300_000,
  /** The shortest time between two such fetches, which tokens with unknown keys bring forward. */
  jwksPause: 2000,
};

export const DEFAULT_HOST = '127.0.0.1';
export const DEFAULT_PORT = 7400;
export const ALL_LIMITS = { ...DEFAULT_LIMITS, ...SERVER_LIMITS };
export const ALL_TIMERS = { ...DEFAULT_TIMERS, ...DEFAULT_OVERLAY_TIMERS, ...SERVER_TIMERS };

/** `docs/settings.md` has the details, and the tables of limits and timers. */
export interface BrokerOptions {
  /** The address to listen on. The default is 127.0.0.1. */
  host?: string;
  /** The default is 7400, and 0 takes any free port. */
  port?: number;
  /** Brokers through which to join a mesh. Without any, this one starts a mesh. */
  join?: string | readonly string[];
  /** Longitude and latitude, so that trees follow geography. The default is derived from the id. */
  position?: readonly [number, number];
  /** The URL at which other brokers and clients reach this one, if not where it listens. */
  advertise?: string;
  /** Unique in the mesh: `ready` rejects if a running broker has it. The default is random. */
  id?: string;
  /** Brokers link only if they have the same name, or none has one. */
  meshName?: string;
  /** The site that this broker runs in. Events cross between zones once, and a value's copies lie in different ones. */
  zone?: string;
  /** Listen beyond loopback even without a JWT key and a mesh secret. */
  insecure?: boolean;
  /** Compress what is sent to clients that offer `permessage-deflate`, as browsers do. */
  compress?: boolean;
  /** Clients need a token signed with this secret, of 32 characters or more. */
  jwtSecret?: string;
  /** Or one signed by the other half of a key in this PEM text, which may hold several. */
  jwtPublicKey?: string | Buffer;
  /** Or, also beside either, one signed by a key that an identity provider publishes at this address. */
  jwksUrl?: string;
  /** A token's `iss` must be this. */
  jwtIssuer?: string;
  /** A token's `aud` must be or hold this. */
  jwtAudience?: string;
  /** The same on every broker of the mesh, of 16 characters or more. */
  meshSecret?: string;
  /** PEM text. `cert` and `key` serve TLS; `ca` vouches for other brokers in place of the system's list. */
  tls?: { cert?: string | Buffer; key?: string | Buffer; ca?: string | Buffer };
  /** Web pages that may use the broker besides its own, such as `https://app.example.com`, or `*`. */
  origins?: readonly string[];
  limits?: Partial<typeof ALL_LIMITS>;
  /** Milliseconds. */
  timers?: Partial<typeof ALL_TIMERS>;
  /** Keeps events and current values. `url` is a NATS address, or a folder whose path starts with `.` or `/`. */
  journal?: Omit<JournalOptions, 'log' | 'mesh'>;
  /** A `pino` logger fits. Without one, the broker is silent. */
  log?: Logger;
}

/** Past this, `setTimeout` fires at once and `ws` takes `maxPayload` for no limit. */
export const MAX_INT32 = 2 ** 31 - 1;
const MAY_BE_ZERO = ['shortcuts', 'referAbove'];
const HIGHEST_LIMITS: Record<string, number | undefined> = { frameBytes: 2 ** 28, referAbove: 100 };

function whole(least: number, most: number): z.ZodNumber {
  const range = most === Number.MAX_SAFE_INTEGER ? `of ${least} or more` : `from ${least} to ${most}`;
  return z.number(`must be a whole number ${range}.`).int().min(least).max(most);
}

/** Any of a table's numbers may be set; the rest keep their defaults. */
function table<Table extends Record<keyof Table, number>>(
  defaults: Table,
  most: (name: string) => number,
): z.ZodType<Table> {
  const entries = Object.entries<number>(defaults).map(([name, value]) => [
    name,
    whole(MAY_BE_ZERO.includes(name) ? 0 : Math.min(1, value), most(name)).default(value),
  ]);
  return closedObject(Object.fromEntries(entries)).prefault({}) as unknown as z.ZodType<Table>;
}

const url = z
  .string()
  .transform(brokerUrl)
  .pipe(z.string('must look like ws://HOST:PORT or wss://HOST:PORT.'))
  .refine(
    (text) => !isWildcard(new URL(text).hostname),
    'must be an address that others can dial, not a wildcard.',
  );

const origin = z
  .string()
  .transform((text) => {
    if (text === '*' || text === 'null') return text;
    const page = tryUrl(text);
    const bare = page && `${page.protocol}//${page.host}`;
    return page?.host && !page.host.includes('*') && page.href.replace(/\/$/, '') === bare ? bare : undefined;
  })
  .pipe(z.string('must look like https://app.example.com, with no path, or be * or null.'));

const coordinate = (name: string, bound: number): z.ZodNumber =>
  z.number(`is the ${name}, from -${bound} to ${bound}. Longitude comes first.`).min(-bound).max(bound);

const label = z
  .string()
  .regex(/^[a-z0-9-]{1,64}$/, 'must be 1 to 64 lower-case letters, digits and hyphens.')
  .optional();
const text = z.string().optional();
const count = whole(1, Number.MAX_SAFE_INTEGER).optional();

const schema = closedObject({
  host: z.string().min(1, 'is empty.').transform(unbracket).default(DEFAULT_HOST),
  port: whole(0, 65535).default(DEFAULT_PORT),
  join: z.preprocess((given) => (typeof given === 'string' ? [given] : given), z.array(url).default([])),
  position: z.tuple([coordinate('longitude', 180), coordinate('latitude', 90)], 'must be X,Y.').optional(),
  advertise: url.optional(),
  id: label,
  meshName: label,
  zone: label,
  insecure: z.boolean().default(false),
  compress: z.boolean().default(false),
  jwtSecret: jwtSecretSchema.optional(),
  jwtPublicKey: pemSchema.optional(),
  jwksUrl: z.string().refine(isWebAddress, 'must look like https://HOST/PATH, with no password.').optional(),
  jwtIssuer: z.string().min(1, 'is empty.').optional(),
  jwtAudience: z.string().min(1, 'is empty.').optional(),
  meshSecret: z
    .string()
    .min(16, 'must have 16 characters or more. Make one with: openssl rand -hex 32')
    .optional(),
  tls: closedObject({
    cert: pemSchema.refine(isCertificate, 'is not a certificate in PEM form.').optional(),
    key: pemSchema.optional(),
    ca: pemSchema.refine(isCertificate, 'is not a certificate in PEM form.').optional(),
  })
    .refine(
      (tls) => (tls.cert === undefined) === (tls.key === undefined),
      'needs both a certificate and its key.',
    )
    .optional(),
  origins: z.array(origin).default([]),
  limits: table(ALL_LIMITS, (name) => HIGHEST_LIMITS[name] ?? Number.MAX_SAFE_INTEGER),
  timers: table(ALL_TIMERS, () => MAX_INT32),
  journal: closedObject({
    url: z.string('is needed: nats://HOST:PORT, or a folder such as ./data.'),
    name: text,
    retentionMs: count,
    maxBytes: count,
    replicas: count,
    token: text,
    user: text,
    password: text,
    creds: text,
    nkey: text,
    tls: closedObject({ ca: text, cert: text, key: text, first: z.boolean().optional() }).optional(),
    jsDomain: text,
    inboxPrefix: text,
  })
    .refine(
      ({ url, replicas = 1 }) => replicas === 1 || !isFolder(url),
      'in a folder has one copy. Replicas need NATS.',
    )
    .optional(),
  log: z.custom<Logger>(isLog, 'must have the methods debug, info, warn and error.').optional(),
});

export type Settings = z.output<typeof schema> & { log: Logger };

/**
 * @param processes How many brokers share the machine's memory.
 * @throws SettingsError that names the setting.
 */
export function readSettings(options: unknown, processes = 1): Settings {
  const settings = validate(schema, options, 'A broker');
  const { host, insecure, meshSecret, advertise } = settings;
  const missing = [
    ...(needsTokens(settings) ? [] : ['a key for tokens (--jwt-secret-file or --jwt-public-key)']),
    ...(meshSecret === undefined ? ['a mesh secret (--mesh-secret-file)'] : []),
  ];
  if (!isLoopback(host) && !insecure && missing.length > 0) {
    throw new SettingsError(
      `Listening on ${host} opens the broker to other machines, so it needs ${missing.join(' and ')}. ` +
        'On a network that you trust, --insecure goes without.',
    );
  }
  if (!needsTokens(settings) && (settings.jwtIssuer ?? settings.jwtAudience) !== undefined) {
    throw new SettingsError(
      'An issuer or an audience needs a key for tokens: --jwks-url, --jwt-public-key or --jwt-secret-file.',
    );
  }
  if (isWildcard(host) && advertise === undefined) {
    throw new SettingsError(
      `Other brokers and clients cannot dial ${host}. Say where they reach this broker: --advertise ws://HOST:PORT.`,
    );
  }
  if (settings.jwtSecret !== undefined && settings.jwtSecret === meshSecret) {
    throw new SettingsError(
      'The JWT secret and the mesh secret must differ, or whoever mints tokens can join the mesh.',
    );
  }
  const limits = fitLimits(settings.limits, (options as BrokerOptions).limits, defaultBudget(processes));
  return { ...settings, limits, log: settings.log ?? silentLogger };
}

export function needsTokens({ jwtSecret, jwtPublicKey, jwksUrl }: BrokerOptions): boolean {
  return (jwtSecret ?? jwtPublicKey ?? jwksUrl) !== undefined;
}

export function warnOfExposure(settings: Settings): void {
  const { host, meshSecret, tls, log } = settings;
  const exposed = !isLoopback(host);
  if (exposed && !needsTokens(settings))
    log.warn({ host }, 'anyone who can reach the port may publish and subscribe');
  if (meshSecret === undefined && (exposed || needsTokens(settings))) {
    log.warn(
      { host },
      'there is no mesh secret: anyone who can reach the port may join the mesh and read everything',
    );
  }
  if (exposed && tls?.cert === undefined)
    log.warn({ host }, 'there is no TLS: tokens and events travel in the clear');
  if (settings.jwksUrl === undefined) return;
  const { protocol, hostname } = new URL(settings.jwksUrl);
  if (protocol === 'http:' && !isLoopback(hostname))
    log.warn({ host: hostname }, 'the JWKS address has no TLS: whoever can answer for it can mint tokens');
  if (settings.jwtAudience === undefined)
    log.warn({}, "there is no --jwt-audience: the provider's tokens for other meshes are accepted too");
}

function isWebAddress(text: string): boolean {
  const address = tryUrl(text);
  return (
    address !== undefined && /^https?:$/.test(address.protocol) && !address.username && !address.password
  );
}

function isCertificate(pem: string | Buffer): boolean {
  try {
    return Boolean(new X509Certificate(pem));
  } catch {
    return false;
  }
}

function isLog(log: unknown): boolean {
  return Object.keys(silentLogger).every((level) => typeof Object(log)[level] === 'function');
}
