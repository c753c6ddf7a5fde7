import { Command } from 'commander';
import { checkConditions, collect, streamArgument, wrongUsage } from './arguments.js';
import { type ConnectionFlags, reconnectOption, withClient, withConnectionFlags } from './connection.js';
import { printResults } from './output.js';

const EXAMPLES = `
Those who track a deleted key get "exit". Deleting a key that has no value is not an error.

Examples:
  rangecast del fleet van-7 van-12
  rangecast del fleet --filter "depot = 'north'"`;

export function delCommand(): Command {
  const command = new Command('del')
    .description('delete current values')
    .addArgument(streamArgument())
    .argument('[KEY...]', 'their keys')
    .option(
      '--filter <FILTER>',
      'in place of keys: all values inside this filter; if repeated, inside all',
      collect,
    )
    .addHelpText('after', EXAMPLES);
  withConnectionFlags(command).addOption(reconnectOption('ends'));
  return command.action(
    async (stream: string, keys: string[], flags: ConnectionFlags & { filter?: string[] }) => {
      const { filter } = flags;
      if (keys.length > 0 === (filter !== undefined)) wrongUsage(command, 'give either keys or --filter');
      for (const text of filter ?? []) checkConditions(command, text);
      let deleted = keys.length;
      await withClient(flags, async (client) => {
        if (filter === undefined) await client.delete(stream, keys);
        else deleted = await client.deleteWhere(stream, { $and: filter });
      });
      await printResults([{ stream, deleted }]);
    },
  );
}
