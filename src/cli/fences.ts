import { Command } from 'commander';
import { streamArgument } from './arguments.js';
import { type ConnectionFlags, reconnectOption, withClient, withConnectionFlags } from './connection.js';
import { printResults } from './output.js';

const EXAMPLES = `
Examples:
  rangecast fences vans | jq -r .name`;

export function fencesCommand(): Command {
  const command = new Command('fences')
    .description('print the stored fences of a stream')
    .addArgument(streamArgument())
    .addHelpText('after', EXAMPLES);
  withConnectionFlags(command).addOption(reconnectOption('ends'));
  return command.action((stream: string, flags: ConnectionFlags) =>
    withClient(flags, async (client) => {
      const { fences, partial } = await client.fences(stream);
      await printResults(fences);
      if (partial) throw new Error("the list is partial: some broker's share is missing");
    }),
  );
}
