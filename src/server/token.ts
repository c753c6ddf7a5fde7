/** JSON Web Tokens: what they claim, how one is minted, and the grant that a valid one gives. */

import { CompactSign, type JWTPayload } from 'jose';
import { z } from 'zod';
import type { Grant } from '../broker/grant.js';
import type { Filter } from '../filter/box.js';
import { omissionsOf } from '../filter/omissions.js';
import { type FilterInput, parseFilter } from '../filter/parse.js';
import { stringifyJson } from '../protocol/json.js';
import { signingKey } from './token-keys.js';
import { closedObject, SettingsError, validate } from './validation.js';

/** A stream's name, or a prefix followed by `*`. Its own filter replaces the token's. */
export type StreamGrant = string | { stream: string; filter: FilterInput };

/** The `rangecast` claim of a token. In each list, the first entry that fits a stream decides. */
export interface TokenClaims {
  /** Streams that the holder may publish to and delete from. */
  publish?: readonly StreamGrant[];
  /** Streams that the holder may subscribe to, query and sample. */
  subscribe?: readonly StreamGrant[];
  /** The holder sees and writes only events inside this filter. */
  filter?: FilterInput;
  /** The holder may read status, metrics and the dashboard's picture of the mesh. */
  monitor?: boolean;
  /** The holder may declare a lost broker gone. */
  admin?: boolean;
}

export interface TokenOptions extends TokenClaims {
  /** The brokers' `jwtSecret`. Give this or `privateKey`. */
  secret?: string;
  /** In PEM form, the other half of the brokers' `jwtPublicKey`. */
  privateKey?: string | Buffer;
  /** Seconds until the token expires. The default is an hour. */
  ttl?: number;
  /** Who holds it. One holder's events are never taken for duplicates of another's. */
  subject?: string;
  /** The brokers' `jwtIssuer`, if they have one. */
  issuer?: string;
  /** The brokers' `jwtAudience`, if they have one. */
  audience?: string;
}

const DEFAULT_TOKEN_SECONDS = 3600;

/** HS256 needs a key as long as its hash (RFC 7518, section 3.2). */
export const jwtSecretSchema = z
  .string()
  .min(32, 'must have 32 characters or more. Make one with: openssl rand -hex 32');

export const pemSchema = z.union([z.string(), z.instanceof(Buffer)], 'must be PEM text.');

const pattern = z
  .string()
  .regex(/^(?:[^*]+\*?|\*)$/, 'must be the name of a stream, with * only at the end.');
// An empty filter matches every event, so an unset variable in a script would lift the confinement.
const confining = z
  .unknown()
  .refine((filter) => filter != null && (typeof filter !== 'string' || filter.trim() !== ''), 'is empty.');
const streams = z.array(
  z.union(
    [pattern, closedObject({ stream: pattern, filter: confining })],
    'must be a stream or {stream, filter}.',
  ),
);
// Closed, because a misspelt `filter` would otherwise grant the whole stream.
const claimsSchema = closedObject({
  publish: streams.optional(),
  subscribe: streams.optional(),
  filter: confining.optional(),
  monitor: z.boolean().optional(),
  admin: z.boolean().optional(),
});
const optionsSchema = closedObject({
  ...claimsSchema.shape,
  secret: jwtSecretSchema.optional(),
  privateKey: pemSchema.optional(),
  ttl: z.number().positive('must be more than 0 seconds.').default(DEFAULT_TOKEN_SECONDS),
  subject: z.string().optional(),
  issuer: z.string().optional(),
  audience: z.string().optional(),
});

/** Signs a token that brokers with the same secret, or the matching public key, accept. */
export async function mintToken(options: TokenOptions): Promise<string> {
  const { secret, privateKey, ttl, subject, issuer, audience, ...claims } = validate(
    optionsSchema,
    options,
    'A token',
  );
  const { key, algorithms } = signingKey(secret, privateKey);
  // Throws for a filter that brokers would refuse.
  grantOf(claims, undefined);
  const entries = [...(claims.publish ?? []), ...(claims.subscribe ?? [])];
  for (const { filter } of [claims, ...entries.filter((entry) => typeof entry !== 'string')]) {
    const [omission] = omissionsOf(filter);
    if (omission) throw new SettingsError(`In the filter, ${omission}, so the token would grant too much.`);
  }
  const now = Date.now() / 1000;
  // `SignJWT` would fail on a `bigint` in the filter.
  const payload = stringifyJson({
    rangecast: claims,
    sub: subject,
    iss: issuer,
    aud: audience,
    iat: Math.floor(now),
    exp: Math.ceil(now + ttl),
  });
  return new CompactSign(Buffer.from(payload))
    .setProtectedHeader({ alg: algorithms[0], typ: 'JWT' })
    .sign(key);
}

/** @throws Error if a verified token's `rangecast` claim is wrong. */
export function readGrant({ rangecast, exp, sub }: JWTPayload): Grant {
  const claims = validate(claimsSchema, rangecast, 'Its "rangecast" claim');
  const grant = grantOf(claims, exp === undefined ? undefined : exp * 1000);
  return sub === undefined ? grant : { ...grant, holder: String(sub) };
}

function grantOf(claims: z.output<typeof claimsSchema>, expires: number | undefined): Grant {
  const general = claims.filter === undefined ? undefined : parseFilter(claims.filter);
  const compile = (
    entries: z.output<typeof streams> = [],
  ): { stream: string; filter?: Filter; written: unknown }[] =>
    entries.map((entry) =>
      typeof entry === 'string'
        ? { stream: entry, filter: general, written: claims.filter }
        : { stream: entry.stream, filter: parseFilter(entry.filter), written: entry.filter },
    );
  const rules = { publish: compile(claims.publish), subscribe: compile(claims.subscribe) };
  return {
    expires,
    monitor: claims.monitor === true,
    admin: claims.admin === true,
    allows: (action, stream) => rules[action].some((rule) => covers(rule.stream, stream)),
    confinement: (action, stream) => rules[action].find((rule) => covers(rule.stream, stream))?.filter,
    writtenConfinement: (action, stream) =>
      rules[action].find((rule) => covers(rule.stream, stream))?.written,
  };
}

/** Whether a name, or a prefix followed by `*`, takes in a stream, or all the streams of another prefix. */
export function covers(granted: string, stream: string): boolean {
  return granted.endsWith('*') ? stream.startsWith(granted.slice(0, -1)) : granted === stream;
}
