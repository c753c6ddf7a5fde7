/** `rangecast sub`: prints or posts matching events, or prints the changes of a live view. */

import { Command, InvalidArgumentError, Option } from 'commander';
import type { Aggregate, Client, Entry, Gap, Share } from '../client/node.js';
import type { Filter } from '../filter/box.js';
import { parseInstant } from '../filter/time.js';
import {
  checkFilter,
  duration,
  filterArgument,
  margin,
  notNegative,
  streamArgument,
  wholeNumber,
  wrongUsage,
} from './arguments.js';
import { type ConnectionFlags, reconnectOption, withClient, withConnectionFlags } from './connection.js';
import { loadCursor, saveCursor } from './cursor-file.js';
import { interrupted } from './interrupt.js';
import { explainNoMatches } from './no-matches.js';
import { plural, ResultWriter, say } from './output.js';
import { aggregateOf, type ResultFlags, withResultFlags } from './result-flags.js';
import { Webhook } from './webhook.js';
import { type WebhookFlags, type WebhookTarget, webhookOf, withWebhookFlags } from './webhook-flags.js';

interface SubFlags extends ConnectionFlags, ResultFlags, WebhookFlags {
  conflate?: number;
  count?: number;
  track?: boolean;
  margin?: number | Record<string, number>;
  since?: number;
  until?: number;
  share?: Share;
  cursorFile?: string;
}

interface SubRequest {
  stream: string;
  /** As typed, for the broker, and compiled, for advice. */
  text: string | undefined;
  filter: Filter;
  flags: SubFlags;
  aggregate: Aggregate | undefined;
  webhook: WebhookTarget | undefined;
}

/** Where the events go: standard output, or a webhook. */
interface EventOutput {
  /** A promise asks the caller to wait. */
  write(entry: Entry): Promise<void> | undefined;
  gap?(gap: Gap): void;
  /** Resolves when all that was written is out. */
  flush(): Promise<void>;
}

const SAVE_MS = 1000;

const EXAMPLES = `
Once it says "subscribed", every matching event published on any broker will be printed.
With --track it prints {"change": "enter" | "move" | "exit", "key": …, "event": …}, and an exit's "reason".

Examples:
  rangecast sub quakes 'mag >= 4 and lon between -125 and -114'
  rangecast sub quakes '{"properties.mag": [4, null]}' --count 10
  rangecast sub quakes --since 30s --cursor-file quakes.cursor
  rangecast sub quakes --since 50s --until 10s --share 0/4
  rangecast sub visits --webhook https://example.com/alerts --webhook-secret-file hook.secret --cursor-file hook.cursor
  rangecast sub fleet 'lon between 13.3 and 13.5 and lat between 52.4 and 52.6' --track --margin 0.001
  rangecast sub fleet --track --conflate 1000 --fields lon,lat
  rangecast sub fleet --track --aggregate lon=2,lat=2 --mean speed`;

export function subCommand(): Command {
  const command = new Command('sub')
    .description('print the events that match a filter')
    .addArgument(streamArgument())
    .addArgument(filterArgument())
    .option('--count <N>', 'exit after N events or changes', wholeNumber)
    .addOption(
      new Option('--track', 'print the current values inside the filter, then their changes').conflicts([
        'since',
        'until',
        'share',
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
    .option('--since <TIME>', 'start in the past: so long ago, such as 30s, or at an ISO 8601 time', instant)
    .option(
      '--until <TIME>',
      'with --since or --cursor-file: exit after all up to this time, given likewise',
      instant,
    )
    .option('--share <I/N>', 'only the I-th of N disjoint shares, from 0; a key stays in one', share)
    .option('--cursor-file <FILE>', 'go on from the cursor in this file, and keep it up to date')
    .addHelpText('after', EXAMPLES);
  withConnectionFlags(withResultFlags(withWebhookFlags(command), ['margin'])).addOption(
    reconnectOption('runs on'),
  );
  return command.action(async (stream: string, text: string | undefined, flags: SubFlags) => {
    for (const flag of ['margin', 'conflate', 'aggregate'] as const)
      if (flags[flag] !== undefined && !flags.track) wrongUsage(command, `--${flag} needs --track`);
    if (flags.until !== undefined && (flags.since ?? flags.cursorFile) === undefined)
      wrongUsage(command, '--until needs --since or --cursor-file');
    if ((flags.until ?? Infinity) < (flags.since ?? 0)) wrongUsage(command, '--until is before --since');
    const request = {
      stream,
      text,
      filter: checkFilter(command, text),
      flags,
      aggregate: aggregateOf(command, flags),
      webhook: webhookOf(command, flags),
    };
    await withClient(flags, (client, fail) => (flags.track ? track : follow)(client, request, fail));
  });
}

async function follow(client: Client, request: SubRequest, fail: (error: Error) => void): Promise<void> {
  const { stream, text, flags } = request;
  const { cursorFile, since, until, share, fields } = flags;
  const cursor = cursorFile === undefined ? undefined : loadCursor(cursorFile);
  if (until !== undefined && (cursor ?? since) === undefined)
    throw new Error(`--until needs --since, since ${cursorFile} holds no cursor yet`);
  const stop = new AbortController();
  const output = outputFor(request, stop.signal, fail);
  const subscription = await client.subscribe(stream, text, {
    ...(cursor === undefined ? { since } : { cursor }),
    until,
    share,
    fields,
    onGap(gap) {
      onGap(gap);
      output.gap?.(gap);
    },
  });
  let written = 0;

  // The cursor is saved only after the events before it are out, so a crash repeats and never skips.
  const checkpoint = async (): Promise<void> => {
    const reached = subscription.cursor;
    await output.flush();
    if (cursorFile !== undefined) saveCursor(cursorFile, reached);
  };
  interrupted()
    .then(() => {
      stop.abort();
      return subscription.close();
    })
    .catch(fail);
  await checkpoint();
  // One at a time, since a webhook may be down for hours.
  const timer = setTimeout(() => checkpoint().then(() => timer.refresh(), fail), SAVE_MS).unref();
  announce(client, request, () => written);
  try {
    for await (const entry of subscription.entries()) {
      await output.write(entry);
      if (++written === flags.count) break;
    }
  } finally {
    clearTimeout(timer);
    await checkpoint();
  }
  if (until !== undefined && !stop.signal.aborted && written !== flags.count)
    say(`ended at ${new Date(until).toISOString()}, after ${plural(written, 'event')}`);
}

function outputFor(
  { stream, webhook }: SubRequest,
  stop: AbortSignal,
  fail: (error: Error) => void,
): EventOutput {
  if (webhook !== undefined) return new Webhook({ ...webhook, stream, stop, note: say }, fail);
  const results = new ResultWriter(fail);
  return { write: ({ event }) => results.print(event), flush: () => results.flush() };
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

function share(text: string): Share {
  const [, i, n] = (/^(\d+)\/(\d+)$/.exec(text) ?? []).map(Number);
  if (i < n) return [i, n];
  throw new InvalidArgumentError('Expected I/N with I from 0 to N - 1, such as 0/4.');
}

/** In milliseconds since 1970. */
function instant(text: string): number {
  if (text === 'now') return Date.now();
  const time = parseInstant(text);
  if (!Number.isNaN(time)) return time;
  // A bare number could be an age or a timestamp.
  if (/^[\d.]+ ?[a-z]+$/.test(text)) return Date.now() - duration(text);
  throw new InvalidArgumentError('Expected an age such as 30s, a time such as 2026-01-31T12:00:00Z, or now.');
}
