/** `rangecast token`: mints a token from flags. */

import { Command, Option } from 'commander';
import { RangecastError } from '../protocol/errors.js';
import { withSettingName } from '../server/gather-settings.js';
import { parseDuration } from '../server/quantities.js';
import { readTextFile } from '../server/setting-list.js';
import { mintToken, type TokenOptions } from '../server/token.js';
import { SettingsError } from '../server/validation.js';
import { collect, wrongUsage } from './arguments.js';
import { conjunctionOf, entriesFor, parseStreamFilters } from './stream-filters.js';

interface TokenFlags {
  publish?: string[];
  subscribe?: string[];
  filter?: string[];
  streamFilter?: string[];
  monitor?: boolean;
  admin?: boolean;
  ttl: string;
  subject?: string;
  jwtIssuer?: string;
  jwtAudience?: string;
  jwtSecret?: string;
  jwtSecretFile?: string;
  jwtPrivateKey?: string;
}

const EXAMPLES = `
It prints the bare token, for use as RANGECAST_TOKEN=$(rangecast token ...).

Examples:
  rangecast token --jwt-secret-file jwt.secret --publish 'fleet.*' --ttl 30d
  rangecast token --jwt-private-key jwt.key --subscribe fleet.vans --filter "tenant = 'acme'"
  rangecast token --jwt-secret-file jwt.secret --subscribe vans --subscribe visits \\
    --stream-filter "vans=tenant = 'acme'" --stream-filter "visits=event.tenant = 'acme'"
  rangecast token --jwt-secret-file jwt.secret --monitor --subscribe '*'`;

const KEY_FLAGS = ['jwtSecretFile', 'jwtSecret', 'jwtPrivateKey'] as const;

export function tokenCommand(): Command {
  const key = (flags: string, help: string, variable: string): Option =>
    new Option(flags, help).env(variable);
  const command = new Command('token')
    .description('mint a token that grants streams to a client')
    .option('--publish <STREAM>', 'may publish to this stream, or to PREFIX*; may be repeated', collect)
    .option(
      '--subscribe <STREAM>',
      'may subscribe to and query this stream, or PREFIX*; may be repeated',
      collect,
    )
    .option(
      '--filter <FILTER>',
      'sees and writes only events inside this filter; if repeated, inside all',
      collect,
    )
    .option(
      '--stream-filter <STREAM=FILTER>',
      'a further filter for this stream alone, or for PREFIX*; may be repeated',
      collect,
    )
    .option('--monitor', 'may read status, metrics and the mesh on the dashboard')
    .option('--admin', 'may declare a lost broker gone, with rangecast forget')
    .option('--ttl <TIME>', 'how long it lasts, such as 90s, 15m, 12h or 30d', '1h')
    .option('--subject <NAME>', 'who holds it, for your own records')
    .addOption(key('--jwt-secret-file <FILE>', "sign with the brokers' secret", 'RANGECAST_JWT_SECRET_FILE'))
    .addOption(
      key('--jwt-secret <SECRET>', 'the same, but other users can see flags', 'RANGECAST_JWT_SECRET'),
    )
    .addOption(key('--jwt-private-key <FILE>', 'or sign with this PEM key', 'RANGECAST_JWT_PRIVATE_KEY'))
    .addOption(key('--jwt-issuer <ISS>', 'for brokers that ask for this issuer', 'RANGECAST_JWT_ISSUER'))
    .addOption(
      key('--jwt-audience <AUD>', 'for brokers that ask for this audience', 'RANGECAST_JWT_AUDIENCE'),
    )
    .addHelpText('after', EXAMPLES);
  return command.action(async (flags: TokenFlags) => {
    try {
      process.stdout.write(`${await mintToken({ ...claimsOf(flags), ...keyOf(flags, command) })}\n`);
    } catch (error) {
      if (!(error instanceof SettingsError || error instanceof RangecastError)) throw error;
      wrongUsage(command, error.message);
    }
  });
}

function claimsOf(flags: TokenFlags): TokenOptions {
  const { publish, subscribe, filter: filters = [], monitor, admin, subject, ttl } = flags;
  if (!publish && !subscribe && !monitor && !admin) {
    throw new SettingsError(
      'The token would grant nothing. Give --publish, --subscribe, --monitor or --admin.',
    );
  }
  const seconds = parseDuration(ttl, 's') / 1000;
  if (Number.isNaN(seconds)) throw new SettingsError('--ttl must be a time such as 90s, 15m, 12h or 30d.');
  const own = parseStreamFilters(flags.streamFilter ?? [], [...(publish ?? []), ...(subscribe ?? [])]);
  return {
    publish: publish && entriesFor(publish, own, filters),
    subscribe: subscribe && entriesFor(subscribe, own, filters),
    filter: conjunctionOf(filters),
    monitor,
    admin,
    subject,
    issuer: flags.jwtIssuer || undefined,
    audience: flags.jwtAudience || undefined,
    ttl: seconds,
  };
}

/** A flag beats a variable. */
function keyOf(flags: TokenFlags, command: Command): TokenOptions {
  const given = KEY_FLAGS.filter((name) => flags[name]);
  const typed = given.filter((name) => command.getOptionValueSource(name) === 'cli');
  const [chosen, other] = typed.length > 0 ? typed : given;
  if (chosen === undefined || other !== undefined) {
    throw new SettingsError(
      'Give one key to sign with: --jwt-secret-file, --jwt-secret or --jwt-private-key.',
    );
  }
  const value = flags[chosen] ?? '';
  if (chosen === 'jwtSecret') return { secret: value };
  return chosen === 'jwtSecretFile'
    ? { secret: withSettingName('--jwt-secret-file', () => readTextFile(value)) }
    : { privateKey: withSettingName('--jwt-private-key', () => readTextFile(value)) };
}
