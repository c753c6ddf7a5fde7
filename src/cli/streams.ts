import { Command } from 'commander';
import { type ConnectionFlags, reconnectOption, withClient, withConnectionFlags } from './connection.js';
import { printResults } from './output.js';

const EXAMPLES = `
Examples:
  rangecast streams | jq -r .name`;

export function streamsCommand(): Command {
  const command = new Command('streams')
    .description('print the streams that have current values, fences or recent events')
    .addHelpText('after', EXAMPLES);
  withConnectionFlags(command).addOption(reconnectOption('ends'));
  return command.action((flags: ConnectionFlags) =>
    withClient(flags, async (client) => {
      const { streams, partial } = await client.streams();
      await printResults(streams);
      if (partial) throw new Error("the list is partial: some broker's share is missing");
    }),
  );
}
