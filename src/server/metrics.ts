/** The Prometheus metrics, read from the broker's status at each scrape. */

import { performance } from 'node:perf_hooks';
import { Counter, Gauge, Registry } from 'prom-client';
import { MEMORY_USES } from '../core/memory-budget.js';
import type { BrokerStatus } from '../protocol/status.js';
import type { Refusals } from './refusals.js';

type MetricDefinition = [name: string, help: string, read: (status: BrokerStatus) => number];

/** A name that ends in `_total` is a counter. */
const METRICS: MetricDefinition[] = [
  ['rangecast_ready', '1 once the broker has joined, until it drains', (s) => Number(s.ready)],
  ['rangecast_neighbors', 'Delaunay neighbours', (s) => s.neighbors.length],
  ['rangecast_shortcuts', 'Links beside the Delaunay links', (s) => s.shortcuts.length],
  ['rangecast_members', 'Brokers in reach, this one included', (s) => s.members],
  ['rangecast_lost_brokers', 'Brokers that are out of reach', (s) => s.lost.length],
  [
    'rangecast_clock_skew_seconds',
    "The largest difference from a neighbour's clock",
    (s) => Math.abs(s.clockSkew) / 1000,
  ],
  ['rangecast_journal_enabled', '1 if the broker has a journal', (s) => Number(s.journal !== undefined)],
  ['rangecast_journal_writable', '1 while the journal takes writes', (s) => Number(s.journal?.writable ?? 0)],
  [
    'rangecast_journal_shared',
    '1 while another mesh uses the journal',
    (s) => Number(s.journal?.sharedWith !== undefined),
  ],
  [
    'rangecast_journal_losses_total',
    'Times that the journal lost its contents',
    (s) => s.journal?.losses ?? 0,
  ],
  [
    'rangecast_journal_delay_seconds',
    'How long the journal takes to answer',
    (s) => (s.journal?.delay ?? 0) / 1000,
  ],
  ['rangecast_events_published_total', 'Events accepted from clients', (s) => s.counters.published],
  ['rangecast_events_delivered_total', 'Events sent to clients', (s) => s.counters.delivered],
  ['rangecast_events_forwarded_total', 'Events sent on links, once per link', (s) => s.counters.forwarded],
  ['rangecast_events_received_total', 'Events received from other brokers', (s) => s.counters.received],
  [
    'rangecast_events_wasted_total',
    'Events received, then neither delivered nor forwarded',
    (s) => s.counters.wasted,
  ],
  ['rangecast_events_replayed_total', 'Events replayed', (s) => s.counters.replayed],
  ['rangecast_gaps_total', 'Gaps reported to subscribers', (s) => s.counters.gaps],
  ['rangecast_messages_refused_total', 'Client messages answered with an error', (s) => s.counters.refused],
  ['rangecast_slow_consumers_total', 'Clients closed for falling behind', (s) => s.counters.slowClosed],
  ['rangecast_cached_pans_total', 'Pans answered from a cached region', (s) => s.counters.cachedPans],
  ['rangecast_referrals_total', 'Clients asked to move to a broker with room', (s) => s.counters.referred],
  ['rangecast_load', 'Share of the last few seconds that the event loop was busy', (s) => s.load],
  ['rangecast_connections', 'Client connections', (s) => s.gauges.connections],
  ['rangecast_lagging_clients', 'Clients that are a second or more behind', (s) => s.clients.lagging],
  [
    'rangecast_client_lag_seconds',
    'The lag of the client that is furthest behind',
    (s) => (s.clients.worst[0]?.lag ?? 0) / 1000,
  ],
  ['rangecast_subscriptions', 'Subscriptions of these clients', (s) => s.gauges.subscriptions],
  ['rangecast_streams', 'Streams in use', (s) => s.gauges.streams],
  ['rangecast_sources', 'Sources on this broker', (s) => s.gauges.sources],
  ['rangecast_keys', 'Keys with a current value on this broker', (s) => s.gauges.keys],
  ['rangecast_value_bytes', 'Size of the current values', (s) => s.gauges.valueBytes],
  ['rangecast_log_bytes', 'Size of the replay logs', (s) => s.gauges.logBytes],
  ['rangecast_memory_budget_bytes', 'The limit memoryBytes', (s) => s.memory.limit],
  // prom-client's default metrics start observers that nothing can stop, so a closed broker would leak them.
  ['process_resident_memory_bytes', 'Resident memory', () => process.memoryUsage.rss()],
  ['process_cpu_seconds_total', 'User and system CPU time', cpuSeconds],
  ['nodejs_heap_size_used_bytes', 'JavaScript heap in use', () => process.memoryUsage().heapUsed],
  ['nodejs_eventloop_active_seconds_total', 'Time that the event loop was busy', busySeconds],
];

/** No label holds a user's text, so the number of series is fixed. */
export function createMetrics(readStatus: () => BrokerStatus, refusals: Refusals): Registry {
  // A status looks at every client, so the metrics of one scrape share one.
  let shared: BrokerStatus | undefined;
  const status = (): BrokerStatus => {
    if (shared === undefined) {
      shared = readStatus();
      queueMicrotask(() => {
        shared = undefined;
      });
    }
    return shared;
  };
  const registry = new Registry();
  const registers = [registry];
  for (const [name, help, read] of METRICS) {
    const collect = (): void => {
      metric.reset();
      metric.inc(read(status()));
    };
    const configuration = { name, help, registers, collect };
    const metric = name.endsWith('_total') ? new Counter(configuration) : new Gauge(configuration);
  }
  const build = { name: 'rangecast_build_info', help: 'Always 1, with the version as a label', registers };
  new Gauge({ ...build, labelNames: ['version'] }).set({ version: status().version }, 1);
  new Gauge({
    name: 'rangecast_memory_bytes',
    help: 'What each use takes of the memory budget',
    labelNames: ['use'],
    registers,
    collect() {
      const { memory } = status();
      for (const use of MEMORY_USES) this.set({ use }, memory[use]);
    },
  });
  new Counter({
    name: 'rangecast_sockets_refused_total',
    help: 'Connections and requests turned away or dropped',
    labelNames: ['reason'],
    registers,
    collect() {
      this.reset();
      for (const [reason, count] of refusals.counts) this.inc({ reason }, count);
    },
  });
  return registry;
}

function cpuSeconds(): number {
  const { user, system } = process.cpuUsage();
  return (user + system) / 1e6;
}

function busySeconds(): number {
  return performance.eventLoopUtilization().active / 1000;
}
