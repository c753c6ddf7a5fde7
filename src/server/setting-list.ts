/** Every setting of `rangecast serve`. Its flag, its variable and its key in a file are one name. */

import { readFileSync } from 'node:fs';
import { resolve } from 'node:path';
import { isFolder } from './journal-address.js';
import { parseDuration, parseSize } from './quantities.js';
import { ALL_LIMITS, ALL_TIMERS, DEFAULT_HOST, DEFAULT_PORT } from './settings.js';
import { SettingsError } from './validation.js';
import { MAX_WORKERS } from './workers/count.js';

/** Turns text into a setting's value. Relative paths start at `directory`. */
type Reader = (text: string, directory: string) => unknown;

export interface Setting {
  /** Without its dashes. */
  flag: string;
  /** What the help calls its value. A switch has none. */
  value?: string;
  help: string;
  /** Its dotted place in the options of `startBroker`. */
  path: string;
  read: Reader;
  /** The flag may be repeated, and the variable takes commas. */
  list?: boolean;
  /** For a table of numbers, their names. */
  names?: string[];
}

const text: Reader = (given) => given;
const path: Reader = (given, directory) => resolve(directory, given);
const journalAddress: Reader = (given, directory) => (isFolder(given) ? path(given, directory) : given);
const number = (given: string): number => (given.trim() === '' ? Number.NaN : Number(given));
const position: Reader = (given) => given.split(',').map(number);

const toggle: Reader = (given) => {
  if (!/^(true|false|1|0)$/i.test(given)) throw new SettingsError('must be true or false.');
  return /^(true|1)$/i.test(given);
};

function quantity(parse: (given: string) => number, example: string): Reader {
  return (given) => {
    const amount = parse(given);
    if (Number.isNaN(amount)) throw new SettingsError(`must be ${example}.`);
    return amount;
  };
}

const size = quantity(parseSize, 'a number, with or without KiB, MiB or GiB');
const duration = (bare: 's' | 'ms'): Reader =>
  quantity((given) => parseDuration(given, bare), 'a time such as 500ms, 30s, 15m, 12h or 7d');

/** Without the line end and byte-order mark that editors add. The name may be a misplaced secret, so it is not repeated. */
export function readTextFile(given: string, directory = '.'): string {
  try {
    return readFileSync(resolve(directory, given), 'utf8').trim();
  } catch (error) {
    const { code } = error as NodeJS.ErrnoException;
    throw new SettingsError(
      `names a file that ${code === 'ENOENT' ? 'does not exist' : `cannot be read (${code})`}.`,
    );
  }
}

function one(usage: string, place: string, read: Reader, help: string, more?: Partial<Setting>): Setting {
  const [flag, value] = usage.split(' ');
  return { flag, value, path: place, read, help, ...more };
}

const list = { list: true };
const namesOf = (table: object): Partial<Setting> => ({ list: true, names: Object.keys(table) });

// biome-ignore format: a table reads best with one row to a line
export const SETTINGS: Setting[] = [
  one('host HOST', 'host', text, `address to listen on (default ${DEFAULT_HOST})`),
  one('port PORT', 'port', number, `port to listen on, 0 for any free one (default ${DEFAULT_PORT})`),
  one('workers N', 'workers', text, `brokers behind the port: up to ${MAX_WORKERS}, or auto for one on each usable CPU (default 1)`),
  one('join URL', 'join', text, 'a broker of the mesh to join; may be repeated', list),
  one('position X,Y', 'position', position, 'longitude and latitude of this site (default: from the id)'),
  one('advertise URL', 'advertise', text, 'where others reach this broker, if not where it listens'),
  one('id ID', 'id', text, 'unique name in the mesh (default: random)'),
  one('zone NAME', 'zone', text, 'the site that this broker runs in, for routing and for copies of values'),
  one('mesh-name NAME', 'meshName', text, 'link only to brokers with this name (default: those with none)'),
  one('insecure', 'insecure', toggle, 'listen beyond loopback without credentials'),
  one('compress', 'compress', toggle, 'use permessage-deflate with clients that offer it, as browsers do'),
  one('jwt-secret-file FILE', 'jwtSecret', readTextFile, 'clients need a token signed with this secret'),
  one('jwt-secret SECRET', 'jwtSecret', text, 'the same, but other users can see flags'),
  one('jwt-public-key FILE', 'jwtPublicKey', readTextFile, 'clients need a token that this PEM key verifies'),
  one('mesh-secret-file FILE', 'meshSecret', readTextFile, 'brokers prove this secret to each other'),
  one('mesh-secret SECRET', 'meshSecret', text, 'the same, but other users can see flags'),
  one('tls-cert FILE', 'tls.cert', readTextFile, 'PEM certificate chain, for clients and links'),
  one('tls-key FILE', 'tls.key', readTextFile, 'its PEM private key'),
  one('tls-ca FILE', 'tls.ca', readTextFile, "PEM authorities that vouch for other brokers (default: the system's)"),
  one('origin ORIGIN', 'origins', text, 'a web origin whose pages may connect, or *; may be repeated', list),
  one('limit NAME=N', 'limits', size, 'such as pendingBytes=16MiB; may be repeated', namesOf(ALL_LIMITS)),
  one('timer NAME=TIME', 'timers', duration('ms'), 'such as replayWindow=5m; may be repeated', namesOf(ALL_TIMERS)),
  one('journal DIR_OR_URL', 'journal.url', journalAddress, 'keep events and values in a folder such as ./data, or in JetStream at nats://HOST:PORT'),
  one('journal-retention TIME', 'journal.retentionMs', duration('s'), 'how long the journal keeps events, such as 12h or 7d'),
  one('journal-max-bytes SIZE', 'journal.maxBytes', size, 'the most that its events may take up, such as 20GiB'),
  one('journal-replicas N', 'journal.replicas', number, 'its copies in a NATS cluster'),
  one('journal-name NAME', 'journal.name', text, 'tells several meshes apart in one folder or NATS account'),
  one('nats-token TOKEN', 'journal.token', text, "the journal's NATS token"),
  one('nats-user USER', 'journal.user', text, 'or its user'),
  one('nats-password PASSWORD', 'journal.password', text, 'and password'),
  one('nats-creds FILE', 'journal.creds', path, 'or its .creds file'),
  one('nats-nkey FILE', 'journal.nkey', path, 'or a file with its nkey seed'),
  one('nats-ca FILE', 'journal.tls.ca', path, 'PEM authorities that vouch for the NATS server'),
  one('nats-cert FILE', 'journal.tls.cert', path, 'PEM client certificate for NATS'),
  one('nats-key FILE', 'journal.tls.key', path, 'its PEM private key'),
  one('nats-tlsfirst', 'journal.tls.first', toggle, "make the TLS handshake before the NATS server's greeting"),
  one('nats-js-domain DOMAIN', 'journal.jsDomain', text, "the journal's JetStream domain, as on a leaf node"),
  one('nats-inbox-prefix PREFIX', 'journal.inboxPrefix', text, 'what the subjects of its replies start with'),
  one('log-level LEVEL', 'logLevel', text, 'debug, info, warn, error or silent (default info)'),
];
