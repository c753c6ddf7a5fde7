/** `rangecast bench`: loads a mesh, checks every delivery, and reports throughput and latency. */

import { Command, Option } from 'commander';
import { randomId } from '../core/clock.js';
import { Deferred, ignorable } from '../core/deferred.js';
import { LoadGenerator, type Outcome } from '../load/load.js';
import { MeshTarget } from '../load/mesh-target.js';
import { TemporaryMesh } from '../load/temporary-mesh.js';
import { uniformWorkload } from '../load/workload.js';
import type { Format } from '../protocol/messages.js';
import { positive, wholeNumberUpTo, wrongUsage } from './arguments.js';
import { type ConnectionFlags, withAdvice, withConnectionFlags } from './connection.js';
import { plural, printResults, say, withProgress } from './output.js';

interface BenchFlags extends ConnectionFlags {
  brokers: number;
  subscriptions: number;
  connections: number;
  attributes: number;
  events?: number;
  rate?: number;
  format: Format;
  stream?: string;
  json?: boolean;
}

/** Distinct events. A longer run goes round them again. */
const POOL = 50_000;
const WARM_UP_EVENTS = 50_000;
const WARM_UP_SECONDS = 1;
const DEFAULT_EVENTS = 1_000_000;
const DEFAULT_SECONDS = 10;

const EXAMPLES = `
Without --url it starts a temporary mesh on loopback, a process for each broker. With --url, it
publishes on the first address and spreads the subscribers over all.

Attributes are uniform, and about two boxes hold each event. Every delivery is checked: a wrong or
missing one ends the run with status 1. Latency counts from when an event was due to be sent.

Examples:
  rangecast bench
  rangecast bench --brokers 3 --rate 5000
  rangecast bench --url ws://a:7400,ws://b:7400 --subscriptions 100000 --json`;

export function benchCommand(): Command {
  const command = new Command('bench')
    .description('measure throughput and latency, and check every delivery')
    .option('--brokers <N>', 'in the temporary mesh', wholeNumberUpTo(64), 1)
    .option('--subscriptions <N>', 'in all', wholeNumberUpTo(2_000_000), 10_000)
    .option('--connections <N>', 'that share the subscriptions', wholeNumberUpTo(50_000), 20)
    .option('--attributes <N>', 'in each event and filter', wholeNumberUpTo(32), 2)
    .option('--rate <N>', 'events a second (default: as fast as the mesh delivers)', positive)
    .option(
      '--events <N>',
      `to publish (default: ${DEFAULT_EVENTS}, or ${DEFAULT_SECONDS} seconds of --rate)`,
      wholeNumberUpTo(1e12),
    )
    .addOption(new Option('--format <FORMAT>', 'on the wire').choices(['json', 'cbor']).default('json'))
    .option('--stream <NAME>', 'to publish on (default: bench- and random letters)')
    .option('--json', 'print the figures as one JSON line')
    .addHelpText('after', EXAMPLES);
  return withConnectionFlags(command, { temporary: true }).action(async (flags: BenchFlags) => {
    const usesUrl = command.getOptionValue('url') !== undefined;
    if (usesUrl && command.getOptionValueSource('brokers') === 'cli')
      wrongUsage(command, '--brokers starts a temporary mesh, so it cannot go with --url');
    if (!usesUrl) say(`Starting ${plural(flags.brokers, 'broker')} on loopback.`);
    const mesh = usesUrl ? undefined : await TemporaryMesh.start(new Array(flags.brokers).fill({}));
    try {
      const urls = mesh?.urls ?? flags.url;
      await report(flags, urls.length, await measure(flags, urls, usesUrl));
    } finally {
      await mesh?.close();
    }
  });
}

async function measure(flags: BenchFlags, urls: readonly string[], usesUrl: boolean): Promise<Outcome> {
  const { subscriptions, attributes, rate, format, token, ca } = flags;
  const events = flags.events ?? (rate === undefined ? DEFAULT_EVENTS : Math.ceil(rate * DEFAULT_SECONDS));
  const { promise: failure, reject: fail } = new Deferred<never>();
  ignorable(failure);
  const target = await MeshTarget.open({
    stream: flags.stream ?? `bench-${randomId(Math.random)}`,
    publisher: urls[0],
    subscribers: urls,
    connections: flags.connections,
    client: {
      format,
      token: (usesUrl && token) || undefined,
      tls: { ca },
      onError: (error) => fail(error),
      onGap: ({ reason }) => fail(new Error(`a subscription got a gap: ${reason}`)),
    },
  }).catch((error) => {
    throw withAdvice(error, flags);
  });
  const orFailure = <T>(step: Promise<T>): Promise<T> => Promise.race([step, failure]);
  try {
    say(`Making ${plural(subscriptions, 'subscription')} on ${plural(flags.connections, 'connection')}.`);
    const load = new LoadGenerator(target, uniformWorkload(attributes, { subscriptions, events: POOL }));
    await orFailure(load.subscribe());
    const warmUp = Math.min(
      events,
      WARM_UP_EVENTS,
      Math.ceil((rate ?? Number.POSITIVE_INFINITY) * WARM_UP_SECONDS),
    );
    say(`Publishing ${plural(events, 'event')}, after ${warmUp.toLocaleString('en-US')} to warm up.`);
    await orFailure(load.run({ events: warmUp, rate, latency: true }));
    const progress = (): string => {
      const published = load.published - warmUp;
      return `${Math.floor((100 * published) / events)}%  ${plural(published, 'event')}`;
    };
    return await withProgress(progress, orFailure(load.run({ events, rate, latency: true })));
  } finally {
    await target.close();
  }
}

async function report(flags: BenchFlags, brokers: number, outcome: Outcome): Promise<void> {
  const { subscriptions, connections, attributes, rate, format } = flags;
  if (flags.json) {
    await printResults([{ brokers, subscriptions, connections, attributes, rate, format, ...outcome }]);
    return;
  }
  const { events, deliveries, seconds, latencyMs } = outcome;
  const perSecond = (count: number): string => Math.round(count / seconds).toLocaleString('en-US');
  say('');
  say(`  Events      ${perSecond(events)} a second (${seconds.toFixed(2)} s)`);
  say(`  Deliveries  ${perSecond(deliveries)} a second, each checked`);
  if (latencyMs === undefined) return;
  const [p50, p99, p999] = [latencyMs.p50, latencyMs.p99, latencyMs.p999].map((ms) => ms.toFixed(2));
  say(`  Latency     p50 ${p50} ms, p99 ${p99} ms, p99.9 ${p999} ms`);
  if (rate === undefined) say('At full speed, latency is mostly queueing. To measure it, set --rate.');
}
