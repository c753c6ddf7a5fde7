/** The flags that say how `rangecast bridge` reaches NATS. Each is also an environment variable. */

import { type Command, Option } from 'commander';
import type { NatsAccess } from '../nats/types.js';
import { wrongUsage } from './arguments.js';

export interface NatsFlags {
  nats: string;
  natsToken?: string;
  natsUser?: string;
  natsPassword?: string;
  natsCreds?: string;
  natsNkey?: string;
  natsCa?: string;
  natsCert?: string;
  natsKey?: string;
  natsTlsfirst?: boolean;
  natsJsDomain?: string;
  natsInboxPrefix?: string;
}

const ACCESS_FLAGS: [flag: string, help: string][] = [
  ['nats-token <TOKEN>', 'the token for NATS'],
  ['nats-user <USER>', 'or the user'],
  ['nats-password <PASSWORD>', 'and password'],
  ['nats-creds <FILE>', 'or a .creds file'],
  ['nats-nkey <FILE>', 'or a file with an nkey seed'],
  ['nats-ca <FILE>', 'PEM authorities that vouch for the NATS server'],
  ['nats-cert <FILE>', 'PEM client certificate for NATS'],
  ['nats-key <FILE>', 'its PEM private key'],
  ['nats-tlsfirst', "make the TLS handshake before the server's greeting"],
  ['nats-js-domain <DOMAIN>', 'the JetStream domain, as on a leaf node'],
  ['nats-inbox-prefix <PREFIX>', 'what the subjects of replies start with (default: _INBOX)'],
];

export function addNatsFlags(command: Command): void {
  const servers = optionFor('nats <URL>', 'the NATS server, or several with commas between');
  command.addOption(servers.makeOptionMandatory());
  for (const [flag, help] of ACCESS_FLAGS) command.addOption(optionFor(flag, help));
  // The library turns a switch on whatever its variable holds.
  command.on('optionEnv:nats-tlsfirst', () => {
    const given = process.env.RANGECAST_NATS_TLSFIRST ?? '';
    if (!/^(true|false|1|0|)$/i.test(given))
      wrongUsage(command, 'RANGECAST_NATS_TLSFIRST must be true or false');
    command.setOptionValueWithSource('natsTlsfirst', /^(true|1)$/i.test(given), 'env');
  });
}

/** An empty variable counts as not set. */
export function natsAccessFrom(flags: NatsFlags): NatsAccess {
  const tls = { ca: flags.natsCa, cert: flags.natsCert, key: flags.natsKey, first: flags.natsTlsfirst };
  return {
    token: flags.natsToken || undefined,
    user: flags.natsUser || undefined,
    password: flags.natsPassword || undefined,
    creds: flags.natsCreds || undefined,
    nkey: flags.natsNkey || undefined,
    jsDomain: flags.natsJsDomain || undefined,
    inboxPrefix: flags.natsInboxPrefix || undefined,
    tls: Object.values(tls).some(Boolean) ? tls : undefined,
  };
}

function optionFor(flag: string, help: string): Option {
  const variable = `RANGECAST_${flag.split(' ')[0].toUpperCase().replaceAll('-', '_')}`;
  return new Option(`--${flag}`, help).env(variable);
}
