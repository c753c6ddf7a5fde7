import { Command } from 'commander';
import { streamArgument } from './arguments.js';
import { type ConnectionFlags, reconnectOption, withConnectionFlags } from './connection.js';
import { writeFences } from './fence-writes.js';
import { printResults } from './output.js';

const EXAMPLES = `
Keys that are inside exit, with the reason "filter". Removing a fence that is not there is not an error.

Examples:
  rangecast unfence vans depot-north depot-south`;

export function unfenceCommand(): Command {
  const command = new Command('unfence')
    .description('remove stored fences')
    .addArgument(streamArgument())
    .argument('<NAME...>', 'their names')
    .option('--scope <SCOPE>', 'for fences that a confining token stored: the scope that is listed')
    .addHelpText('after', EXAMPLES);
  withConnectionFlags(command).addOption(reconnectOption('ends'));
  return command.action(
    async (stream: string, names: string[], flags: ConnectionFlags & { scope?: string }) => {
      const fences = names.map((name) => ({ name }));
      await writeFences(flags, 'removed', fences, (client, { name }) =>
        client.unfence(stream, name, { scope: flags.scope }),
      );
      await printResults([{ stream, removed: names.length }]);
    },
  );
}
