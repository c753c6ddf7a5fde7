/** `rangecast sub`: prints matching events, or the changes of a live view. */

import { readFileSync, renameSync, writeFileSync } from 'node:fs';
import { Command, InvalidArgumentError, Option } from 'commander';
import type { Aggregate, Client, Gap } from '../client/node.js';
import type { Filter } from '../filter/box.js';
import { parseInstant } from '../filter/time.js';
import {
  checkFilter,
  duration,
  filterArgument,
  notNegative,
  pairs,
  streamArgument,
  wholeNumber,
  wrongUsage,
} from './arguments.js';
import { type ConnectionFlags, reconnectOption, withClient, withConnectionFlags } from './connection.js';
import { interrupted } from './interrupt.js';
import { explainNoMatches } from './no-matches.js';
import { plural, ResultWriter, say } from './output.js';
import { aggregateOf, type ResultFlags, withResultFlags } from './result-flags.js';

interface SubFlags extends ConnectionFlags, ResultFlags {
  conflate?: number;
  count?: number;
  track?: boolean;
  margin?: number | Record<string, number>;
  since?: number;
  cursorFile?: string;
}

interface SubRequest {
  stream: string;
  /** As typed, for the broker, and compiled, for advice. */
  text: string | undefined;
  filter: Filter;
  flags: SubFlags;
  aggregate: Aggregate | undefined;
}

const SAVE_MS = 1000;

const EXAMPLES = `
Once it says "subscribed", every matching event published on any broker will be printed.
With --track it prints {"change": "enter" | "move" | "exit", "key": …, "event": …}, and an exit's "reason".

Examples:
  rangecast sub quakes 'mag >= 4 and lon between -125 and -114'
  rangecast sub quakes '{"properties.mag": [4, null]}' --count 10
  rangecast sub quakes --since 30s --cursor-file quakes.cursor
  rangecast sub fleet 'lon between 13.3 and 13.5 and lat between 52.4 and 52.6' --track --margin 0.001
  rangecast sub fleet --track --conflate 1000 --fields lon,lat
  rangecast sub fleet --track --aggregate lon=2,lat=2 --mean speed`;

export function subCommand(): Command {
  const command = new Command('sub')
    .description('print the events that match a filter')
    .addArgument(streamArgument())
    .addArgument(filterArgument())
    .option('--count <N>', 'exit after N lines', wholeNumber)
    .addOption(
      new Option('--track', 'print the current values inside the filter, then their changes').conflicts([
        'since',
        'cursorFile',
      ]),
    )
    .option(
      '--margin <M>',
      'with --track: how far outside a key must go to exit; a number, or ATTR=M,…',
      margin,
    )
    .option(
      '--conflate <MS>',
      'with --track: at most one change for each key in so many milliseconds',
      notNegative,
    )
    .option('--since <TIME>', 'start in the past: so long ago, such as 30s, or at an ISO 8601 time', since)
    .option('--cursor-file <FILE>', 'go on from the cursor in this file, and keep it up to date')
    .addHelpText('after', EXAMPLES);
  withConnectionFlags(withResultFlags(command, ['margin'])).addOption(reconnectOption('runs on'));
  return command.action(async (stream: string, text: string | undefined, flags: SubFlags) => {
    for (const flag of ['margin', 'conflate', 'aggregate'] as const)
      if (flags[flag] !== undefined && !flags.track) wrongUsage(command, `--${flag} needs --track`);
    const request = {
      stream,
      text,
      filter: checkFilter(command, text),
      flags,
      aggregate: aggregateOf(command, flags),
    };
    await withClient(flags, (client, fail) => (flags.track ? track : follow)(client, request, fail));
  });
}

async function follow(client: Client, request: SubRequest, fail: (error: Error) => void): Promise<void> {
  const { stream, text, flags } = request;
  const { cursorFile } = flags;
  const cursor = cursorFile === undefined ? undefined : loadCursor(cursorFile);
  const start = cursor === undefined ? { since: flags.since } : { cursor };
  const subscription = await client.subscribe(stream, text, { ...start, fields: flags.fields, onGap });
  const results = new ResultWriter(fail);
  let printed = 0;

  // The cursor is saved only after the events before it are out, so a crash repeats and never skips.
  const checkpoint = async (): Promise<void> => {
    const reached = subscription.cursor;
    await results.flush();
    if (cursorFile !== undefined) saveCursor(cursorFile, reached);
  };
  await checkpoint();
  const timer = setInterval(() => checkpoint().catch(fail), SAVE_MS).unref();
  interrupted()
    .then(() => subscription.close())
    .catch(fail);
  announce(client, request, () => printed);
  try {
    for await (const event of subscription) {
      await results.print(event);
      if (++printed === flags.count) break;
    }
  } finally {
    clearInterval(timer);
    await checkpoint();
  }
}

async function track(client: Client, request: SubRequest, fail: (error: Error) => void): Promise<void> {
  const { stream, text, flags, aggregate } = request;
  const { margin, conflate, fields } = flags;
  const results = new ResultWriter(fail);
  let printed = 0;
  await new Promise<void>((resolve, reject) => {
    const onChange = (change: string, event: object, key: string, reason?: string): void => {
      if (printed === flags.count) return;
      results.print({ change, key, event, reason });
      if (++printed === flags.count) resolve();
    };
    client.track(stream, text, { margin, conflate, fields, aggregate, onChange, onGap }).then((view) => {
      interrupted().then(resolve);
      announce(client, request, () => printed, `, with ${plural(view.size, 'key')} in view`);
    }, reject);
  });
  await results.flush();
}

function announce(client: Client, { stream, filter }: SubRequest, matched: () => number, detail = ''): void {
  say(`subscribed to ${JSON.stringify(stream)} at ${client.url}: active on every broker${detail}`);
  void explainNoMatches(client, stream, filter, matched);
}

function onGap({ stream, reason }: Gap): void {
  say(`gap: events on ${JSON.stringify(stream)} may have been missed (${reason})`);
}

function margin(text: string): number | Record<string, number> {
  return text.includes('=') ? pairs(notNegative)(text) : notNegative(text);
}

/** In milliseconds since 1970. */
function since(text: string): number {
  const instant = parseInstant(text);
  if (!Number.isNaN(instant)) return instant;
  // A bare number could be an age or a timestamp.
  if (/^[\d.]+ ?[a-z]+$/.test(text)) return Date.now() - duration(text);
  throw new InvalidArgumentError('Expected an age such as 30s, or a time such as 2026-01-31T12:00:00Z.');
}

/** The cursor that the last run saved, or undefined on the first run. */
function loadCursor(path: string): string | undefined {
  try {
    return readFileSync(path, 'utf8').trim() || undefined;
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === 'ENOENT') return undefined;
    throw new Error(`cannot read the cursor from ${path}: ${(error as Error).message}`);
  }
}

/** By renaming, so that a crash leaves the old cursor or the new one and never half of either. */
function saveCursor(path: string, cursor: string): void {
  const draft = `${path}.${process.pid}.tmp`;
  try {
    writeFileSync(draft, `${cursor}\n`);
    renameSync(draft, path);
  } catch (error) {
    throw new Error(`cannot save the cursor to ${path}: ${(error as Error).message}`);
  }
}
