/** `rangecast bridge`: turns flags into bridge options, and runs the bridge until it is interrupted. */

import { Command, Option } from 'commander';
import { type Bridge, type BridgeOptions, startBridge } from '../nats/bridge/bridge.js';
import { checkBridgeOptions } from '../nats/bridge/options.js';
import type { Format } from '../protocol/messages.js';
import { parseSize } from '../server/quantities.js';
import { collect, wrongUsage } from './arguments.js';
import { type ConnectionFlags, withAdvice, withConnectionFlags } from './connection.js';
import { interrupted } from './interrupt.js';
import { addNatsFlags, type NatsFlags, natsAccessFrom } from './nats-flags.js';
import { LOG_LEVELS, openLog } from './output.js';

interface BridgeFlags extends ConnectionFlags, NatsFlags {
  in?: string[];
  out?: string[];
  filter?: string[];
  format?: Format;
  key?: string;
  order?: string;
  merge?: boolean;
  liftSubject?: string;
  liftHeader?: string[];
  queue?: string;
  jetstream?: true | 'in' | 'out';
  natsStream?: string[];
  deadLetter?: string;
  name?: string;
  buffer?: string;
  logLevel: string;
}

const REPORT_MS = 60_000;

const EXAMPLES = `
In --in, {name} or {name:number} is a * whose token becomes that attribute. In --out, {path} is
that attribute's value. Run the same command several times to share the load and to fail over.
A JSON line on standard output says when the routes are active, and another gives the counters
at the end.

Examples:
  rangecast bridge --nats nats://127.0.0.1:4222 --in 'fleet.{region}.>=fleet'
  rangecast bridge --nats nats://127.0.0.1:4222 --out 'fleet=alerts.{region}' --filter 'speed > 100'
  rangecast bridge --nats tls://nats.example.com:4222 --nats-creds app.creds --jetstream \\
    --in 'orders.>=orders' --key id --dead-letter rejected.orders`;

export function bridgeCommand(): Command {
  const command = new Command('bridge')
    .description('join NATS subjects and streams, in either direction')
    .addHelpText('after', EXAMPLES);
  const add = (option: Option): void => void command.addOption(option);
  const one = (flag: string, help: string): Option => new Option(`--${flag}`, help);
  const many = (flag: string, help: string): Option =>
    one(flag, `${help}; may be repeated`).argParser(collect);

  add(many('in <SUBJECT=STREAM>', 'publish the messages of a subject, wildcards allowed, on a stream'));
  add(many('out <STREAM=SUBJECT>', "publish a stream's events on a subject"));
  add(many('filter <FILTER>', 'which events go out: one filter for all, or one for each --out'));
  add(one('format <FORMAT>', 'how payloads on NATS are encoded (default: json)').choices(['json', 'cbor']));
  add(one('jetstream [DIRECTION]', 'lose nothing, both ways or one').choices(['in', 'out']));
  add(many('nats-stream <NAME>', 'the JetStream stream to read: one for all, or one for each --in'));
  add(one('key <ATTR>', 'make each incoming event the current value of the key in this attribute'));
  add(one('order <ATTR>', 'with --key: an event with an older time in this attribute replaces no value'));
  add(one('merge', 'with --key: each event is a JSON merge patch on the current value'));
  add(one('lift-subject <ATTR>', "put each incoming message's subject in this attribute"));
  add(many('lift-header <HEADER=ATTR>', "put a header's value in an attribute"));
  add(one('queue <NAME>', 'share incoming messages in this queue group (default: one for each route)'));
  add(one('dead-letter <SUBJECT>', 'send what cannot be passed on to this subject'));
  add(one('name <NAME>', 'tell apart bridges that join another NATS or another mesh (default: rangecast)'));
  add(one('buffer <SIZE>', 'how much may wait for the mesh without --jetstream (default: 64MiB)'));
  addNatsFlags(command);
  add(one('log-level <LEVEL>', 'how much to log').choices(LOG_LEVELS).default('info'));

  return withConnectionFlags(command).action(async (flags: BridgeFlags) => {
    let options: BridgeOptions;
    try {
      options = optionsFrom(flags);
      checkBridgeOptions(options);
    } catch (error) {
      return wrongUsage(command, (error as Error).message);
    }
    await run(options, flags);
  });
}

function optionsFrom(flags: BridgeFlags): BridgeOptions {
  const {
    in: inward = [],
    out: outward = [],
    filter: filters = [],
    natsStream: natsStreams = [],
    format,
  } = flags;
  if (inward.length + outward.length === 0) throw new Error('Give at least one --in or --out');
  if (filters.length > 0 && outward.length === 0)
    throw new Error('--filter applies to --out, and there is none');
  if (filters.length > 1 && filters.length !== outward.length) {
    throw new Error(`Give one --filter, or one for each of the ${outward.length} --out routes`);
  }
  if (
    inward.length === 0 &&
    (flags.key ?? flags.liftSubject ?? flags.liftHeader ?? flags.queue) !== undefined
  ) {
    throw new Error('--key, --lift-subject, --lift-header and --queue apply to --in, and there is none');
  }
  const jetstreamIn = flags.jetstream === true || flags.jetstream === 'in';
  if (natsStreams.length > 0 && !(jetstreamIn && inward.length > 0))
    throw new Error('--nats-stream applies to --in with --jetstream');
  if (natsStreams.length > 1 && natsStreams.length !== inward.length) {
    throw new Error(`Give one --nats-stream, or one for each of the ${inward.length} --in routes`);
  }
  if ((flags.order ?? flags.merge) !== undefined && flags.key === undefined)
    throw new Error('--order and --merge need --key');
  const bufferBytes = flags.buffer === undefined ? undefined : parseSize(flags.buffer);
  if (Number.isNaN(bufferBytes)) throw new Error('--buffer must be a size, such as 256MiB');
  const headers = Object.fromEntries(
    (flags.liftHeader ?? []).map((text) => split(text, text.indexOf('='), '--lift-header HEADER=ATTR')),
  );
  return {
    nats: flags.nats,
    natsAccess: natsAccessFrom(flags),
    url: flags.url,
    tls: { ca: flags.ca },
    token: flags.token || undefined,
    // A subject may hold "=", so the cut is at the one nearest to the stream.
    in: inward.map((text, i) => {
      const [subject, stream] = split(text, text.lastIndexOf('='), '--in SUBJECT=STREAM');
      const { key, order, merge, queue, liftSubject: subjectAttribute } = flags;
      const source = { jetstream: jetstreamIn, natsStream: natsStreams[i] ?? natsStreams[0] };
      return { subject, stream, format, key, order, merge, queue, subjectAttribute, headers, ...source };
    }),
    out: outward.map((text, i) => {
      const [stream, subject] = split(text, text.indexOf('='), '--out STREAM=SUBJECT');
      const jetstream = flags.jetstream === true || flags.jetstream === 'out';
      return { stream, subject, format, filter: filters[i] ?? filters[0], jetstream };
    }),
    name: flags.name,
    deadLetter: flags.deadLetter,
    bufferBytes,
  };
}

function split(text: string, at: number, form: string): [string, string] {
  if (at < 1 || at === text.length - 1) throw new Error(`${JSON.stringify(text)} does not fit ${form}`);
  return [text.slice(0, at), text.slice(at + 1)];
}

async function run(options: BridgeOptions, flags: BridgeFlags): Promise<void> {
  const stop = new AbortController();
  void interrupted().then(() => stop.abort());

  const log = await openLog(flags.logLevel);
  let bridge: Bridge;
  try {
    bridge = await startBridge({ ...options, log, signal: stop.signal });
  } catch (error) {
    if (stop.signal.aborted) return;
    throw withAdvice(error as Error, flags);
  }
  stop.signal.addEventListener('abort', () => void bridge.close());
  process.stdout.write(`${JSON.stringify({ ready: true })}\n`);
  const report = setInterval(() => log.info({ counters: bridge.counters }, 'counters'), REPORT_MS);
  try {
    await bridge.closed;
  } finally {
    clearInterval(report);
    process.stdout.write(`${JSON.stringify({ counters: bridge.counters })}\n`);
  }
}
