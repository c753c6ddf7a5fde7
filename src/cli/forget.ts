/** `rangecast forget`: declares lost brokers gone for good. */

import { Command } from 'commander';
import { type ConnectionFlags, withAdvice, withConnectionFlags } from './connection.js';
import { callBroker } from './http.js';
import { printResults } from './output.js';

const EXAMPLES = `
A broker that falls silent may only be cut off, so answers stay partial until it is back. Use this once you
know that it will not be. Every subscription then gets a gap. "rangecast status" lists the ids under "lost".
It asks the first broker in --url. Where brokers check tokens, it needs one with --admin.

Examples:
  rangecast forget eu-2`;

export function forgetCommand(): Command {
  const command = new Command('forget')
    .description('declare lost brokers gone for good')
    .argument('<ID...>', 'their ids')
    .addHelpText('after', EXAMPLES);
  return withConnectionFlags(command).action(async (ids: string[], flags: ConnectionFlags) => {
    for (const id of ids) {
      const route = `forget?broker=${encodeURIComponent(id)}`;
      const answer = await callBroker(flags.url[0], 'POST', route, 'forgotten', flags).catch((error) => {
        throw withAdvice(error, flags);
      });
      await printResults([answer]);
    }
  });
}
