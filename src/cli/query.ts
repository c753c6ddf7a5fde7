/** `rangecast query`: prints current values, page by page. A partial answer is a failure. */

import { Command, InvalidArgumentError, Option } from 'commander';
import type { Aggregate, Client, QueryOptions } from '../client/node.js';
import type { Filter } from '../filter/box.js';
import { diagnose } from '../filter/diagnose.js';
import {
  anyNumber,
  checkFilter,
  filterArgument,
  pairs,
  streamArgument,
  wholeNumber,
  wrongUsage,
} from './arguments.js';
import { type ConnectionFlags, reconnectOption, withClient, withConnectionFlags } from './connection.js';
import { printResults, say } from './output.js';
import { aggregateOf, type ResultFlags, withResultFlags } from './result-flags.js';

interface QueryFlags extends ConnectionFlags, ResultFlags {
  limit?: number;
  after?: string;
  get?: string;
  count?: boolean;
  nearest?: Record<string, number>;
  sphere?: boolean;
  distances?: boolean;
  skyline?: Record<string, 'min' | 'max'>;
}

const DEFAULT_NEAREST = 10;
const PAGE_EVENTS = 10_000;

const EXAMPLES = `
Current values are the events published with --key. If a broker's share is missing, it prints what
it has, says "partial" and exits with status 1.

Examples:
  rangecast query fleet 'speed > 80' --limit 100
  rangecast query fleet 'speed > 80' --count
  rangecast query fleet --nearest lon=13.4,lat=52.5 --sphere --limit 5 --distances
  rangecast query hotels --skyline price=min,rating=max
  rangecast query fleet --aggregate lon=2,lat=2 --mean speed --top 10`;

export function queryCommand(): Command {
  const command = new Command('query')
    .description('print the current values that match a filter')
    .addArgument(streamArgument())
    .addArgument(filterArgument())
    .option(
      '--limit <N>',
      `at most N values (default: all, or ${DEFAULT_NEAREST} with --nearest)`,
      wholeNumber,
    )
    .addOption(
      new Option('--after <PAGE>', 'go on from where a query with --limit stopped').conflicts([
        'nearest',
        'skyline',
      ]),
    )
    .addOption(
      new Option('--count', 'only how many there are').conflicts(['limit', 'after', 'nearest', 'skyline']),
    )
    .addOption(
      new Option('--get <KEY>', 'only the value of this key').conflicts([
        'count',
        'nearest',
        'skyline',
        'aggregate',
      ]),
    )
    .option('--nearest <ATTR=X,…>', 'those nearest to a point, nearest first', pairs(anyNumber))
    .option('--sphere', 'with --nearest: the point is longitude then latitude, and distances are metres')
    .option('--distances', 'with --nearest: print {"distance": …, "event": …}')
    .addOption(
      new Option('--skyline <ATTR=min|max,…>', 'those that no other beats on all these attributes')
        .argParser(pairs(direction))
        .conflicts(['nearest', 'limit']),
    )
    .addHelpText('after', EXAMPLES);
  withConnectionFlags(withResultFlags(command, ['limit', 'after', 'count', 'nearest', 'skyline'])).addOption(
    reconnectOption('ends'),
  );
  return command.action(async (stream: string, text: string | undefined, flags: QueryFlags) => {
    const filter = checkFilter(command, text);
    if (!flags.nearest && (flags.sphere || flags.distances))
      wrongUsage(command, '--sphere and --distances need --nearest');
    if (flags.sphere && Object.keys(flags.nearest ?? {}).length !== 2) {
      wrongUsage(command, '--sphere needs two attributes in --nearest: longitude, then latitude');
    }
    const aggregate = aggregateOf(command, flags);
    await withClient(flags, async (client) => {
      const { found, partial } = await printAnswer(client, stream, text, flags, aggregate);
      if (partial) throw new Error("the answer is partial: some broker's share is missing");
      if (found === 0 && (flags.after ?? flags.get) === undefined) await explainEmpty(client, stream, filter);
    });
  });
}

async function printAnswer(
  client: Client,
  stream: string,
  text: string | undefined,
  flags: QueryFlags,
  aggregate: Aggregate | undefined,
): Promise<{ found: number; partial: boolean }> {
  const { fields } = flags;
  const whole = aggregate ? { aggregate } : wholeAnswer(flags);
  if (whole) {
    const { events, partial, count, distances } = await client.query(stream, text, { ...whole, fields });
    if (flags.count) await printResults([{ count, partial }]);
    else
      await printResults(
        flags.distances ? events.map((event, i) => ({ distance: distances?.[i], event })) : events,
      );
    return { found: count ?? events.length, partial };
  }
  const { limit = Infinity } = flags;
  let { after } = flags;
  let found = 0;
  let partial = false;
  do {
    const page = await client.query(stream, text, {
      after,
      fields,
      get: flags.get,
      limit: Math.min(limit - found, PAGE_EVENTS),
    });
    await printResults(page.events);
    found += page.events.length;
    partial ||= page.partial;
    after = page.next;
  } while (after !== undefined && found < limit);
  if (after !== undefined) say(`more values match; for the next page, add --after=${shellWord(after)}`);
  return { found, partial };
}

/** The options of a query that does not come in pages. */
function wholeAnswer({
  count,
  skyline,
  nearest,
  sphere,
  limit = DEFAULT_NEAREST,
}: QueryFlags): QueryOptions | undefined {
  if (nearest) return { nearest: { to: nearest, k: limit, metric: sphere ? 'sphere' : 'euclidean' } };
  return count || skyline ? { count, skyline } : undefined;
}

async function explainEmpty(client: Client, stream: string, filter: Filter): Promise<void> {
  const { events } = await client.query(stream, {}, { limit: 100 });
  if (events.length === 0) say(`${JSON.stringify(stream)} has no current values; they come from pub --key`);
  for (const hint of diagnose(filter, events)) say(hint);
}

function direction(text: string): 'min' | 'max' {
  if (text === 'min' || text === 'max') return text;
  throw new InvalidArgumentError('Each attribute takes min or max.');
}

function shellWord(text: string): string {
  return /^[\w.:-]+$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`;
}
