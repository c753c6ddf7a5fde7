/** The flags that say how `rangecast bridge` reaches NATS. Each is also an environment variable. */

import { type Command, Option } from 'commander';
import type { NatsAccess } from '../nats/types.js';

export interface NatsFlags {
  nats: string;
  natsToken?: string;
  natsUser?: string;
  natsPassword?: string;
  natsCreds?: string;
  natsCa?: string;
  natsCert?: string;
  natsKey?: string;
}

const ACCESS_FLAGS: [flag: string, help: string][] = [
  ['nats-token <TOKEN>', 'the token for NATS'],
  ['nats-user <USER>', 'or the user'],
  ['nats-password <PASSWORD>', 'and password'],
  ['nats-creds <FILE>', 'or a .creds file'],
  ['nats-ca <FILE>', 'PEM authorities that vouch for the NATS server'],
  ['nats-cert <FILE>', 'PEM client certificate for NATS'],
  ['nats-key <FILE>', 'its PEM private key'],
];

export function addNatsFlags(command: Command): void {
  const servers = optionFor('nats <URL>', 'the NATS server, or several with commas between');
  command.addOption(servers.makeOptionMandatory());
  for (const [flag, help] of ACCESS_FLAGS) command.addOption(optionFor(flag, help));
}

/** An empty variable counts as not set. */
export function natsAccessFrom(flags: NatsFlags): NatsAccess {
  const tls = { ca: flags.natsCa, cert: flags.natsCert, key: flags.natsKey };
  return {
    token: flags.natsToken || undefined,
    user: flags.natsUser || undefined,
    password: flags.natsPassword || undefined,
    creds: flags.natsCreds || undefined,
    tls: Object.values(tls).some(Boolean) ? tls : undefined,
  };
}

function optionFor(flag: string, help: string): Option {
  const variable = `RANGECAST_${flag.split(' ')[0].toUpperCase().replaceAll('-', '_')}`;
  return new Option(`--${flag}`, help).env(variable);
}
