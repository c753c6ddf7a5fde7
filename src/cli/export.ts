/** `rangecast export`: prints all current values and fences. It fails rather than leave any out. */

import { Command } from 'commander';
import type { Client } from '../client/node.js';
import { type ConnectionFlags, reconnectOption, withClient, withConnectionFlags } from './connection.js';
import { EXPORT_VERSION, type ExportLine } from './export-format.js';
import { plural, ResultWriter, say, withProgress } from './output.js';
import { valuePages } from './value-pages.js';

const EXAMPLES = `
Examples:
  rangecast export > backup.jsonl
  rangecast export vans depots --url ws://old:7400 | rangecast import --url ws://new:7400`;

export function exportCommand(): Command {
  const command = new Command('export')
    .description('print all current values, with their keys and ttl, and all fences')
    .argument('[STREAM...]', 'only these streams')
    .addHelpText('after', EXAMPLES);
  withConnectionFlags(command).addOption(reconnectOption('ends'));
  return command.action(async (chosen: string[], flags: ConnectionFlags) => {
    const tally = { values: 0, fences: 0 };
    const progress = (): string =>
      `exported ${plural(tally.values, 'value')} and ${plural(tally.fences, 'fence')}`;
    const output = new ResultWriter();
    const print = async (client: Client): Promise<void> => {
      for await (const line of linesOf(client, chosen)) {
        if ('value' in line) tally.values++;
        else if ('fence' in line) tally.fences++;
        await output.print(line);
      }
      await output.print({ end: true, ...tally } satisfies ExportLine);
    };
    await withProgress(progress, withClient(flags, print)).finally(() => output.flush());
    say(progress());
  });
}

async function* linesOf(client: Client, chosen: readonly string[]): AsyncGenerator<ExportLine> {
  const listed = await client.streams();
  if (listed.partial) throw new Error("some broker's share of the streams is missing");
  const all = listed.streams.map(({ name }) => name);
  const streams = chosen.length > 0 ? new Set(chosen) : all;
  for (const name of chosen) if (!all.includes(name)) say(`the mesh knows no stream ${JSON.stringify(name)}`);
  if (listed.streams.some(({ values }) => values === undefined))
    say("the token is confined, so the export has only what is inside the token's filter");
  yield { export: EXPORT_VERSION, time: new Date().toISOString() };
  for (const stream of streams)
    for await (const { events, keys, ttls } of valuePages(client, stream))
      for (const [row, value] of events.entries())
        yield { stream, key: keys[row], ttl: ttls[row] ?? undefined, value };
  for (const stream of streams) {
    const { fences, partial } = await client.fences(stream);
    if (partial) throw new Error(`some broker's share of the fences of ${JSON.stringify(stream)} is missing`);
    for (const fence of fences) yield { fence };
  }
}
