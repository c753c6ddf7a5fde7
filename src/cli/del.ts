import { Command } from 'commander';
import { streamArgument } from './arguments.js';
import { type ConnectionFlags, reconnectOption, withClient, withConnectionFlags } from './connection.js';
import { printResults } from './output.js';

const EXAMPLES = `
Those who track a deleted key get "exit". Deleting a key that has no value is not an error.

Examples:
  rangecast del fleet van-7 van-12`;

export function delCommand(): Command {
  const command = new Command('del')
    .description('delete current values')
    .addArgument(streamArgument())
    .argument('<KEY...>', 'their keys')
    .addHelpText('after', EXAMPLES);
  withConnectionFlags(command).addOption(reconnectOption('ends'));
  return command.action(async (stream: string, keys: string[], flags: ConnectionFlags) => {
    await withClient(flags, (client) => client.delete(stream, keys));
    await printResults([{ stream, deleted: keys.length }]);
  });
}
