/** `rangecast pub`: publishes a file or a pipe. It succeeds only once every event sent is acknowledged. */

import { Command, Option } from 'commander';
import { checkEvent } from '../client/arguments.js';
import type { Client } from '../client/node.js';
import { readAttribute } from '../filter/attribute.js';
import { type InputFile, openInput, readEvents } from '../input/read-events.js';
import { InputError, type InputEvent, type ReadOptions } from '../input/reading.js';
import { isRecord } from '../protocol/values.js';
import { duration, notNegative, positive, streamArgument, wrongUsage } from './arguments.js';
import {
  type ConnectionFlags,
  codeOf,
  reconnectOption,
  withClient,
  withConnectionFlags,
} from './connection.js';
import { withInputFlags } from './input-flags.js';
import { plural, printResults, ResultWriter, say, withProgress } from './output.js';
import { rateLimiter } from './rate-limiter.js';
import { Replacement } from './replacement.js';
import { Upload } from './upload.js';

interface PubFlags extends ConnectionFlags, ReadOptions {
  /** In milliseconds. */
  ttl?: number;
  order?: string;
  merge?: boolean;
  replace?: boolean;
  radius?: number;
  rate?: number;
  dryRun?: boolean;
}

/** Takes one event. A promise asks the reader to wait. */
type EventConsumer = (entry: InputEvent) => Promise<void> | undefined;

/** The refusals that are one event's fault. */
const BAD_ROW = new Set(['bad_event', 'bad_key', 'too_large', 'too_deep']);

const LISTED_ATTRIBUTES = 12;

const EXAMPLES = `
It reads JSON lines, JSON arrays, GeoJSON, CSV, TSV and GPX, also in gzip, and exits once every event is acknowledged.

Examples:
  echo '{"mag": 4.5, "net": "ci"}' | rangecast pub quakes
  rangecast pub quakes all_week.geojson --rate 100
  rangecast pub fleet vans.csv --key id --ttl 10m
  rangecast pub depots depots.csv --key id --replace
  rangecast pub fleet batteries.jsonl --key id --order t --merge
  rangecast pub fleet export.csv --encoding windows-1250 --decimal comma --dry-run`;

export function pubCommand(): Command {
  const command = new Command('pub')
    .description('publish the events in a file, or on standard input')
    .addArgument(streamArgument())
    .argument('[FILE]', 'standard input when absent or "-"')
    .option('--key <ATTR>', 'keep each event as the current value of the key in this attribute')
    .option('--ttl <TIME>', 'with --key: let values expire, after seconds or such as 15m', duration)
    .option('--order <ATTR>', 'with --key: an event with an older time in this attribute replaces no value')
    .option('--merge', 'with --key: each event is a JSON merge patch on the current value')
    .addOption(
      new Option('--replace', 'with --key: then delete the values whose keys are not in the input').conflicts(
        ['order', 'merge'],
      ),
    )
    .option('--radius <R>', 'reach only brokers within R of the one at --url', notNegative)
    .option('--rate <N>', 'at most N events a second', positive)
    .option('--dry-run', 'print the events instead of publishing them')
    .addHelpText('after', EXAMPLES);
  withConnectionFlags(withInputFlags(command)).addOption(reconnectOption('ends'));
  return command.action(async (stream: string, path: string | undefined, flags: PubFlags) => {
    for (const flag of ['ttl', 'order', 'merge', 'replace'] as const)
      if (flags[flag] !== undefined && flags.key === undefined) wrongUsage(command, `--${flag} needs --key`);
    const both = flags.text?.find((name) => flags.number?.includes(name));
    if (both !== undefined) wrongUsage(command, `the column "${both}" cannot be both --text and --number`);
    const input = await openInput(path);
    if (input.bytes === process.stdin && process.stdin.isTTY) say('type one JSON event a line; Ctrl-D ends');
    await (flags.dryRun ? dryRun(input, flags) : publish(stream, input, flags));
  });
}

async function dryRun(input: InputFile, flags: PubFlags): Promise<void> {
  const results = new ResultWriter();
  try {
    await feed(input, flags, ({ event }) => {
      checkEvent(event, flags);
      return results.print(event);
    });
  } finally {
    await results.flush();
  }
}

async function publish(stream: string, input: InputFile, flags: PubFlags): Promise<void> {
  const { key, radius, ttl, order, merge } = flags;
  const upload = new Upload(stream, {
    key,
    radius,
    order,
    merge,
    ttl: ttl === undefined ? undefined : ttl / 1000,
  });
  const progress = watchProgress(input, upload);
  const replacement = flags.replace ? new Replacement(stream, key as string) : undefined;
  let skipped = 0;
  const send = async (client: Client, fail: (error: Error) => void): Promise<void> => {
    try {
      skipped = await feed(progress.input, flags, (entry) => {
        upload.send(client, entry, fail);
        replacement?.keep(entry.event);
        return client.ready();
      });
    } finally {
      await upload.settled;
    }
    // A publish that was refused has failed the job, which must then delete nothing.
    if (upload.acknowledged === upload.sent)
      await replacement?.deleteOthers(client, { skipped, empty: progress.read() === 0 });
  };
  try {
    await withProgress(progress.line, withClient(flags, send, upload.onError));
  } catch (error) {
    if (upload.sent === 0) throw error;
    const tally = `acknowledged: ${upload.acknowledged} of ${plural(upload.sent, 'event')} sent`;
    throw new Error(`${(error as Error).message} (${tally})`, { cause: error });
  }
  await printResults([{ stream, published: upload.acknowledged, skipped, deleted: replacement?.deleted }]);
}

/** Passes each event to `consume` at the chosen rate. Returns how many bad rows were skipped. */
async function feed(input: InputFile, flags: PubFlags, consume: EventConsumer): Promise<number> {
  const throttle = flags.rate === undefined ? undefined : rateLimiter(flags.rate);
  const note = (message: string): void => say(`${input.name}: ${message}`);
  let taken = 0;
  let skipped = 0;
  const take = async (entry: InputEvent | InputError): Promise<void> => {
    try {
      if (entry instanceof InputError) throw entry;
      if (flags.key !== undefined) requireKey(entry, flags.key);
      if (throttle) await throttle();
      await consume(entry);
      taken++;
    } catch (error) {
      const fault = BAD_ROW.has(codeOf(error) ?? '')
        ? new InputError(entry.line, (error as Error).message)
        : error;
      if (!(fault instanceof InputError && flags.skipBadRows)) throw fault;
      note(`skipped ${fault.message}`);
      skipped++;
    }
  };
  try {
    for await (const entries of readEvents(input, flags, note))
      for (const entry of entries) await take(entry);
  } catch (error) {
    throw error instanceof InputError ? new Error(`${input.name}: ${error.message}`) : error;
  }
  if (taken === 0 && skipped > 0) throw new Error(`${input.name}: every row is bad`);
  if (taken === 0) note('there are no events in it');
  return skipped;
}

/** The likely cause is a column of another name, so this lists the names that there are. */
function requireKey({ event, line }: InputEvent, key: string): void {
  if (!isRecord(event) || readAttribute(event, key) !== undefined) return;
  const names = Object.keys(event);
  const listed = names.slice(0, LISTED_ATTRIBUTES).map((name) => JSON.stringify(name));
  if (names.length > listed.length) listed.push('…');
  const others = names.length > 0 ? `. Its attributes are: ${listed.join(', ')}` : '';
  throw new InputError(line, `the event has no ${JSON.stringify(key)} for --key${others}`);
}

/** The line of progress. Read from the returned input, so that it can show the fraction read too. */
function watchProgress(
  input: InputFile,
  upload: Upload,
): { input: InputFile; line: () => string; read: () => number } {
  let read = 0;
  async function* counted(): AsyncGenerator<Buffer> {
    for await (const chunk of input.bytes) {
      read += chunk.length;
      yield chunk;
    }
  }
  const line = (): string => {
    // It would overwrite what the user is typing.
    if (input.bytes === process.stdin && process.stdin.isTTY) return '';
    const percent = input.size ? `, ${Math.floor((100 * read) / input.size)}% read` : '';
    return `${plural(upload.acknowledged, 'event')} acknowledged${percent}`;
  };
  return { input: { ...input, bytes: counted() }, line, read: () => read };
}
