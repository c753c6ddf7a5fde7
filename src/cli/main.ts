#!/usr/bin/env node
/** The `rangecast` command: picks a subcommand, and turns its outcome into a message and an exit status. */

import { Command, CommanderError } from 'commander';
import { packageVersion } from '../server/version.js';
import { printable } from './output.js';

const FAILURE = 1;
const WRONG_USAGE = 2;

/** Only the one that runs is loaded, so that a client command does not wait for the broker's code. */
const COMMANDS = new Map<string, () => Promise<Command>>([
  ['serve', async () => (await import('./serve.js')).serveCommand()],
  ['pub', async () => (await import('./pub.js')).pubCommand()],
  ['sub', async () => (await import('./sub.js')).subCommand()],
  ['query', async () => (await import('./query.js')).queryCommand()],
  ['del', async () => (await import('./del.js')).delCommand()],
  ['fence', async () => (await import('./fence.js')).fenceCommand()],
  ['fences', async () => (await import('./fences.js')).fencesCommand()],
  ['unfence', async () => (await import('./unfence.js')).unfenceCommand()],
  ['streams', async () => (await import('./streams.js')).streamsCommand()],
  ['export', async () => (await import('./export.js')).exportCommand()],
  ['import', async () => (await import('./import.js')).importCommand()],
  ['status', async () => (await import('./status.js')).statusCommand()],
  ['forget', async () => (await import('./forget.js')).forgetCommand()],
  ['token', async () => (await import('./token.js')).tokenCommand()],
  ['bridge', async () => (await import('./bridge.js')).bridgeCommand()],
  ['bench', async () => (await import('./bench.js')).benchCommand()],
  ['demo', async () => (await import('./demo.js')).demoCommand()],
]);

const EXAMPLES = `
Examples:
  rangecast demo
  rangecast serve
  rangecast sub quakes 'mag >= 4 and lon between -125 and -114'
  rangecast pub quakes earthquakes.csv

Results go to standard output as JSON lines, and all else to standard error.
The exit status is 0, 1 for a failure, or 2 for wrong usage.`;

async function run(name: string): Promise<void> {
  const program = new Command('rangecast')
    .description('Subscribe to a rectangle of attribute space, and get exactly the events inside it.')
    .version(packageVersion())
    .enablePositionalOptions()
    .addHelpText('after', EXAMPLES)
    .configureOutput({ outputError: () => {} })
    .exitOverride();
  const chosen = COMMANDS.get(name);
  for (const load of chosen ? [chosen] : COMMANDS.values()) {
    program.addCommand((await load()).copyInheritedSettings(program));
  }
  await program.parseAsync();
}

function outcomeOf(error: unknown): { status: number; message?: string } {
  if (error instanceof CommanderError) {
    if (error.exitCode === 0) return { status: 0 };
    // With no command at all, the help has been the message.
    if (error.code === 'commander.help') return { status: WRONG_USAGE };
    return { status: WRONG_USAGE, message: error.message.replace(/^error: /, '') };
  }
  // The reader closed the pipe, as `head` does.
  if ((error as NodeJS.ErrnoException | undefined)?.code === 'EPIPE') return { status: 0 };
  return { status: FAILURE, message: error instanceof Error ? error.message : String(error) };
}

// A failed write is seen by its own callback. With no listener, the event would crash the process.
for (const stream of [process.stdout, process.stderr]) stream.on('error', () => {});

const name = process.argv[2] ?? '';
try {
  await run(name);
} catch (error) {
  const { status, message } = outcomeOf(error);
  const prefix = COMMANDS.has(name) ? `rangecast ${name}` : 'rangecast';
  const line = message === undefined ? '' : `${prefix}: ${printable(message)}\n`;
  // An open pipe on standard input would keep the process alive.
  process.stdout.write('', () => process.stderr.write(line, () => process.exit(status)));
}
